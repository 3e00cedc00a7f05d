"""How one local search of a resample's likelihood ended. Distances are in the original fit's standard errors.

A *surrogate* is an interpolation of the resample's likelihood, which can be searched without calling the function.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, tolerances as tol
from ...engine.outcomes import OK, Failed, Outcome

USUAL_BASIN = 0.1
"""The distance from an optimum within which there is taken to be no other."""
_SURVEYED_BASIN = 2.0  # Where a surrogate has surveyed the ground, no two optima are within this distance.


@dataclass(frozen=True)
class Ending:
    """Where a search stopped, and what is known of that point."""

    theta: Array
    """The parameters. One that the resample does not determine is NaN."""
    value: float
    """The scaled negative log-likelihood."""
    remaining: float
    """The squared length of the step still to go. It is infinite if the search gave up, or was not worth finishing."""
    fault: Outcome = OK
    """`OK`, or the failure that says why there is no optimum there."""
    doubtful: bool = True
    """Whether another start may do better."""
    on_edge: bool = False
    """Whether the search stopped against an end of the support."""
    kinked: bool = False
    """Whether the search stopped at a kink, although the original data's optimum is smooth."""
    surveyed: bool = False
    """Whether the search bore out a surrogate, on which nearby starts have been tried where there was any need."""

    @classmethod
    def unfinished(cls, theta: Array, value: float, fault: Outcome = OK) -> "Ending":
        """Make the ending of a search that stopped at no optimum."""
        return cls(theta, value, remaining=np.inf, fault=fault)

    @property
    def converged(self) -> bool:
        """Whether the search ended at an optimum."""
        return self.remaining <= tol.MOST_REMAINING and self.fault == OK

    @property
    def basin(self) -> float:
        """The rough distance from this optimum within which a second search is sure to end here too."""
        return _SURVEYED_BASIN if self.surveyed else USUAL_BASIN


def outcome_of(fault: str | None) -> Outcome:
    """Make an outcome of what went wrong in the user's function, which is None if nothing did."""
    return OK if fault is None else Failed(fault)
