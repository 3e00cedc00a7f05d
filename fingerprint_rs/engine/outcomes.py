"""How the work on one resample ended, and why a problem cannot offer something.

These are types, and become text only where a user or a file sees them. A *status* is an array of outcomes, with one for
each resample. `status == OK` compares it by element.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from numpy.typing import NDArray

from ..core import Mask

_FAILED_PREFIX = "failed: "
_WARNED_PREFIX = "warning: "


class Success(Enum):
    """The ways in which a search can end with a result, and with nothing to warn of."""

    OK = "ok"
    SINGULAR = "singular"
    """The optimum is on a bound, or at infinity."""
    AT_A_JUMP = "at a jump"
    """The search for a solution of the inversion ended where the estimate jumps past ours, as when events are few."""

    def __str__(self) -> str:
        return self.value


OK = Success.OK
SINGULAR = Success.SINGULAR
AT_A_JUMP = Success.AT_A_JUMP


@dataclass(frozen=True)
class Warned:
    """The outcome of a search that has a result, and a reason to doubt it."""

    reason: str

    def __str__(self) -> str:
        return _WARNED_PREFIX + self.reason


@dataclass(frozen=True)
class Failed:
    """The outcome of a search that has no result."""

    reason: str

    @classmethod
    def by(cls, error: Exception) -> "Failed":
        """Make the outcome of a user's function that raised this error."""
        return cls(f"{type(error).__name__}: {error}")

    def __str__(self) -> str:
        return _FAILED_PREFIX + self.reason


NO_CONVERGENCE = Failed("no convergence")
NO_FINITE_OPTIMUM = Failed("the likelihood has no finite optimum")

Outcome = Success | Warned | Failed
Status = NDArray[np.object_]


@dataclass(frozen=True)
class Unavailable:
    """What a problem returns in place of something that it cannot offer, such as fingerprints."""

    reason: str
    """The words that complete a sentence such as "Everything was refitted because"."""


AS_DEAR_AS_A_REFIT = Unavailable("making a new data set costs as much as refitting to it")


def all_ok(n: int) -> Status:
    """Make the status of n resamples of which nothing bad is known."""
    return np.full(n, OK, dtype=object)


def ok_or_singular(on_bound: Mask) -> Status:
    """Make the status of some optima, from whether each is on a bound."""
    status = all_ok(len(on_bound))
    status[on_bound] = SINGULAR
    return status


def are_failed(status: Status) -> Mask:
    """Tell which outcomes are failures."""
    return _are_instances(status, Failed)


def are_warned(status: Status) -> Mask:
    """Tell which outcomes are warnings."""
    return _are_instances(status, Warned)


def are_successes(status: Status) -> Mask:
    """Tell which outcomes are neither failures nor warnings."""
    return ~(are_failed(status) | are_warned(status))


def _are_instances(status: Status, kind: type[Failed | Warned]) -> Mask:
    """Tell which outcomes are of this kind. Nearly all are `OK` as a rule, so only the rest are looked at in Python."""
    unusual = np.flatnonzero(status != OK)
    matches = np.zeros(len(status), dtype=bool)
    matches[unusual] = [isinstance(outcome, kind) for outcome in status[unusual]]
    return matches


def status_as_text(status: Status) -> NDArray[np.object_]:
    """Spell each outcome as users and files have it."""
    texts = np.full(len(status), str(OK), dtype=object)
    unusual = status != OK
    texts[unusual] = [str(outcome) for outcome in status[unusual]]
    return texts


def status_from_text(texts: np.ndarray) -> Status:
    """Read back what `status_as_text` wrote."""
    distinct, places = np.unique(texts, return_inverse=True)
    outcomes = np.array([_outcome_from_text(str(text)) for text in distinct], dtype=object)
    return outcomes[places]


def _outcome_from_text(text: str) -> Outcome:
    """Read back one outcome."""
    if text.startswith(_FAILED_PREFIX):
        return Failed(text.removeprefix(_FAILED_PREFIX))
    if text.startswith(_WARNED_PREFIX):
        return Warned(text.removeprefix(_WARNED_PREFIX))
    return Success(text)
