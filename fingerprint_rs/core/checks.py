"""Checks on user input, and warnings that point at the user's own line.

A check's `argument` is the name by which its error calls the value.
"""

import contextlib
import difflib
import functools
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Array, Mask

_PACKAGE_FOLDER = Path(__file__).parent.parent
_ROOT = _PACKAGE_FOLDER.parent
# A frame is ours if its file's path starts with one of these. Those of functools and contextlib lie between ours, in a
# cached or decorated call.
_OUR_PATHS = (
    str(_ROOT / "fingerprint_rs") + os.sep,
    str(_ROOT / "r_bridge") + os.sep,
    functools.__file__,
    contextlib.__file__,
)
# An error lists at most this many names to choose from, so that it stays readable.
_MOST_NAMES_LISTED = 30
# A count may be this far from a whole number, since it may have been through a file or a product.
_COUNT_TOLERANCE = 1e-6


class FingerprintWarning(UserWarning):
    """The category of every warning that this package itself issues."""


def warn(message: str, category: type[Warning] = FingerprintWarning) -> None:
    """Issue a warning, attributed to the nearest caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OUR_PATHS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Return a sentence that offers a `known` name close to `name` in any letter case, or else lists the names."""
    known_names = [str(each) for each in known]
    by_folded_case = {each.casefold(): each for each in known_names}
    close_matches = difflib.get_close_matches(str(name).casefold(), by_folded_case, n=1)
    if close_matches:
        (closest,) = close_matches
        return f"Did you mean {by_folded_case[closest]!r}?"
    listed = ", ".join(repr(each) for each in known_names[:_MOST_NAMES_LISTED])
    if len(known_names) > _MOST_NAMES_LISTED:
        return f"Choose from {listed}, ..."
    return f"Choose from {listed}."


def choice(argument: str, value: Any, known: Collection[str]) -> str:
    """Return `value` if it is one of `known`, and raise ValueError if not."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"Unknown {argument} {value!r}. {suggestion(value, known)}")
    return value


def whole_number(argument: str, value: Any, minimum: int) -> int:
    """Return `value` as an int if it is a whole number of at least `minimum`, and raise ValueError if not."""
    if not _is_whole(value) or value < minimum:
        raise ValueError(f"{argument} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def _is_whole(value: object) -> bool:
    """Tell whether a value is a whole number. A float may be, since R sends 2000 as a double, but True is not."""
    if isinstance(value, bool):
        return False
    if isinstance(value, numbers.Integral):
        return True
    return isinstance(value, numbers.Real) and float(value).is_integer()


def proportion(argument: str, value: Any) -> float:
    """Return `value` as a float if it lies strictly between 0 and 1, and raise ValueError if not."""
    is_proportion = isinstance(value, numbers.Real) and 0 < float(value) < 1
    if not is_proportion:
        raise ValueError(f"{argument} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence NumPy's floating-point errors and all RuntimeWarnings within a block.

    A search tries points where a function is undefined. Its value says so, and a warning adds nothing.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def are_counts(values: Array) -> Mask:
    """Tell for each value whether it is 0 or more, and a whole number but for rounding."""
    distance_from_whole = np.abs(values - np.round(values))
    return (values >= 0) & (distance_from_whole <= _COUNT_TOLERANCE)


def require_rows(good: Mask, rule: str, values: Array, index: Any, advice: str = "") -> None:
    """Raise ValueError unless all rows are `good`.

    The message states the `rule`, gives the first other row's label from `index` and its value, and adds any `advice`.
    """
    if good.all():
        return
    bad_rows = np.flatnonzero(np.logical_not(good))
    first_bad = bad_rows.min()
    message = f"{rule}, but row {index[first_bad]} has {values[first_bad]:g}."
    if advice:
        message += f" {advice}"
    raise ValueError(message)
