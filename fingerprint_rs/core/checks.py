"""Checks on user input, and warnings that point at the user's own line."""

import contextlib
import difflib
import functools
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from .arrays import Array, Mask

_PACKAGES = tuple(str(Path(__file__).parents[2] / name) + os.sep for name in ("fingerprint_rs", "r_bridge"))
_WRAPPERS = functools.__file__, contextlib.__file__  # Their frames lie between ours, for a cached or decorated call.


class FingerprintWarning(UserWarning):
    """Every warning of this package's own."""


def warn(message: str, category: type[Warning] = FingerprintWarning) -> None:
    """Issue a warning, attributed to the nearest caller outside this package."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith((*_PACKAGES, *_WRAPPERS)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest of the `known` names, or lists them."""
    names = [str(item) for item in known]
    folded = {item.casefold(): item for item in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return "Choose from " + ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else ".")


def choice(argument: str, value: Any, known: Collection[str]) -> str:
    """Return `value` if it is one of `known`."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"Unknown {argument} {value!r}. {suggestion(value, known)}")
    return value


def whole_number(argument: str, value: Any, minimum: int) -> int:
    """Return `value` as an int. Whole floats count, since R sends 2000 as a double."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, numbers.Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{argument} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def proportion(argument: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{argument} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A search tries points where a function is undefined. Its value says so, and a warning adds nothing."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


_WHOLE = 1e-6  # A count may have been through a file or a product.


def are_counts(values: Array) -> Mask:
    return (values >= 0) & (np.abs(values - np.round(values)) <= _WHOLE)


def require_rows(good: Mask, rule: str, values: Array, index: Any, advice: str = "") -> None:
    """Name the first row that breaks a rule."""
    if not good.all():
        raise ValueError(f"{rule}, but row {index[good.argmin()]} has {values[good.argmin()]:g}. {advice}".strip())
