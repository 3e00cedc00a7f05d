"""An R function as Python sees it, and R's values, whichever of the two languages started the other.

Arguments may be None, logicals, numbers, text, arrays (which arrive flat, column by column), lists and dicts. Numbers
and logicals come back as flat arrays of floats, text as lists of strings, NULL as None, named lists as dicts, and
functions as `RFunction`. R has no scalars, so even one number or string comes in an array or a list.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fingerprint_rs.foreign.basics import Array, FingerprintWarning, ForeignError, Indices, Mask, warn

Description = dict[str, Any]
"""A named list from R. The R function that makes one says what its fields are."""


class RError(ForeignError):
    """An error in R, with R's message."""


class RWarning(FingerprintWarning):
    """A warning in R, with R's message."""


class Returned(NamedTuple):
    """What a call of an R function gave."""

    value: Any
    warnings: list[str]


class RFunction(ABC):
    """A function in R. An error in it is raised as an `RError`, or as an ImportError if an R package is missing."""

    @abstractmethod
    def _guarded(self, args: tuple[Any, ...]) -> Description:
        """Call the function through R's `guarded`, which returns its value or its error, and its warnings."""

    def attempt(self, *args: Any) -> Returned:
        """Call the function. Return its value and its warnings, and issue none of them."""
        outcome = self._guarded(args)
        if "error" in outcome:
            message = scalar(outcome["error"]).strip()
            if "missing_package" in outcome:
                raise ImportError(message)
            raise RError(message)
        warnings = [text.strip() for text in outcome.get("warnings", ())]
        return Returned(outcome.get("value"), warnings)

    def __call__(self, *args: Any) -> Any:
        """Call the function, and issue each of its warnings as an `RWarning`."""
        value, warnings = self.attempt(*args)
        for text in warnings:
            warn(text, RWarning)
        return value


def flat(values: Any) -> Array:
    """Lay out a number or an array as R would: as floats, column by column."""
    return np.asarray(values, dtype=np.float64).ravel(order="F")


def scalar(value: Any) -> Any:
    """Give the one float or string in a value from R, or None for NULL."""
    if value is None:
        return None
    if isinstance(value, np.ndarray):
        return value[0].item()
    return value[0]


def is_true(value: Array | None) -> bool:
    """Read one logical from R. NULL counts as false."""
    return bool(scalar(value))


def as_list(items: list[Any] | None) -> list[Any]:
    """Read a list or some text from R. NULL counts as empty."""
    if items is None:
        return []
    return items


def as_dict(named_list: Description | list[Any] | None) -> Description:
    """Read a named list from R. NULL counts as empty, and an empty one has no names and so arrives as a list."""
    if named_list is None:
        return {}
    return dict(named_list)


def as_mask(logicals: Array) -> Mask:
    """Read a vector of logicals from R, which arrive as 0 and 1. NA counts as false."""
    return logicals > 0


def as_matrix(values: Array, n_rows: int) -> Array:
    """Give a matrix from R its shape again."""
    return values.reshape(-1, n_rows).T


def from_zero(positions: Array) -> Indices:
    """Convert R's positions, which count from 1, to Python's."""
    return positions.astype(np.intp) - 1
