"""One site's return levels and their intervals. They depend on its own maxima and the seed, and on nothing else."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...engine.columns import quantiles
from ...engine.outcomes import OK, Failed, Outcome, Warned
from ...engine.protocol import Fits
from ...families.gev import from_gumbel
from ...inference.failures import quantile_reach
from ...models.regression.extremes import IRREGULAR_SHAPE, are_heavily_tied
from ...models.regression.problem import RegressionProblem
from ...models.scales import with_logs
from ...models.series import missing_code
from ...schemes.case import random_counts
from . import shapes
from .calibrated import CalibratedSite
from .samples import fit_sample, refit_numbered, refit_simulated

FEWEST_MAXIMA = 10
_SAFETY = 4.0  # A prediction's band, over the distance between its two quadratics.
_LEAST_BAND = 5e-4  # A share of the level and the scale. It covers where searches stop.
_MANY_FAILURES = 0.01  # Of the resamples.


class Site(NamedTuple):
    intervals: Array
    """(estimate, lower, upper) x periods."""
    params: Array
    n: int
    status: Outcome


@dataclass(frozen=True)
class Intervals:
    gumbels: Array
    """The periods' reduced variates."""
    n_resamples: int
    scheme: str
    interval: str
    predicts: bool
    level: float
    key: np.uint64

    @property
    def tails(self) -> tuple[float, float]:
        return (1 - self.level) / 2, (1 + self.level) / 2

    def of(self, values: Array) -> Site:
        y = values[~np.isnan(values)]
        if fault := _fault(y):
            return self._failed(len(y), fault)
        centre = y.mean()
        unit = np.abs(y - centre).mean()
        try:
            problem = fit_sample((y - centre) / unit)
        except ValueError:
            return self._failed(len(y), "the likelihood has no finite maximum" + ", with ties" * are_heavily_tied(y))
        location, scale, shape = problem.estimate
        ends, replicates = self._calibrated(problem) if self.interval == "calibrated" else self._percentile(problem)
        found = np.vstack([self._levels(problem.estimate[None]), ends])
        params = np.array([centre + unit * location, unit * scale, shape])
        failures = None if replicates is None else self._of_failures(unit * replicates)
        return Site(centre + unit * found, params, len(y), _status(y, shape) or failures or OK)

    def _percentile(self, problem: RegressionProblem) -> tuple[Array, Array | None]:
        """The ends, and the replicates of the levels."""
        replicates = self._levels(self._drawn(problem).params) if self.scheme == "case" else self._simulated(problem)
        return quantiles(replicates, self.tails), replicates

    def _calibrated(self, problem: RegressionProblem) -> tuple[Array, Array | None]:
        def replicates() -> Array:
            if self.scheme == "case":
                return self._drawn(problem).params
            return refit_simulated(problem, self.key, np.arange(self.n_resamples)).params

        site = CalibratedSite(problem, self._levels, self.n_resamples, self.tails, self.key, self.predicts)
        return site.ends(replicates, draws_cases=self.scheme == "case")

    def _of_failures(self, replicates: Array) -> Warned | None:
        """A warning if many resamples failed, with the most that they could move an endpoint."""
        failed = np.isnan(replicates)
        if failed.mean() < _MANY_FAILURES:
            return None
        reach = quantile_reach(replicates, failed, self.tails).max()
        return Warned(f"{failed.mean():.0%} of the resamples failed, and could move an endpoint by {reach:.3g}")

    def _failed(self, n: int, reason: str) -> Site:
        return Site(np.full((3, len(self.gumbels)), np.nan), np.full(3, np.nan), n, Failed(reason))

    def _levels(self, params: Array, logged: bool = False) -> Array:
        location, log_scale, shape = (params if logged else with_logs(params, np.array([1]))).T[:, :, None]
        return from_gumbel(location, log_scale, shape, self.gumbels)

    def _drawn(self, problem: RegressionProblem) -> Fits:
        counts = random_counts(self.key, self.n_resamples, len(problem.data.y)).take
        fits = refit_numbered(problem, counts, np.arange(self.n_resamples))
        wider = problem.with_multistart() if fits.second_mode.any() else None
        return self._drawn(wider) if wider else fits

    def _simulated(self, problem: RegressionProblem) -> Array:
        """Resamples x periods."""
        location, scale, shape = problem.estimate

        def refitted(numbers: Indices) -> Array:
            return self._levels(refit_simulated(problem, self.key, numbers).params)

        if self.predicts and not problem.multistart and shapes.LEAST <= shape <= shapes.MOST:
            cubic, quadratics = shapes.Simulations(self.key, self.n_resamples, len(problem.data.y)).predict(shape)
            standard, left, right = (self._levels(each, logged=True) for each in (cubic, *quadratics))
            bands = _SAFETY * np.abs(left - right) + _LEAST_BAND * (np.abs(standard) + 1)
            if _settle(values := location + scale * standard, scale * bands, self.tails, refitted):
                return values
        return refitted(np.arange(self.n_resamples))


def _settle(values: Array, bands: Array, tails: tuple[float, float], refitted: Callable[[Indices], Array]) -> bool:
    """Refit, in place, those with no prediction and all that could be in a quantile. False if one was outside its band.

    An order statistic lies between that of the bands' lower ends and that of their upper. A resample whose band is
    outside that range stays on its side of it, so the quantiles are then those of refitting everything.
    """
    if len(lacking := np.flatnonzero(np.isnan(values + bands).any(axis=1))):
        values[lacking], bands[lacking] = refitted(lacking), 0
    low, high = values - bands, values + bands
    places = np.array(tails) * max(np.sum(~np.isnan(values[:, 0])) - 1, 0)
    least, most = (
        np.sort(ends, axis=0)[side(places).astype(np.intp)] for ends, side in ((low, np.floor), (high, np.ceil))
    )
    near = (low <= most[:, None]) & (high >= least[:, None]) & (bands > 0)
    if not len(numbers := np.flatnonzero(near.any(axis=(0, 2)))):
        return True
    values[numbers] = refitted(numbers)
    return bool(((values[numbers] >= low[numbers]) & (values[numbers] <= high[numbers])).all())


def _fault(y: Array) -> str:
    if len(y) < FEWEST_MAXIMA:
        return f"fewer than {FEWEST_MAXIMA} maxima" if len(y) else "every value is missing"
    with np.errstate(all="ignore"):
        if not np.isfinite(np.ptp(y) + y.sum()):
            return "a value is infinite"
    if np.ptp(y) <= tol.ROUNDING * np.abs(y).max():
        return "the maxima are constant"
    code = missing_code(y)
    return "" if code is None else f"{code:g} may stand for a missing value. Set it to NaN, or use another unit"


def _status(y: Array, shape: float) -> Warned | None:
    """A warning about the fit itself, if there is one."""
    if are_heavily_tied(y):
        return Warned("the maxima are heavily tied")
    if shape < IRREGULAR_SHAPE:
        return Warned("a shape below -0.5 makes the fit irregular")
    return None
