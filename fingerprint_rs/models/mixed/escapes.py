"""Resamples whose fixed effects or variance are best at infinity, as under separation.

The way by which they go there is the resample's *escape*. Such a resample is searched at its limit, where the rows that
run off no longer count and the other parameters have an ordinary optimum. The engine then holds a *stand-in*, a finite
value far along the way there, and users see what it stands for.

A *point* is the vector that a search moves, and a *state* is a row of all the parameters. An escape has a `shift` of
the coefficients that takes the deviance to its limit, and the `flat` directions that make no difference there. If a
variance is infinite, it also has the stand-in `psi` for the covariance, and the `deviance` at that limit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...core import Array, Indices, Mask
from ...engine.convergence import LocalOptima
from ...engine.outcomes import NO_FINITE_OPTIMUM, OK
from .deviance import BatchDeviance, Evaluator, Values
from .infinities import Escape
from .layout import Layout
from .states import COEFFICIENTS

# An infinite estimate's standard error grows faster than it does, so that its Wald statistic vanishes. It is given as
# this many times the distance to the stand-in.
_ERROR_OVER_DISTANCE = 100.0


@dataclass(frozen=True)
class AtLimits:
    """Some resamples, with each one whose optimum is at infinity taken at that limit."""

    deviances: BatchDeviance
    """The resamples' deviances, which evaluate each one that has an escape at its limit."""
    escapes: Mapping[int, Escape]
    """The escape of each resample that has one, by the resample's number."""
    layout: Layout

    @classmethod
    def of(cls, deviances: BatchDeviance, layout: Layout) -> "AtLimits":
        """Find the escapes of the resamples that may be separated, and clear those resamples' faults in place."""
        suspects = {} if deviances.find_escapes is None else deviances.find_escapes()
        if not suspects:
            return cls(deviances, {}, layout)
        deviances.faults[list(suspects)] = OK
        escapes = {row: escape for row, escape in suspects.items() if escape is not None}

        n = len(deviances.faults)
        shifts = np.zeros((n, layout.n_coordinates))
        is_constant = np.zeros(n, dtype=bool)
        constants = np.full(n, np.nan)
        for row, escape in escapes.items():
            if not layout.fixed.is_profiled:
                shifts[row, layout.in_point[COEFFICIENTS]] = escape.shift
            if escape.deviance is not None:
                is_constant[row] = True
                constants[row] = escape.deviance
        at_limits = replace(deviances, evaluate=_Shifted(deviances.evaluate, shifts, is_constant, constants))
        if deviances.roughly is not None:
            at_limits = replace(at_limits, roughly=_Shifted(deviances.roughly, shifts, is_constant, constants))
        if deviances.nearer is not None:
            nearer = deviances.nearer.copy()
            nearer[list(suspects)] = np.nan
            at_limits = replace(at_limits, nearer=nearer)
        return cls(at_limits, escapes, layout)

    def move_to_stand_ins(self, optima: LocalOptima) -> None:
        """Move the optimum of each resample that has an escape out to its stand-in, in place."""
        states = self.layout.as_states(optima.points)
        for row, escape in self.escapes.items():
            states.coefficients[row] += self.layout.coefficients.basis @ escape.shift
            if escape.psi is not None:
                states.psi[row] = escape.psi
            optima.on_bound[row] = True
            if optima.faults[row] == NO_FINITE_OPTIMUM:  # A flat direction passes for a search that ran away.
                optima.faults[row] = OK

    def undetermined(self) -> Mask:
        """Mark, as resamples x the user's parameters, those that only the rows which ran off could have told."""
        is_undetermined = np.zeros((len(self.deviances.faults), self.layout.n_params), dtype=bool)
        for row, escape in self.escapes.items():
            is_undetermined[row] = escape.undetermined
        return is_undetermined

    def widen(self, covariances: Array) -> None:
        """Add a vast variance along each escape's flat directions, in place.

        `covariances` is resamples x fixed effects x fixed effects, on the user's scale.
        """
        to_fixed = self.layout.coefficients.basis[: self.layout.fixed.size]
        for row, escape in self.escapes.items():
            distance = np.linalg.norm(escape.shift)
            stretches = distance / np.linalg.norm(escape.flat, axis=0)
            flat_directions = to_fixed @ escape.flat
            errors = flat_directions * stretches * _ERROR_OVER_DISTANCE
            covariances[row] += errors @ errors.T


@dataclass(frozen=True)
class _Shifted:
    """An evaluator that takes each resample's deviance at its limit, by shifting its points there."""

    evaluate: Evaluator
    shifts: Array
    """The shift to each resample's limit, as resamples x coordinates. A row is zero if the resample needs none."""
    is_constant: Mask
    """A mask of the resamples whose deviance at the limit is the same at every point."""
    constants: Array
    """The deviance of each resample that `is_constant` marks, and NaN for the others."""

    def __call__(self, rows: Indices, points: Array) -> Values:
        is_constant = self.is_constant[rows]
        # No kernel can evaluate a constant resample at its limit. It is taken at the point 0, which fills in its row of
        # what is profiled out, and its deviance and gradient are then replaced.
        shifted = np.where(is_constant[:, None], 0, points + self.shifts[rows])
        values = self.evaluate(rows, shifted)
        values.deviance[is_constant] = self.constants[rows[is_constant]]
        if values.gradient is not None:
            values.gradient[is_constant] = 0
        return values
