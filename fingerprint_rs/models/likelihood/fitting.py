"""Fitting a user's likelihood to the original data, and learning what refits need to know.

That is its scale, its smoothness, how it treats its data, and any other modes or mirror images. The *objective* is the
negative log-likelihood divided by a *scale*. A *unit* is a row or a cluster, and the *probes* are a few fixed
resamples, as rows of counts over the units. Points x are in coordinates whose unit is about one standard error.

A *mode* is a local optimum, and a *mirror image* is other parameters that give every unit the same likelihood. An
optimum is *sound* if it is a strict minimum that determines every parameter. A *pole* is a point towards which the
objective falls without limit. An objective takes any value above its *ceiling* for a likelihood of zero.
"""

from dataclasses import replace

import numpy as np

from ...core import Array, tolerances as tol, warn
from ...optimise.careful import Optimum, minimise_carefully
from ...optimise.coordinates import Coordinates
from ...optimise.edges import fault_beside
from ...optimise.flatness import is_strict_minimum, levels_off
from ...optimise.objective import Objective
from .function import UserLikelihood
from .likeness import Witnesses
from .mirrors import Mirrors
from .modes import Modes, find_modes, may_lead, without_images
from .original import OriginalFit
from .refusals import check_gradient, check_optimum, is_sound
from .scaling import variance_over_curvature
from .signs import bounded_at_zero, idle_signs

_N_PROBES = 6  # This many probes are enough for a rough variance.
_N_PROBES_FOR_SUMS = 2  # This many of the probes test whether the function is a sum over its units.
_TOO_FEW_UNITS = 3  # With no more units than this, every probe may have the original data's value by chance.

# The function is examined this many standard errors from the optimum in each coordinate, where nothing is 0 or
# symmetric by accident.
_BESIDE = 0.3
_ROOM_TO_BOUND = 0.1  # The point at which the function is examined is this many standard errors clear of any bound.

_SMALLEST_VALUE = 1e-3  # An objective is rescaled if it is below this for each row.
_LARGEST_VALUE = 1e9  # An objective is rescaled if its total is beyond this, where rounding drowns it.
_SCALE_LEEWAY = 10  # An objective is rescaled if it is further than this factor from a log-likelihood.
_MOST_RESCALINGS = 3  # The factor is measured up to this many times, since a wrong scale spoils its measurement.

_MOST_RETRIES = 8  # A first search that was not sound is followed by at most this many from random starts.
_FEW_RETRIES = 3  # After this many searches from random starts, only one that ends at a pole earns another.
_RETREATS = 0.5 ** np.arange(12)  # These shares of the move to a random start are tried, until one is in the support.


def fit_original(
    likelihood: UserLikelihood, start: Array, bounds: Array, names: list[str], *, one_mode: bool
) -> OriginalFit:
    """Maximise a likelihood from `start`, within the `bounds`. Raise an error if it has no single finite maximum.

    `one_mode` says that the likelihood is known to be concave, so that no other optimum need be sought.
    """
    fitting = _Fitting(replace(likelihood, bounds=bounds), start, bounds, names)
    if not one_mode:
        fitting.retry_unless_sound()
    fitting.examine_function()
    fitting.rescale_to_a_likelihood()

    modes = Modes(best=fitting.optimum, others=[])
    if not one_mode and is_strict_minimum(fitting.objective, fitting.optimum):
        fitting.bound_idle_signs()
        modes = find_modes(fitting.objective, fitting.optimum, likelihood.n_units)
    best = modes.best

    objective = fitting.objective
    resamples = fitting.probe_objectives()
    mirrors = Mirrors(fitting.witnesses(), best, start, clues=[mode.theta for mode in modes.others])
    # The rivals are the other modes that some resample may prefer.
    rivals = [mode for mode in modes.others if may_lead(mode, best, resamples)]
    if not one_mode and best.converged:
        may_have_images = best is not fitting.optimum or len(rivals) > 0
        if not may_have_images:
            may_have_images = mirrors.look_towards_start()
        if may_have_images:
            distinct = without_images(objective, Modes(best, rivals), mirrors, start)
            best = distinct.best
            rivals = distinct.others

    check_optimum(objective, best, start, names)
    best = replace(best, levels_off=levels_off(objective, best))
    fault = fault_beside(objective, best.coords)
    if fault is not None:
        warn(
            f"The maximum is on the edge of where loglik is defined ({fault}). If that edge is a bound, give bounds. "
            "If the support ends there, return -inf beyond it."
        )
    _warn_if_data_is_ignored(best, resamples, likelihood.n_units)
    return OriginalFit(
        likelihood=fitting.likelihood,
        scale=objective.scale,
        optimum=best,
        other_modes=tuple(rivals),
        start=start,
        one_mode=one_mode,
        on_edge=best.is_at_edge and fault is None,
        mirrors=mirrors,
        has_mirrors=mirrors.are_known,
    )


class _Fitting:
    """A fit in progress. Making it makes the first search.

    Each of its steps may then replace the `likelihood`, the `objective` or its scale, and the `optimum`.
    """

    def __init__(self, likelihood: UserLikelihood, start: Array, bounds: Array, names: list[str]) -> None:
        n_units = likelihood.n_units
        counts = np.random.default_rng(0).multinomial(n_units, np.full(n_units, 1 / n_units), _N_PROBES)
        self._probes = counts.astype(np.float64)
        self._start = start
        self._bounds = bounds
        self.likelihood = likelihood
        self.objective = likelihood.objective(resample=None)
        self.optimum = self._first_search(names)

    def _first_search(self, names: list[str]) -> Optimum:
        """Check any gradient, and search from the user's start, on a scale that is neither tiny nor vast."""
        objective = self.objective
        value_per_row = abs(objective(self._start)) / len(self.likelihood.sample.data)
        if 0 < value_per_row < _SMALLEST_VALUE:
            objective.scale = value_per_row
        coords = Coordinates.along_axes(self._start, self._bounds)
        check_gradient(objective, coords, names)
        optimum = minimise_carefully(objective, coords, objective(self._start))
        if abs(optimum.value) > _LARGEST_VALUE:
            objective.scale *= abs(optimum.value) / self.likelihood.n_units
            optimum = minimise_carefully(objective, optimum.coords, objective(optimum.theta))
        return optimum

    def retry_unless_sound(self) -> None:
        """Search from elsewhere if the first search ran off along a ridge or up a pole.

        A true maximum may yet lie near the start.
        """
        if is_sound(self.objective, self.optimum):
            return
        sound_optimum = self._search_from_random_starts()
        if sound_optimum is not None:
            self.optimum = sound_optimum
        # The first search may have lowered its objective's ceiling to below the new optimum.
        self.objective = self._new_objective()
        self.objective.lower_ceiling(self.optimum.value)

    def _search_from_random_starts(self) -> Optimum | None:
        """Give the first sound optimum from starts that lie ever further around the user's, or else None."""
        random = np.random.default_rng(0)
        objective = self._new_objective()
        coords = Coordinates.along_axes(self._start, self._bounds)
        coords = coords.calibrated(objective, objective(coords.centre), step=1.0)
        for attempt in range(_MOST_RETRIES):
            scatter = 2.0 ** (attempt // 2)  # It doubles after every second attempt.
            move = random.normal(size=len(coords.centre)) * scatter
            objective = self._new_objective()
            x = coords.first_finite(objective, [coords.clipped(share * move) for share in _RETREATS])
            if x is None:
                continue
            optimum = minimise_carefully(objective, coords.moved(x), coords.value(objective, x))
            if is_sound(objective, optimum):
                return optimum
            if not optimum.is_pole and attempt + 1 >= _FEW_RETRIES:
                break
        return None

    def examine_function(self) -> None:
        """Learn the function's rounding error, and how it treats its data.

        It is tried on each half of the units, and on some of the probes.
        """
        n_units = self.likelihood.n_units
        first_half = np.arange(n_units) < n_units // 2
        trials = np.vstack([first_half, ~first_half, self._probes[:_N_PROBES_FOR_SUMS]])
        with_rounding = replace(self.likelihood, rounding=self.optimum.noise * self.objective.scale)
        self.likelihood = with_rounding.examined(self._beside_optimum(), trials)

    def rescale_to_a_likelihood(self) -> None:
        """Divide a criterion that is a large or small multiple of a log-likelihood by that multiple, and search again.

        Tolerances then stay in bootstrap standard deviations. It cannot be measured against an edge of the support.
        """
        if self.optimum.is_at_edge:
            return
        for _ in range(_MOST_RESCALINGS):
            ratio = variance_over_curvature(self.optimum, self.probe_objectives())
            if ratio is None:
                return
            is_too_small = tol.TINY < ratio <= 1 / _SCALE_LEEWAY
            is_too_large = ratio >= _SCALE_LEEWAY
            is_far_out = is_too_small or is_too_large
            if not (is_far_out and is_strict_minimum(self.objective, self.optimum)):
                return
            self.objective.scale *= ratio
            self.optimum = minimise_carefully(self.objective, self.optimum.coords, self.optimum.value / ratio)

    def bound_idle_signs(self) -> None:
        """Give a bound at 0 to each parameter whose sign means nothing, and bring the optimum within those bounds."""
        idle = idle_signs(self.objective, self.witnesses(), self.optimum, self._beside_optimum())
        if not idle.any():
            return
        self._bounds = bounded_at_zero(self._bounds, idle, self._start)
        self.likelihood = replace(self.likelihood, bounds=self._bounds)
        self.objective = self._new_objective()
        self.optimum = _reflected_into(self._bounds, self.objective, self.optimum)

    def probe_objectives(self) -> list[Objective]:
        """Make each probe's objective, on the present scale."""
        return [self.likelihood.objective(counts, self.objective.scale) for counts in self._probes]

    def witnesses(self) -> Witnesses:
        """Make the parts of the objective by which two points are told to be mirror images, on the present scale."""
        return Witnesses(self.likelihood, self.objective.scale, len(self._start))

    def _new_objective(self) -> Objective:
        """Make the original data's objective afresh: on the present scale, and with no ceiling."""
        return self.likelihood.objective(resample=None, scale=self.objective.scale)

    def _beside_optimum(self) -> Array:
        """Give parameters a little way from the optimum, or the optimum's own if the objective is undefined there."""
        coords = self.optimum.coords
        x = coords.inside(np.full(len(coords.centre), _BESIDE), room=_ROOM_TO_BOUND)
        theta = coords.theta(x)
        return theta if self.objective(theta) < np.inf else coords.centre


def _reflected_into(bounds: Array, objective: Objective, optimum: Optimum) -> Optimum:
    """Give an optimum again, after some parameters whose signs mean nothing have been given `bounds` at 0.

    Those on the wrong side change sign. It is searched again if that changed its value, or a bound or an edge is near.
    """
    old = optimum.coords
    lower, upper = bounds
    is_on_wrong_side = (old.centre < lower) | (old.centre > upper)
    signs = np.where(is_on_wrong_side, -1.0, 1.0)
    none_aligned = np.zeros(len(signs), dtype=bool)
    reflected = Coordinates(signs * old.centre, signs[:, None] * old.basis, bounds, none_aligned)
    coords, hessian = reflected.whitened(optimum.hessian)
    value = objective(coords.centre)
    is_near_a_bound = coords.aligned.any()  # Whitening gives such a parameter a coordinate of its own.
    if abs(value - optimum.value) < tol.NO_GAIN and not is_near_a_bound and not optimum.is_at_edge:
        return replace(optimum, coords=coords, hessian=hessian)
    return minimise_carefully(objective, coords, value)


def _warn_if_data_is_ignored(optimum: Optimum, resamples: list[Objective], n_units: int) -> None:
    """Warn if every one of the `resamples` has the original data's value at its optimum.

    That may happen honestly with very few units, or at an edge of the support.
    """
    values = [resample(optimum.theta) for resample in resamples]
    if n_units <= _TOO_FEW_UNITS or optimum.is_at_edge:
        return
    if all(value == optimum.value for value in values):
        warn("The log-likelihood is the same for every resample. Does the function use its data argument?")
