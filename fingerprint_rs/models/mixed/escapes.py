"""Resamples whose fixed effects or variance are best at infinity, as under separation.

Such a resample is searched at its limit, where the rows that run off no longer count and the other parameters have an
ordinary optimum. The engine then holds a *stand-in* far along the way there, and users see what it stands for.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core import Array, Indices, Mask
from ...engine.convergence import LocalOptima
from ...engine.outcomes import NO_FINITE_OPTIMUM, OK
from .deviance import BatchDeviance, Values
from .infinities import Escape
from .layout import Layout
from .states import COEFFICIENTS

# An infinite estimate's standard error grows faster than it does, so that its Wald statistic vanishes.
_ERRORS_TO_A_STAND_IN = 100.0


@dataclass(frozen=True)
class AtLimits:
    """Some resamples, with each one whose optimum is at infinity taken at that limit."""

    deviances: BatchDeviance
    escapes: Mapping[int, Escape]
    layout: Layout

    @classmethod
    def of(cls, deviances: BatchDeviance, layout: Layout) -> "AtLimits":
        escapes = {} if deviances.find_escapes is None else deviances.find_escapes()
        if not escapes:
            return cls(deviances, {}, layout)
        faults = deviances.faults
        faults[list(escapes)] = OK
        real = {row: escape for row, escape in escapes.items() if escape is not None}
        shifts = np.zeros((len(faults), layout.n_coordinates))
        known = np.full(len(faults), np.nan)
        for row, escape in real.items():
            if not layout.fixed.is_profiled:
                shifts[row, layout.in_point[COEFFICIENTS]] = escape.shift
            known[row] = escape.deviance
        evaluate = partial(_at_limits, deviances.evaluate, shifts, known)
        roughly = deviances.roughly and partial(_at_limits, deviances.roughly, shifts, known)
        nearer = None if deviances.nearer is None else deviances.nearer.copy()
        if nearer is not None:
            nearer[list(escapes)] = np.nan
        return cls(replace(deviances, evaluate=evaluate, roughly=roughly, nearer=nearer), real, layout)

    def move_to_stand_ins(self, optima: LocalOptima) -> None:
        """Change the optima that were found for these resamples, in place."""
        states = self.layout.as_states(optima.points)
        for row, escape in self.escapes.items():
            states.coefficients[row] += self.layout.coefficients.basis @ escape.shift
            if escape.psi is not None:
                states.psi[row] = escape.psi
            optima.on_bound[row] = True
            if optima.faults[row] == NO_FINITE_OPTIMUM:  # A flat direction passes for a search that ran away.
                optima.faults[row] = OK

    def undetermined(self) -> Mask:
        """Resamples x the user's parameters: those that only the rows which ran off could have told."""
        found = np.zeros((len(self.deviances.faults), self.layout.n_params), dtype=bool)
        for row, escape in self.escapes.items():
            found[row] = escape.undetermined
        return found

    def widen(self, covariances: Array) -> None:
        """Give the infinite fixed effects their standard errors, in place, in each resample's covariance of those."""
        to_fixed = self.layout.coefficients.basis[: self.layout.fixed.size]
        for row, escape in self.escapes.items():
            lengths = np.linalg.norm(escape.shift) / np.linalg.norm(escape.flat, axis=0)
            moves = to_fixed @ escape.flat * lengths * _ERRORS_TO_A_STAND_IN
            covariances[row] += moves @ moves.T


def _at_limits(
    evaluate: Callable[[Indices, Array], Values], shifts: Array, known: Array, rows: Indices, points: Array
) -> Values:
    """Each resample's deviance with its point shifted, unless it is `known` to be the same everywhere."""
    constant = ~np.isnan(known[rows])
    found = evaluate(rows, np.where(constant[:, None], 0, points + shifts[rows]))
    found.deviance[constant] = known[rows[constant]]
    if found.gradient is not None:
        found.gradient[constant] = 0
    return found
