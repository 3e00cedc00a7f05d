"""Fitting the original data, and learning what refits need to know: the scale, the smoothness and any other modes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core import Array, tolerances as tol, warn
from ...engine.convergence import Restarts
from ...optimise import differences
from ...optimise.careful import Optimum, fault_beside, has_run_away, minimise_carefully, rises
from ...optimise.coordinates import Coordinates
from ...optimise.objective import Objective
from ...optimise.profiles import Bowl
from ...optimise.ridges import along_a_curved_ridge
from ..stand_ins import StandIns
from .function import UserLikelihood
from .likeness import Parts
from .mirrors import Mirrors
from .signs import idle_signs, on_the_side_of

_N_PROBES = 6
_OTHER_STARTS = np.array([3.0, -3.0, 8.0, -8.0])  # Standard errors from the optimum.
_RETRIES = 8
_SHORT_STEP, _LONG_STEP = 0.02, 0.5  # Standard errors, over which the resamples' slopes are taken.
_SCAN = 1.4 ** np.arange(2, 24)  # Standard errors from the optimum at which to look for another valley.
_MOST_MODES, _MOST_SCANNED = 4, 4
_RIDGE = 50.0  # In log-likelihood.
# An objective is rescaled if a row's is below the first, or the whole beyond the second, where rounding drowns it.
_SMALLEST_VALUE, _LARGEST_VALUE = 1e-3, 1e9
# A mode may lead in a resample if it trails by less than this many standard deviations of its lead over resamples.
_MODE_REACH = 8.0
# Coordinates that are stretched this far along some combination of parameters have found no curvature there.
_UNIDENTIFIED = 1e7


def lead(optimum: Optimum) -> float:
    """By this much another optimum's value must be lower, or it may be the same fit, relabelled or rounded."""
    return tol.SAME_VALUE + 10 * optimum.noise


@dataclass(frozen=True)
class OriginalFit:
    likelihood: UserLikelihood
    scale: float
    """Dividing the objective by it makes a unit of the coordinates about one bootstrap standard deviation."""
    optimum: Optimum
    other_modes: tuple[Optimum, ...]
    """Other modes that could be the best one in some resample."""
    start: Array
    one_mode: bool
    """The likelihood is known to be concave."""
    on_edge: bool
    """The optimum is where the support ends: beyond it, the likelihood of the data is zero."""
    mirrors: Mirrors
    has_mirrors: bool
    """The fit has met mirror images already, so every resample's optimum is compared with its own."""

    @property
    def coords(self) -> Coordinates:
        return self.optimum.coords

    def objective(self, weights: Array | None) -> Objective:
        return self.likelihood.objective(weights, self.scale, self.coords.centre)

    def on_our_side(self, theta: Array, objective: Objective) -> Array:
        """The mirror image of `theta` that is nearest to the optimum, which is mostly `theta` itself.

        Any calls that it takes to find out are counted as those of a resample's `objective`.
        """
        if self.one_mode or np.isnan(theta).any():
            return theta
        before = self.mirrors.evaluations
        if self.has_mirrors or self.mirrors.may_be_across(theta):
            theta = self.mirrors.nearest_image(theta, self.coords.centre)
        objective.calls += self.mirrors.evaluations - before
        return theta

    @property
    def bowl(self) -> Bowl:
        return Bowl(self.coords, self.optimum.hessian, self.optimum.noise)

    @cached_property
    def stand_ins(self) -> StandIns:
        coords = self.coords
        return StandIns(coords.centre, coords.spread, coords.bounds, logged=np.zeros(len(self.start), dtype=bool))

    @cached_property
    def restarts(self) -> Restarts:
        """The other starts depend on the fit alone, and not on where its own search began."""
        coords, k = self.coords, len(self.start)
        directions = np.repeat(np.random.default_rng(0).normal(size=(2, k)), 2, axis=0)
        directions *= _OTHER_STARTS[:, None] / np.abs(directions).max(axis=1, keepdims=True)
        root = np.linalg.qr((coords.basis / coords.spread[:, None]).T, mode="r")
        starts = coords.centre + directions @ (np.sign(np.diag(root))[:, None] * root) * coords.spread
        return Restarts(coords.centre, coords.spread, starts[: 0 if self.one_mode else None], False, lead(self.optimum))

    def is_near_start(self, theta: Array) -> bool:
        """Whether it is one of those other starts that lie among the resamples' optima."""
        return bool((theta == self.restarts.other_starts[:2]).all(axis=1).any())

    def valleys(self, objective: Objective) -> list[Array]:
        """For a resample: the lowest points beyond a ridge, along the first few parameters' axes."""
        coords = self.coords
        axes = _directions(coords)[: min(len(self.start), _MOST_SCANNED)]
        found = _valleys(objective, coords, axes, _RIDGE)  # One beyond a higher ridge shows in the original data too.
        return [theta for _, theta in sorted(found, key=lambda each: each[0])[:2]]


def fit_original(
    likelihood: UserLikelihood, start: Array, bounds: Array, names: list[str], one_mode: bool
) -> OriginalFit:
    n_units = len(likelihood.sample.units)
    probes = np.random.default_rng(0).multinomial(n_units, np.full(n_units, 1 / n_units), _N_PROBES).astype(np.float64)
    likelihood = replace(likelihood, bounds=bounds)
    objective = likelihood.objective(None)
    typical = abs(objective(start)) / len(likelihood.sample.data)
    objective.scale = typical if 0 < typical < _SMALLEST_VALUE else 1.0
    _check_gradient(objective, Coordinates.along_axes(start, bounds), names)
    optimum = minimise_carefully(objective, Coordinates.along_axes(start, bounds), objective(start))
    if abs(optimum.value) > _LARGEST_VALUE:
        objective.scale *= abs(optimum.value) / n_units
        optimum = minimise_carefully(objective, optimum.coords, objective(optimum.coords.centre))
    if not one_mode and not _is_sound(objective, optimum):
        optimum = _from_elsewhere(likelihood, objective.scale, Coordinates.along_axes(start, bounds)) or optimum
        objective = likelihood.objective(None, objective.scale)
        objective.has_reached(optimum.value)
    halves = (np.arange(n_units) < n_units // 2) ^ np.array([[False], [True]])
    likelihood = replace(likelihood, rounding=optimum.noise * objective.scale)
    likelihood = likelihood.examined(_beside(objective, optimum), np.vstack([halves, probes[:2]]))
    for _ in range(3 if optimum.inner is None else 0):
        ratio = _spread(likelihood, optimum, objective.scale, probes)
        if not ratio > tol.TINY or 0.1 < ratio < 10 or not is_peak(objective, optimum):
            break
        objective.scale *= ratio
        optimum = minimise_carefully(objective, optimum.coords, optimum.value / ratio)
    modes = [optimum]
    if not one_mode and is_peak(objective, optimum):
        parts = Parts(likelihood, objective.scale, len(start))
        if (idle := idle_signs(objective, parts, optimum, _beside(objective, optimum))).any():
            likelihood = replace(likelihood, bounds=on_the_side_of(start, idle, bounds))
            objective = likelihood.objective(None, objective.scale)
            optimum = _within(objective, optimum, on_the_side_of(start, idle, bounds))
        modes = _modes(objective, optimum, start, n_units)
    resamples = [likelihood.objective(counts, objective.scale) for counts in probes]
    leads = [mode.coords.centre for mode in modes[1:]]
    mirrors = Mirrors(Parts(likelihood, objective.scale, len(start)), modes[0], start, leads)
    has_moved = modes[0] is not optimum
    modes = [modes[0], *(mode for mode in modes[1:] if _may_lead(mode, modes[0], resamples))]
    if not one_mode and modes[0].converged and (has_moved or len(modes) > 1 or mirrors.start_may_be_across()):
        modes = _without_images(objective, modes, mirrors, start)
    optimum, *other_modes = modes
    _check(objective, optimum, start, names)
    optimum = replace(optimum, levels_off=_levels_off(objective, optimum))
    if fault := fault_beside(objective, optimum.coords):
        warn(
            f"The maximum is on the edge of where loglik is defined ({fault}). If that edge is a bound, give bounds. "
            "If the support ends there, return -inf beyond it."
        )
    at_optimum = np.array([each(optimum.coords.centre) for each in resamples])
    if n_units > 3 and optimum.inner is None and np.ptp([*at_optimum, optimum.value]) == 0:
        warn("The log-likelihood is the same for every resample. Does the function use its data argument?")
    on_edge = optimum.inner is not None and not fault
    return OriginalFit(
        likelihood, objective.scale, optimum, tuple(other_modes), start, one_mode, on_edge, mirrors, mirrors.are_known
    )


def _within(objective: Objective, optimum: Optimum, bounds: Array) -> Optimum:
    """The optimum again, after some parameters whose signs mean nothing have been bounded at 0."""
    old = optimum.coords
    signs = np.where((old.centre < bounds[0]) | (old.centre > bounds[1]), -1.0, 1.0)
    unaligned = Coordinates(signs * old.centre, signs[:, None] * old.basis, bounds, np.zeros(len(signs), dtype=bool))
    coords, hessian = unaligned.whitened(optimum.hessian)
    value = objective(coords.centre)
    if abs(value - optimum.value) < tol.NO_GAIN and not coords.aligned.any() and optimum.inner is None:
        return replace(optimum, coords=coords, hessian=hessian)
    return minimise_carefully(objective, coords, value)


def _without_images(objective: Objective, modes: list[Optimum], mirrors: Mirrors, start: Array) -> list[Optimum]:
    """One image of each mode: the best one's on the side of the start, and each other's on the side of that."""
    kept: list[Optimum] = []
    for mode in modes:
        image = mirrors.nearest_image(mode.coords.centre, kept[0].coords.centre if kept else start)
        if image is not mode.coords.centre and (value := objective(image)) < np.inf:
            mode = minimise_carefully(objective, mode.coords.at(image), value)
        if _is_new(mode, kept):
            kept.append(mode)
    mirrors.centre_on(kept[0])
    return kept


def _is_new(mode: Optimum, known: list[Optimum]) -> bool:
    return all(np.linalg.norm(each.coords.inverse @ (mode.coords.centre - each.coords.centre)) > 1 for each in known)


def _beside(objective: Objective, optimum: Optimum) -> Array:
    """Parameters near the optimum, at which the objective is finite."""
    coords = optimum.coords
    theta = coords.theta(coords.inside(np.full(len(coords.centre), 0.3), 0.1))
    return theta if objective(theta) < np.inf else coords.centre


def _is_sound(objective: Objective, optimum: Optimum) -> bool:
    return optimum.converged and is_peak(objective, optimum) and _stretch(optimum.coords).max() < _UNIDENTIFIED


def _from_elsewhere(likelihood: UserLikelihood, scale: float, coords: Coordinates) -> Optimum | None:
    """The first search ran off along a ridge or up a pole. A true maximum may yet lie near the start."""
    random, objective = np.random.default_rng(0), likelihood.objective(None, scale)
    coords = coords.calibrated(objective, objective(coords.centre), step=1.0)
    for attempt in range(_RETRIES):
        move = random.normal(size=len(coords.centre)) * 2.0 ** (attempt // 2)
        points = (np.clip(share * move, *coords.box) for share in 0.5 ** np.arange(12))
        objective = likelihood.objective(None, scale)
        if (x := next((each for each in points if coords.value(objective, each) < np.inf), None)) is not None:
            found = minimise_carefully(objective, coords.moved(x), coords.value(objective, x))
            if _is_sound(objective, found):
                return found
            if not found.unbounded and attempt >= 2:
                break
    return None


def _check_gradient(objective: Objective, coords: Coordinates, names: list[str]) -> None:
    if objective.gradient(coords.centre) is None:
        return
    coords = coords.calibrated(objective, objective(coords.centre))
    x = coords.inside(np.full(len(names), 0.5), tol.COARSE_STEP)
    given = objective.gradient(coords.theta(x))
    if given is None:
        return
    for j, slope in enumerate(
        differences.first(lambda move: coords.value(objective, x + move), np.eye(len(x)), tol.FINE_STEP)
    ):
        if np.isfinite(slope) and abs(given[j] * coords.basis[j, j] - slope) > 0.02 * abs(slope) + 0.02:
            sign = -objective.scale
            raise ValueError(
                f"gradient does not match loglik. Near start it gives {sign * given[j]:.6g} for {names[j]}, but "
                f"differences of the log-likelihood give {sign * slope / coords.basis[j, j]:.6g}."
            )


def _spread(likelihood: UserLikelihood, optimum: Optimum, scale: float, probes: Array) -> float:
    """The mean squared slope of resamples. It is 1 for a log-likelihood, but not for a multiple of one."""
    coords, k = optimum.coords, len(optimum.hessian)
    resamples = [likelihood.objective(counts, scale) for counts in probes]
    at_optimum = np.array([each(coords.centre) for each in resamples])

    def slopes(axis: Array, step: float) -> Array:
        return (np.array([coords.value(each, step * axis) for each in resamples]) - at_optimum) / step

    def variance(axis: Array) -> float:
        ahead, behind = slopes(axis, _SHORT_STEP), slopes(axis, -_SHORT_STEP)
        central = _finite_variance((ahead + behind) / 2)
        if central > tol.NEGLIGIBLE**2 * _finite_variance(ahead):
            return central
        # Only a long step sees the spread at a point of symmetry, where every slope is zero.
        for step in (_LONG_STEP, -_LONG_STEP):
            if not np.isnan(one_sided := _finite_variance(slopes(axis, step))):
                return one_sided
        return float(np.fmin(_finite_variance(ahead), _finite_variance(behind)))

    ratios = np.array([variance(axis) / (axis @ optimum.hessian @ axis) for axis in np.eye(k)[:: -(-k // 6)]])
    return 1.0 if np.isnan(ratios).all() else float(np.nanmean(ratios))


def _finite_variance(values: Array) -> float:
    """NaN unless three or more are finite."""
    finite = values[np.isfinite(values)]
    return float(finite.var(ddof=1)) if len(finite) > 2 else np.nan


def _directions(coords: Coordinates) -> Array:
    """In the coordinates: one unit along each parameter's own axis, then the coordinates' axes."""
    own = coords.own_axes
    return own if len(own) == 1 else np.vstack([own, np.eye(len(own))])


def is_peak(objective: Objective, optimum: Optimum) -> bool:
    coords = optimum.coords
    rising = rises(objective, coords, np.zeros(len(coords.centre)), optimum.value, 3 * _directions(coords))
    return bool(rising.all() and not has_run_away(objective, optimum).any())


def _levels_off(objective: Objective, optimum: Optimum) -> bool:
    """Three standard errors out, a bowl has risen by 4.5."""
    moves = 3 * np.eye(len(optimum.hessian))
    return any(optimum.coords.value(objective, move) < optimum.value + 1.5 for move in (*moves, *-moves))


def _stretch(coords: Coordinates) -> Array:
    """Parameters x coordinates: a unit, in that parameter's standard errors were the others known."""
    return np.abs(coords.basis) / coords.conditional_spread[:, None]


def _check(objective: Objective, optimum: Optimum, start: Array, names: list[str]) -> None:
    if (away := has_run_away(objective, optimum)).any():
        culprits = ", ".join(np.array(names)[away])
        raise ValueError(f"The likelihood has no finite maximum: it levels off as {culprits} grows.")
    if optimum.unbounded:
        raise ValueError(
            "The likelihood has no finite maximum: it grows without limit towards the edge of the support. Give bounds "
            "that keep the density finite there, or a start nearer to a maximum inside."
        )
    coords, k = optimum.coords, len(names)
    directions = _directions(coords)
    rising = rises(objective, coords, np.zeros(k), optimum.value, 3 * directions)
    stretch = _stretch(coords)
    for row in np.flatnonzero(~rising.all(axis=1))[:1]:
        pull = np.abs(coords.basis @ directions[row]) / coords.spread
        culprits = names[row] if row < k else ", ".join(np.array(names)[pull > 0.3 * pull.max()])
        if rising[row].any():
            raise ValueError(f"The likelihood has no finite maximum: it keeps rising, or levels off, along {culprits}.")
        raise ValueError(f"The data does not determine {culprits}: the likelihood is flat there. Try another start.")
    if stretch.max() > _UNIDENTIFIED:
        culprits = ", ".join(np.array(names)[stretch.max(axis=1) > tol.NEGLIGIBLE * stretch.max()])
        raise ValueError(
            f"The data does not determine {culprits} separately: the likelihood is flat along a mix of them."
        )
    if not optimum.converged:
        raise ValueError("The likelihood could not be maximised: it was still rising when the search gave up.")
    if (leader := along_a_curved_ridge(objective, optimum, start)) is not None:
        raise ValueError(f"The likelihood has no finite maximum: it levels off as {names[leader]} runs away.")


def _modes(objective: Objective, optimum: Optimum, start: Array, n_units: int) -> list[Optimum]:
    """The optimum and those found in other valleys, best first."""
    modes, coords = [optimum], optimum.coords
    directions = _directions(coords)[: max(len(start), 16)]
    candidates = _valleys(objective, coords, directions, _RIDGE + 5 * n_units)
    for j in range(len(start)):  # A sign that the data hardly decides is a common source of two modes.
        mirrored = np.where(np.arange(len(start)) == j, -coords.centre, coords.centre)
        far = abs(coords.centre[j]) > 2 * coords.spread[j] and coords.bounds[0, j] <= mirrored[j] <= coords.bounds[1, j]
        if far and (value := objective(mirrored)) < objective((mirrored + coords.centre) / 2):
            candidates.append((value, mirrored))
    for value, theta in sorted(candidates, key=lambda candidate: candidate[0])[:_MOST_MODES]:
        mode = minimise_carefully(objective, coords.at(theta), value)
        as_smooth = (mode.precision is None) <= (optimum.precision is None)
        if _is_new(mode, modes) and mode.converged and as_smooth and is_peak(objective, mode):
            modes.append(mode)
    # A tie is a relabelling of the same fit, and the mode that the start leads to keeps its place.
    return sorted(modes, key=lambda mode: mode.value - tol.NO_GAIN * (mode is optimum))


def _valleys(objective: Objective, coords: Coordinates, directions: Array, ridge: float) -> list[tuple[float, Array]]:
    """The low points along each line through the centre, up to where the objective has risen by `ridge`."""
    found, centre = [], objective(coords.centre)
    for ray in (*directions, *-directions) if centre < np.inf else ():
        values = [centre]
        for distance in _SCAN:
            values.append(coords.value(objective, distance * ray))
            if values[-1] > centre + ridge:
                break
        for i in range(2, len(values)):
            if values[i] < values[i - 1] - tol.CLEAR_CHANGE and values[i] <= min(values[i : i + 2]):
                found.append((values[i], coords.theta(_SCAN[i - 1] * ray)))
    return found


def _may_lead(mode: Optimum, best: Optimum, resamples: list[Objective]) -> bool:
    lag = mode.value - best.value
    lags = np.array([each(mode.coords.centre) - each(best.coords.centre) for each in resamples])
    swing = np.sqrt(np.mean((lags[np.isfinite(lags)] - lag) ** 2)) if np.isfinite(lags).any() else 0.0
    return bool(swing > tol.CLEAR_CHANGE and lag < _MODE_REACH * swing + 5)
