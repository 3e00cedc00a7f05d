"""Fingerprints of a user's likelihood that is a sum over units, from a table of each unit's derivatives.

A *unit* is a row or a cluster, and a resample is a vector of weights over them. Its *fingerprint* is the derivatives of
its *objective*, the negative log-likelihood, at the original optimum. Those are its weights times the table, and they
give a *guess* at its optimum. The derivatives are taken in coordinates x, whose unit is about one standard error, and
along axes that are bent to make the objective more nearly quadratic. `k` is the number of parameters.

That a user's function is such a sum is only inferred from a few trials. A resample is *confirmed* if one call on its
own data gives the weighted sum of the units' terms. The *pilot sample* is the first resamples of a run.
"""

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
from .original import OriginalFit

# A bend is this multiple of the third derivative, with the other sign. A third would cancel the third derivative, and a
# half turns an exponential's rate into its logarithm.
_BEND = 0.4
_MOST_BEND = 0.3  # No axis is bent by more than this, since a bent one reaches only 1 / bend standard errors one way.
_LARGEST_EXPONENT = 30  # A bent step's exponent is kept within this, so that a wild step stays finite.
_ROOM = 2.2  # The differences need this many steps on each side of their centre: two, and a little for the bend.


@dataclass(frozen=True)
class _BentAxes:
    """Axes on which a step u from the `centre` moves x by (exp(bend * u) - 1) / bend, or by u if the bend is 0."""

    coords: Coordinates
    centre: Array
    """The point x at which the derivatives are taken."""
    bends: Array
    """The bend of each axis."""

    def theta(self, steps: Array) -> Array:
        """Give the parameters after some steps along the axes, or after each row of them."""
        is_straight = self.bends == 0
        exponents = np.clip(self.bends * steps, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        with np.errstate(invalid="ignore", divide="ignore"):  # A straight axis divides by 0, but that is not used.
            bent_moves = np.expm1(exponents) / self.bends
        moves = np.where(is_straight, steps, bent_moves)
        return self.coords.theta(self.centre + moves)


def _bent_axes(original: OriginalFit, step: float) -> _BentAxes:
    """Bend each axis against its third derivative, as a logarithm does for a scale. The fourth then shrinks too.

    The centre is the optimum, or as near as leaves room for differences over `step`. An axis along which it had to
    move away from a bound stays straight.
    """
    coords = original.coords
    centre = coords.inside(coords.origin, _ROOM * step)
    objective = original.objective(resample=None)

    def values_along_axes(distance: Array) -> Array:
        """Give the objective at one distance along each axis in turn, so that one difference serves them all."""
        return np.array([coords.value(objective, centre + distance * axis) for axis in np.eye(len(centre))])

    with np.errstate(invalid="ignore"):
        _first, _second, third_derivatives = differences.central(values_along_axes, np.zeros(1), order=3, step=step)
    wanted_bends = np.nan_to_num(-_BEND * third_derivatives)
    bends = np.clip(wanted_bends, -_MOST_BEND, _MOST_BEND)
    is_at_optimum = centre == coords.origin
    return _BentAxes(coords, centre, np.where(is_at_optimum, bends, 0.0))


@dataclass(frozen=True)
class UnitTable:
    """Each unit's derivatives along bent axes, at the original optimum or as near as the bounds allow."""

    original: OriginalFit
    axes: _BentAxes
    derivatives: Array
    """The scaled objective's derivatives, with a row for each unit: the k first ones, then any second and third."""
    terms: Array
    """Each unit's objective at the original optimum, not scaled."""

    @classmethod
    def measure(cls, original: OriginalFit) -> "UnitTable | None":
        """Take the derivatives by central differences. Give None unless this is a smooth sum with one mode."""
        likelihood = original.likelihood
        if not likelihood.additive or not original.optimum.is_smooth or original.other_modes:
            return None
        k = len(original.start)
        unit_terms = likelihood.unit_terms()
        order = affordable_order(likelihood.n_units, k, best_order(k))
        longest_step = np.min(original.coords.box_widths) / (2 * _ROOM)  # It just fits between the nearest bounds.
        step = min(original.optimum.differences.curvature_step, longest_step)
        axes = _bent_axes(original, step)
        table = np.empty((table_width(k, order), likelihood.n_units))
        derivatives = differences.central(lambda steps: unit_terms(axes.theta(steps)), np.zeros(k), order, step)
        try:  # The function is called only as each derivative is asked for.
            for row, derivative in zip(table, derivatives, strict=True):
                row[:] = derivative / original.scale
        except Exception:  # The function is undefined this near the optimum.
            return None
        if not np.isfinite(table).all():
            return None
        return cls(original, axes, table.T, unit_terms(original.coords.centre))

    def hessian(self, weights: Array) -> Array | None:
        """Give a resample's Hessian along the straight axes, or None if the table has only first derivatives.

        By the chain rule, a bend adds itself times the slope to the second derivative along its own axis.
        """
        k = len(self.axes.centre)
        has_only_gradients = self.derivatives.shape[1] == k
        if has_only_gradients:
            return None
        sums = weights @ self.derivatives[:, : table_width(k, order=2)]
        gradient = sums[:k]
        bent_hessian = symmetric(sums[k:], k)
        return bent_hessian - np.diag(self.axes.bends * gradient)

    def start(self, weights: Array) -> Array:
        """Give a resample's guess if that is strictly inside the bounds, and otherwise the original optimum."""
        coords = self.original.coords
        lower, upper = coords.bounds
        (guess,) = self._best_fingerprinter(weights[None]).guess
        is_inside = (lower < guess) & (guess < upper)  # A guess of NaN is not.
        return guess if is_inside.all() else coords.centre

    @cached_property
    def _best_fingerprinter(self) -> Fingerprinter:
        """The fingerprinter that uses all the derivatives in the table."""
        return self.fingerprinter()

    def fingerprinter(self, order: int | None = None) -> Fingerprinter:
        """Make fingerprints from the derivatives up to `order`, or from all of them. They call nothing."""
        k = len(self.axes.centre)
        table = self.derivatives if order is None else self.derivatives[:, : table_width(k, order)]
        unit_derivatives = UnitDerivatives(table, self.original.optimum.hessian, np.zeros(k), self.axes.theta)
        return unit_derivatives.fingerprinter()

    def confirming(self, fingerprinter: Fingerprinter) -> Fingerprinter:
        """Make a fingerprinter call the function once on each resample, unless that is known to be a sum.

        No resample is then predicted on which the function fails, warns or does not add up.
        """
        if self.original.likelihood.is_known_sum:
            return fingerprinter
        cost = Cost(self.original.call_nanoseconds + fingerprinter.cost.nanoseconds, compiled=False)
        return replace(fingerprinter, of=partial(self._confirmed_fingerprints, fingerprinter), cost=cost)

    def passes_audit(self, pilot: PilotSample) -> bool:
        """Tell whether all the pilot sample's resamples are confirmed, so that the others need not be."""
        if self.original.likelihood.is_known_sum:
            return True
        cost = Cost(self.original.call_nanoseconds, compiled=False)
        calls = pilot.spend(self._audit, cost, pilot.draws, pilot.indices, label="sums")
        return bool(np.isfinite(calls.values).all())

    def _confirmed_fingerprints(self, fingerprinter: Fingerprinter, batch: Array) -> Fingerprints:
        """Take a batch's fingerprints, with no guess for a resample that is not confirmed."""
        fingerprints = fingerprinter(batch)
        is_unconfirmed = np.isnan(self._confirmed_totals(batch))
        fingerprints.guess[is_unconfirmed] = np.nan
        return replace(fingerprints, evaluations=fingerprints.evaluations + 1)

    def _audit(self, batch: Array) -> Calls:
        """Give a batch's confirmed totals, as the record that a checkpoint keeps."""
        totals = self._confirmed_totals(batch)
        # Every call is at the optimum, so no point is kept. A checkpoint's format needs an array there all the same.
        no_points = np.empty((len(batch), 0))
        return Calls(values=totals[:, None], points=no_points, evaluations=np.ones(len(batch), dtype=np.intp))

    @quietly()
    def _confirmed_totals(self, batch: Array) -> Array:
        """Call each resample's objective at the original optimum.

        The result is NaN unless it came with no warning, and is the sum of its units' terms.
        """
        likelihood = self.original.likelihood
        totals = np.empty(len(batch))
        for row, weights in enumerate(batch):
            objective = likelihood.objective(weights)
            total = objective(self.original.coords.centre)
            totals[row] = total if objective.remark is None else np.nan
        totals[~likelihood.adds_up(totals, batch, self.terms)] = np.nan
        return totals
