"""An R function as Python sees it, whichever of the two languages started the other.

Arguments may be None, logicals, numbers, text, arrays (which arrive flat, column by column), lists and dicts. Numbers
come back as flat arrays, text as lists of strings, and functions as `RFunction`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fingerprint_rs.core.arrays import Array
from fingerprint_rs.core.checks import FingerprintWarning, warn


class RError(ValueError):
    """An error in R, with R's message."""


class RWarning(FingerprintWarning):
    """A warning in R, with R's message."""


class RFunction(ABC):
    @abstractmethod
    def _guarded(self, args: tuple[Any, ...]) -> dict[str, Any]:
        """What R's `guarded` returns."""

    def attempt(self, *args: Any) -> tuple[Any, list[str]]:
        """The value, and the warnings."""
        outcome = self._guarded(args)
        if "error" in outcome:
            message = outcome["error"][0].strip()
            missing = message.startswith("The R package") and "is not installed" in message
            raise ImportError(message) if missing else RError(message)
        return outcome.get("value"), [text.strip() for text in outcome.get("warnings", ())]

    def __call__(self, *args: Any) -> Any:
        value, warnings = self.attempt(*args)
        for text in warnings:
            warn(text, RWarning)
        return value


def flat(values: Any) -> Array:
    return np.asarray(values, dtype=np.float64).ravel(order="F")


@dataclass
class Remarking:
    """A likelihood that keeps its last warning, as `UserLikelihood` expects, and does not issue it."""

    function: RFunction
    usual: set[str] = field(default_factory=set)
    """Warnings that the original data gives too, and so say nothing about a resample."""
    remark: str = ""

    def __call__(self, theta: Array) -> Array:
        value, warnings = self.function.attempt(theta)
        self.remark = next((text for text in warnings if text not in self.usual), "")
        return np.asarray(value)


def scalar(value: Any) -> Any:
    """R has no scalars."""
    return None if value is None else value[0].item() if isinstance(value, np.ndarray) else value[0]
