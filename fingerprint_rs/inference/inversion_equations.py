"""The equations that the `inversion` solves: one for each resample, whose unknown is the truth to simulate from.

A *truth* is the parameters of a simulation, and a *resample* is a fixed set of random numbers for one.

The model's `Estimator` describes truths and estimates in *coordinates* that have no bounds. Here those are *whitened*
too, so that the estimates' errors are independent and a unit is one standard error. In those units:

- a *move* is a truth less the original fit;
- its *miss* is our estimate, less the estimate of the data that a resample's random numbers simulate from that truth.

A resample's *solution* is the move whose miss is 0. For a truth beyond a bound, the data is that of the bound, and the
excess is added to its estimate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, quietly
from ..kernels.counts import by_quantiles
from ..models.estimators import Estimates, Estimator, Outcomes


class Misses(NamedTuple):
    """The misses of some simulations, and the evaluations that each took. Both have a row for each simulation."""

    values: Array
    """The misses. A row is NaN if its truth is not allowed, or its simulation could not be fitted."""
    evaluations: Indices


@dataclass(frozen=True)
class Equations:
    """The misses of any resample, as a function of the move."""

    estimator: Estimator
    root: Array
    """A lower triangular root of the estimates' covariance. It takes a whitened vector to coordinates."""

    @property
    def n_coordinates(self) -> int:
        """The number of coordinates in a move or a miss."""
        return len(self.root)

    def whitened(self, differences: Array) -> Array:
        """Turn rows of differences between coordinates into whitened ones."""
        return np.asarray(differences @ np.linalg.inv(self.root).T)

    def unwhitened(self, whitened: Array) -> Array:
        """Turn whitened rows back into differences between coordinates."""
        return whitened @ self.root.T

    def params(self, moves: Array) -> Array:
        """Give the model's parameters after each move. They are NaN beyond a bound that it cannot be moved back to."""
        with quietly():
            _, params = self.estimator.nearest(self.estimator.estimate + self.unwhitened(moves))
        return params

    def misses(self, simulate_and_fit: Outcomes[Estimates], places: Indices, moves: Array) -> Misses:
        """Simulate some resamples, each from its own row of `moves`, and give their misses.

        `simulate_and_fit` is the function that `estimator.of` made for a list of resamples. It simulates those at some
        `places` in that list from rows of parameters, and gives their estimates.
        """
        estimator = self.estimator
        truths = estimator.estimate + self.unwhitened(moves)
        allowed_truths, params = estimator.nearest(truths)
        estimates = np.full_like(moves, np.nan)
        evaluations = np.zeros(len(moves), np.intp)
        can_simulate = np.isfinite(params).all(axis=1)
        if can_simulate.any():
            # Counts are drawn by their quantile function. Each then rises with its mean, so a miss follows the move.
            with by_quantiles():
                simulated = simulate_and_fit(places[can_simulate], params[can_simulate])
            estimates[can_simulate] = simulated.coordinates
            evaluations[can_simulate] = simulated.evaluations
        excess = truths - allowed_truths
        return Misses(self.whitened(estimator.estimate - estimates - excess), evaluations)
