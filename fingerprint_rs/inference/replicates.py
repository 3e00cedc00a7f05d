"""What intervals need of a bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..core import Array, Mask, limits
from ..engine.outcomes import Status, are_failed
from ..engine.run import Goal
from ..engine.workers import even_blocks
from ..models.scales import VarianceComponents
from .calibration import Correction
from .statistics import CurveStatistics


class NotSaved(ValueError):
    """A loaded result lacks what is asked of it."""


@dataclass(frozen=True)
class State:
    """Each array has one row for each resample."""

    params: Array
    status: Status
    refitted: Mask
    predicted: Array | None
    """The parameters as they were predicted without the resample's own optimum, if they were."""
    n_evaluations: int
    verified: bool
    note: str
    """How the run went."""
    cautions: str
    """What anyone who reads the intervals should know."""

    @property
    def failed(self) -> Mask:
        return are_failed(self.status)


class Replicates(Protocol):
    """A bootstrap's replicates, whether it still has its model or was loaded from a file.

    A `scale` is "variance" or "sd", and says how variance components are shown. The *statistics* are the model's
    parameters on that scale, and then whatever the user derived from them.
    """

    param_names: list[str]
    weights: Array | None
    """Each resample's probability, if they are not all equally likely."""

    @property
    def state(self) -> State:
        """What is known of each resample so far."""

    @property
    def n_exact(self) -> int:
        """A count that rises with every refit that could move an interval."""

    @property
    def can_improve(self) -> bool:
        """Whether some of what the intervals rest on is predicted, and could still be refitted."""

    @property
    def can_calibrate(self) -> bool:
        """Whether a calibrated interval can be made at any level."""

    def names(self, scale: str) -> list[str]:
        """Give the statistics' names."""

    def estimate(self, scale: str) -> Array:
        """Give the statistics of the original data."""

    def values(self, scale: str) -> Array:
        """Give resamples x statistics. Some may be predicted."""

    def biased(self) -> Mask:
        """Tell which statistics the scheme is known to bias. They have no interval."""

    def bounds(self, scale: str) -> Array:
        """Give (lower, upper) x statistics, as far as they are known."""

    def held(self) -> tuple[VarianceComponents, Array]:
        """Tell how the `state`'s parameters are shown to users, and give the estimate as the `state` would hold it."""

    def goal(self, scale: str, **endpoints: Any) -> Goal:
        """Make the goal that these endpoints of the statistics come out as if everything had been refitted."""

    def verify(self, goal: Goal) -> Array:
        """Refit what the goal needs, if that can be done, and give the prediction errors as endpoints x statistics."""

    def acceleration(self, scale: str) -> Array:
        """Give each statistic's acceleration, for the BCa interval."""

    def studentized(
        self, scale: str, n_inner: int | None, probabilities: tuple[float, ...]
    ) -> tuple[Array, Array, Array]:
        """Give resamples x pivots, the estimates' standard errors, and the prediction errors of those endpoints."""

    def solutions(self, scale: str) -> Array | None:
        """Give the statistics of the inversion's solutions, if the calibrated interval has them."""

    def verify_solutions(self, scale: str, probabilities: Array) -> Array:
        """Verify these quantiles of the solutions, if that can be done, and give their prediction errors."""

    def correction(self, scale: str) -> Correction | None:
        """Give what the replicates need for the calibrated interval, or None if the solutions alone make it."""

    def of_curve(self, curve: CurveStatistics) -> "Replicates":
        """Give the same resamples, with a curve's values for their only statistics."""

    def counts(self) -> np.ndarray:
        """Give resamples x units: how often each unit was drawn, or its weight."""


def gather_counts(take: Callable[[np.ndarray], Array], n_resamples: int, n_units: int) -> np.ndarray:
    """Whole numbers, unless the weights are not."""
    limits.require(n_resamples * n_units, 2 * limits.CELLS, "Resamples x units", "Ask for fewer resamples.")
    counts: np.ndarray = np.zeros((n_resamples, n_units), dtype=np.int32)
    for block in even_blocks(n_resamples, n_units):
        weights = take(block)
        counts = counts if (weights == np.floor(weights)).all() else counts.astype(np.float64, copy=False)
        counts[block] = weights
    return counts
