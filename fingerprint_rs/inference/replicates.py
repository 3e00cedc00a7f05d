"""What intervals need of a bootstrap: the protocol `Replicates`, and the records that it gives.

A *replicate* is the statistics of one resample. The *statistics* are the model's parameters, and then whatever the user
derived from them. A *scale* is "variance" or "sd", and says how variance components are shown among them.

A resample's optimum is either *refitted* or *predicted*. To *verify* an endpoint is to refit the resamples that could
move it, and its *prediction error* is how far it may still be from what refitting everything would give.

The calibrated interval is made from *solutions*, which are the parameters from which simulations give our estimate, or
from the replicates with a *correction* to their quantiles' levels, or from both.

The protocol has two implementations. `api.refitting.RefittableReplicates` still has its model, and
`saved_replicates.SavedReplicates` was loaded from a file.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core import Array, Indices, Mask, limits
from ..engine.outcomes import Status, are_failed
from ..engine.run import Goal
from ..engine.workers import even_blocks
from ..models.base import Model
from ..models.scales import VarianceComponents
from ..schemes.case import are_whole
from .calibration import Correction
from .extras import Extras
from .statistics import CurveStatistics

_MOST_COUNTS = 2 * limits.CELLS
"""The most cells in a table of counts. Those take half the memory of floats, so it may have twice as many."""


class NotSaved(ValueError):
    """A loaded result lacks what is asked of it, and has no model to make that from."""

    @classmethod
    def lacking(cls, interval: str) -> "NotSaved":
        """Make the error for an interval, such as "a BCa interval", that the file does not allow."""
        return cls(
            f"A loaded result has no model to refit, and {interval} was not asked for before it was saved. Bootstrap "
            "again, with its seed as rng."
        )


@dataclass(frozen=True)
class State:
    """What is known of a bootstrap's resamples so far. Each array has one row for each resample."""

    params: Array
    """Each resample's optimum, whether it was refitted or predicted."""
    status: Status
    refitted: Mask
    """Whether each resample was refitted."""
    predicted: Array | None
    """The parameters as they were predicted without the resample's own optimum, if the method predicts."""
    n_evaluations: int
    """How often the objective has been evaluated, for the resamples and for any further fits that intervals needed."""
    verified: bool
    """Whether the method measures the error of any predictions that it accepts."""
    note: str
    """Lines that tell how the run went."""
    cautions: str
    """Lines that anyone who reads the intervals should see."""

    @property
    def failed(self) -> Mask:
        """Whether each resample could not be fitted."""
        return are_failed(self.status)


class HeldEstimate(NamedTuple):
    """The original fit in the form in which `State.params` holds each resample's.

    Users may see something else. For one, a model holds a large number for a parameter that is shown as infinite.
    """

    components: VarianceComponents
    """The way to convert parameters as they are held into those that users see."""
    estimate: Array


class Studentized(NamedTuple):
    """What the studentized interval is made from."""

    pivots: Array
    """Each replicate less the estimate, over its own standard error, as resamples x statistics. They are 0 for a
    statistic whose estimate has a standard error of 0, or none."""
    standard_errors: Array
    """The standard error of each statistic's estimate."""
    prediction_errors: Array
    """The error in the end that comes from each quantile of the pivots, as probabilities x statistics."""


class Replicates(Protocol):
    """A bootstrap's replicates, whether it still has its model or was loaded from a file."""

    @property
    def model(self) -> Model | None:
        """The model that was bootstrapped. A result that was loaded has none, nor has a population."""

    @property
    def is_loaded(self) -> bool:
        """Whether the replicates were read from a file."""

    @property
    def param_names(self) -> list[str]:
        """The names of the model's parameters, which are the first statistics."""

    @property
    def weights(self) -> Array | None:
        """Each resample's probability, or None if they are all equally likely."""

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
        """Give the replicates, as resamples x statistics. Some may be predicted."""

    def biased(self) -> Mask:
        """Tell which statistics the scheme is known to bias. They have no interval."""

    def bounds(self, scale: str) -> Array:
        """Give the statistics' bounds, as (lower, upper) x statistics. One that is not known is infinite."""

    def held(self) -> HeldEstimate:
        """Give the estimate as the `state` would hold it, and the way to show such parameters to users."""

    def goal(self, scale: str, **endpoints: Any) -> Goal:
        """Make the goal that some endpoints come out as if everything had been refitted.

        The keywords are the fields of `Goal` that describe those endpoints.
        """

    def verify(self, goal: Goal) -> Array:
        """Refit what the goal needs, if that can be done, and give the prediction errors as endpoints x statistics."""

    def acceleration(self, scale: str) -> Array:
        """Give each statistic's acceleration, for the BCa interval."""

    def studentized(self, scale: str, n_inner: int | None, probabilities: tuple[float, ...]) -> Studentized:
        """Give the pivots of the studentized interval, with their quantiles at these probabilities verified.

        With `n_inner`, every standard error comes from that many nested resamples, and none from the model.
        """

    def solutions(self, scale: str) -> Array | None:
        """Give the statistics of the `inversion`'s solutions, or None if the calibrated interval does without them."""

    def verify_solutions(self, scale: str, probabilities: Array) -> Array:
        """Verify these quantiles of the solutions, if that can be done, and give their prediction errors."""

    def correction(self, scale: str) -> Correction | None:
        """Give what the replicates need for the calibrated interval, or None if the solutions alone make it."""

    def extras_to_save(self, *, for_calibrated: bool) -> Extras:
        """Give what a file should hold beside the replicates, which may include a calibrated interval's needs."""

    def of_curve(self, curve: CurveStatistics) -> "Replicates":
        """Give the same resamples, with a curve's values for their only statistics."""

    def counts(self) -> np.ndarray:
        """Give resamples x units: how often each row or cluster was drawn, or its weight."""


def gather_counts(take: Callable[[Indices], Array], n_resamples: int, n_units: int) -> np.ndarray:
    """Collect all resamples' weights in one table, of integers unless some weight is a fraction.

    `take` gives the weights of the resamples that have some numbers, as resamples x units.
    """
    limits.require(n_resamples * n_units, _MOST_COUNTS, "Resamples x units", "Ask for fewer resamples.")
    counts: np.ndarray = np.zeros((n_resamples, n_units), dtype=np.int32)
    for block in even_blocks(n_resamples, n_units):
        weights = take(block)
        if not are_whole(weights):
            counts = counts.astype(np.float64, copy=False)
        counts[block] = weights
    return counts
