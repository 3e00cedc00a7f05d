"""Confidence intervals from replicates. Endpoints and their errors are arrays of (lower, upper) x statistics."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ..arrays import Array
from ..checks import choice, proportion
from .columns import means, quantiles, standard_deviations


@dataclass(frozen=True)
class Interval:
    """A kind of interval, as the features of the replicates that its (lower, upper) endpoints are made of."""

    probabilities: tuple[float, ...] = ()
    """Quantiles, or else ..."""
    multiples: tuple[float, ...] = ()
    """... the mean plus these multiples of the standard deviation."""
    reflected: bool = False
    """The endpoints are twice the estimate minus those features."""

    def endpoints(self, replicates: Array, estimate: Array) -> Array:
        if self.probabilities:
            features = quantiles(replicates, self.probabilities)
        else:
            features = means(replicates) + np.outer(self.multiples, standard_deviations(replicates))
        return 2 * estimate - features if self.reflected else features

    def monte_carlo_errors(self, replicates: Array) -> Array:
        """The standard deviation of each endpoint over repeated bootstraps of this size."""
        if self.probabilities:
            return np.array([_quantile_error(replicates, probability) for probability in self.probabilities])
        deviations, spread = replicates - means(replicates), standard_deviations(replicates)
        spread_influence = deviations**2 / (2 * np.where(spread > 0, spread, 1))
        influences = [standard_deviations(deviations + multiple * spread_influence) for multiple in self.multiples]
        return np.array(influences) / np.sqrt(np.maximum(np.isfinite(replicates).sum(axis=0), 1))


def _quantile_error(replicates: Array, probability: float) -> Array:
    """The binomial error of the share below a quantile, times the slope of the quantile function there."""
    errors = np.full(replicates.shape[1], np.nan)
    for j, count in enumerate(np.sum(~np.isnan(replicates), axis=0)):
        if count > 1:
            share_error = np.sqrt(probability * (1 - probability) / count)
            window = np.clip([probability - 2 * share_error, probability + 2 * share_error], 0, 1)
            low, high = quantiles(replicates[:, [j]], window)[:, 0]
            errors[j] = share_error * (high - low) / (window[1] - window[0]) if high > low else 0.0
    return errors


def interval(method: str, level: float) -> Interval:
    """The interval that `confint(level, method)` asks for."""
    tail = (1 - proportion("level", level)) / 2
    z = NormalDist().inv_cdf(1 - tail)
    kinds = {
        "percentile": Interval(probabilities=(tail, 1 - tail)),
        "basic": Interval(probabilities=(1 - tail, tail), reflected=True),
        "normal": Interval(multiples=(z, -z), reflected=True),
    }
    return kinds[choice("interval method", method, kinds)]
