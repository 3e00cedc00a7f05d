"""Confidence intervals from replicates. Endpoints and their errors are arrays of (lower, upper) x statistics."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from ..core import Array, choice, warn
from ..engine.columns import means, quantiles, shares_below, standard_deviations
from . import calibrated
from .monte_carlo import level_variances, quantile_errors
from .replicates import Replicates

METHODS = ("percentile", "basic", "normal", "bc", "bca", "studentized", "calibrated")
_NORMAL = NormalDist()
_cdf, _inverse_cdf = (np.vectorize(each, [float]) for each in (_NORMAL.cdf, _NORMAL.inv_cdf))


def shown_name(method: str) -> str:
    return {"bc": "BC", "bca": "BCa"}.get(method, method)


def read_interval(name: Any) -> str:
    """One of the `METHODS`, in any case."""
    return choice("interval method", name.lower() if isinstance(name, str) else name, METHODS)


@dataclass(frozen=True)
class Request:
    """The arguments of `confint`."""

    level: float
    method: str
    alternative: str
    scale: str
    n_inner: int | None

    @property
    def tails(self) -> tuple[float, float]:
        tail = (1 - self.level) / (2 if self.alternative == "two-sided" else 1)
        return tail, 1 - tail

    @property
    def caption(self) -> str:
        name = shown_name(self.method)
        return f"{100 * self.level:g}% {'' if self.alternative == 'two-sided' else 'one-sided '}{name} interval"


def endpoints(replicates: Replicates, request: Request) -> Array:
    """(The endpoints, their Monte Carlo errors, their prediction errors), after verifying them."""
    kinds = {"percentile": _percentile, "basic": _basic, "normal": _normal, "studentized": _studentized}
    kinds["calibrated"] = _calibrated
    with np.errstate(invalid="ignore"):
        found = np.array(kinds.get(request.method, _bias_corrected)(replicates, request))
    infinite = np.isinf(replicates.estimate(request.scale))
    if infinite.any() and request.method not in ("percentile", "calibrated"):
        names = ", ".join(np.array(replicates.names(request.scale))[infinite])
        warn(f"There is no {request.caption} for {names}, because the estimate is infinite. The percentile one holds.")
        found[:, :, infinite] = np.nan
    if replicates.weights is not None:
        found[1] = 0
    found[:, :, replicates.biased()] = np.nan
    if request.alternative != "two-sided":
        side = int(request.alternative == "greater")
        found[0, side], found[1:, side] = np.inf if side else -np.inf, 0
    return found


def _quantiles(replicates: Replicates, scale: str, probabilities: Any, variances: Any = None) -> list[Array]:
    predicted = replicates.verify(replicates.goal(scale, probabilities=probabilities))
    found = quantiles(values := replicates.values(scale), probabilities, replicates.weights)
    return [found, quantile_errors(values, probabilities, variances), predicted]


def _percentile(replicates: Replicates, request: Request) -> list[Array]:
    return _quantiles(replicates, request.scale, request.tails)


def _basic(replicates: Replicates, request: Request) -> list[Array]:
    found, *errors = _quantiles(replicates, request.scale, request.tails[::-1])
    return [2 * replicates.estimate(request.scale) - found, *errors]


def _normal(replicates: Replicates, request: Request) -> list[Array]:
    multiples = tuple(map(_NORMAL.inv_cdf, request.tails[::-1]))
    predicted = replicates.verify(replicates.goal(request.scale, multiples=multiples))
    values = replicates.values(request.scale)
    centre, spread = means(values, replicates.weights), standard_deviations(values, replicates.weights)
    unbounded = np.isinf(values).any(axis=0) & np.isfinite(replicates.estimate(request.scale))
    if unbounded.any():
        names = ", ".join(np.array(replicates.names(request.scale))[unbounded])
        warn(f"There is no {request.caption} for {names}, because some replicates are infinite. Use percentiles.")
        centre[unbounded] = np.nan
    values = np.where(np.isfinite(values), values, np.nan)
    spread_influence = (values - centre) ** 2 / (2 * np.where(spread > 0, spread, 1))
    influences = [standard_deviations(values + multiple * spread_influence) for multiple in multiples]
    errors = np.array(influences) / np.sqrt(np.maximum(np.isfinite(values).sum(axis=0), 1))
    return [2 * replicates.estimate(request.scale) - centre - np.outer(multiples, spread), errors, predicted]


def _bias_corrected(replicates: Replicates, request: Request) -> list[Array]:
    """Efron's BC and BCa. Half of the replicates that equal the estimate count as below it, as in SciPy."""
    scale, estimate = request.scale, replicates.estimate(request.scale)
    acceleration = replicates.acceleration(scale) if request.method == "bca" else 0.0
    replicates.verify(replicates.goal(scale, thresholds=estimate))
    values = replicates.values(scale)
    below, tied = shares_below(values, estimate, replicates.weights)
    share, constant = below + tied / 2, np.ptp(quantiles(values, (0, 1)), axis=0) == 0
    one_sided = ~((share > 0) & (share < 1))
    share[one_sided] = 0.5
    bias = _inverse_cdf(share)
    z = bias + _inverse_cdf(request.tails)[:, None]
    stretch = 1 - acceleration * z
    causes = {
        "every replicate is on one side of the estimate": one_sided,
        "the jackknife left the acceleration undefined": np.isnan(stretch).any(axis=0),
        "the acceleration is too large for this level": (stretch <= 0).any(axis=0),
    }
    stretch = np.where(stretch > 0, stretch, 1)
    probabilities = _cdf(bias + z / stretch)
    found = _quantiles(replicates, scale, probabilities, level_variances(probabilities, share, 1 + stretch**-2))
    names, known = np.array(replicates.names(scale)), ~constant & ~np.isnan(values).all(axis=0) & np.isfinite(estimate)
    for cause, columns in causes.items():
        if (columns := columns & known).any():
            warn(f"There is no {request.caption} for {', '.join(names[columns])}, because {cause}.")
            for part in found:
                part[:, columns] = np.nan
    if (many := (tied > 0.25) & known).any():
        warn(f"Many replicates of {', '.join(names[many])} equal the estimate, so the bias correction is unreliable.")
    found[0][:, np.isnan(estimate)] = np.nan
    return found


def _studentized(replicates: Replicates, request: Request) -> list[Array]:
    probabilities = request.tails[::-1]
    pivots, errors, predicted = replicates.studentized(request.scale, request.n_inner, probabilities)
    pivots = np.where(errors == 0, 0, pivots)
    found = replicates.estimate(request.scale) - errors * quantiles(pivots, probabilities, replicates.weights)
    return [found, errors * quantile_errors(pivots, probabilities), predicted]


def _calibrated(replicates: Replicates, request: Request) -> list[Array]:
    return calibrated.verified_ends(replicates, request.scale, request.tails)
