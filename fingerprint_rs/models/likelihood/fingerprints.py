"""Fingerprints of a user's likelihood, from a table of each unit's derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...core import Array, quietly
from ...engine.pilot import Calls, PilotSample
from ...engine.protocol import Cost, Fingerprinter, Fingerprints
from ...engine.taylor import UnitDerivatives, affordable_order, best_order
from ...optimise import differences
from ...optimise.coordinates import Coordinates
from ...optimise.differences import symmetric, table_width
from ...optimise.objective import Objective
from .original import OriginalFit

# A third would cancel the third derivative, and a half turns an exponential's rate into its logarithm.
_BEND = 0.4


def call_cost(original: OriginalFit) -> float:
    """Nanoseconds for one call. A user's own function may be as slow as anything, so it is presumed to be slow."""
    return (1e6 if original.likelihood.weighted is None else 3e4) + 20 * len(original.likelihood.sample.data)


def _report(coords: Coordinates, centre: Array, bends: Array, steps: Array) -> Array:
    """The parameters at `steps` along axes that are bent as (exp(bend * step) - 1) / bend."""
    bent = np.expm1(np.clip(bends * steps, -30, 30)) / np.where(bends == 0, 1, bends)
    return coords.theta(centre + np.where(bends == 0, steps, bent))


def _bends(original: OriginalFit, centre: Array, step: float) -> Array:
    """Bend each axis against its third derivative, as a logarithm does for a scale. The fourth then shrinks too."""
    objective, coords, axes = original.objective(None), original.coords, np.eye(len(centre))
    with np.errstate(invalid="ignore"):
        *_, third = differences.central(
            lambda t: np.array([coords.value(objective, centre + t * axis) for axis in axes]), np.zeros(1), 3, step
        )
    return np.clip(np.nan_to_num(-_BEND * third), -0.3, 0.3)


@dataclass(frozen=True)
class UnitTable:
    """Each unit's derivatives along bent axes, at the original optimum or as near as the bounds allow."""

    original: OriginalFit
    centre: Array
    bends: Array
    derivatives: Array
    """Units x `derivative_indices`."""
    terms: Array
    """Each unit's objective at the original optimum."""

    @classmethod
    def measure(cls, original: OriginalFit) -> "UnitTable | None":
        """None unless the likelihood is a smooth sum over units."""
        optimum, likelihood = original.optimum, original.likelihood
        if not likelihood.additive or optimum.precision is None or original.other_modes:
            return None
        coords, terms, k = optimum.coords, likelihood.unit_terms(), len(optimum.hessian)
        order = affordable_order(len(likelihood.sample.units), k, best_order(k))
        step = min(optimum.precision.curvature_step, np.min(coords.box[1] - coords.box[0]) / 4.4)
        centre = coords.inside(np.zeros(k), 2.2 * step)
        bends = _bends(original, centre, step) * (centre == 0)
        table = np.empty((table_width(k, order), len(likelihood.sample.units)))
        columns = differences.central(lambda u: terms(_report(coords, centre, bends, u)), np.zeros(k), order, step)
        try:
            for row, values in zip(table, columns, strict=True):
                row[:] = values / original.scale
        except Exception:  # The function is undefined this near the optimum.
            return None
        return cls(original, centre, bends, table.T, terms(coords.centre)) if np.isfinite(table).all() else None

    def hessian(self, weights: Array) -> Array | None:
        """A resample's, along the straight axes."""
        k = len(self.centre)
        sums = weights @ self.derivatives[:, : table_width(k, 2)]
        return symmetric(sums[k:], k) - np.diag(self.bends * sums[:k]) if len(sums) > k else None

    def start(self, weights: Array) -> Array:
        """A resample's guess, if that is inside the bounds, and otherwise the original optimum."""
        guess, coords = self._taylor(weights[None]).guess[0], self.original.coords
        return guess if ((coords.bounds[0] < guess) & (guess < coords.bounds[1])).all() else coords.centre

    @cached_property
    def _taylor(self) -> Fingerprinter:
        return self.fingerprinter(None, confirm=False)

    def fingerprinter(self, order: int | None, confirm: bool) -> Fingerprinter:
        optimum, k = self.original.optimum, len(self.centre)
        table = self.derivatives[:, : table_width(k, order or 3)]
        report = partial(_report, optimum.coords, self.centre, self.bends)
        taylor = UnitDerivatives(table, optimum.hessian, np.zeros(k), report).fingerprinter()
        return self.confirming(taylor) if confirm else taylor

    def confirming(self, found: Fingerprinter) -> Fingerprinter:
        """Call the function once on each resample, so that none is predicted on which it fails or does not add up."""
        if self.original.likelihood.weighted is not None:
            return found
        cost = Cost(call_cost(self.original) + found.cost.nanoseconds, compiled=False)
        return replace(found, of=partial(self._confirmed, found), cost=cost)

    def _confirmed(self, found: Fingerprinter, batch: Array) -> Fingerprints:
        fingerprints = found(batch)
        fingerprints.guess[np.isnan(self._totals(batch).values[:, 0])] = np.nan
        return replace(fingerprints, evaluations=fingerprints.evaluations + 1)

    @quietly()
    def _totals(self, batch: Array) -> Calls:
        """Each resample's objective at the original optimum. NaN unless it is the sum of its units' terms."""
        original = self.original
        totals = np.array([_unless_warned(original.likelihood.objective(each), original) for each in batch])
        totals[~original.likelihood.adds_up(totals, batch, self.terms)] = np.nan
        return Calls(totals[:, None], np.empty((len(batch), 0)), np.ones(len(batch), dtype=np.intp))

    def passes_audit(self, pilot: PilotSample) -> bool:
        """Whether all the pilot's resamples are confirmed, so that the others need not be."""
        if self.original.likelihood.weighted is not None:
            return True
        cost = Cost(call_cost(self.original), compiled=False)
        return bool(np.isfinite(pilot.spend(self._totals, cost, pilot.draws, pilot.indices, label="sums").values).all())


def _unless_warned(objective: Objective, original: OriginalFit) -> float:
    value = objective(original.coords.centre)
    return np.nan if objective.remark else value
