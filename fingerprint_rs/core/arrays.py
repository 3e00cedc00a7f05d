"""Array types, the one layout that compiled kernels are given, and records of arrays."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Transform = Callable[[Array], Array]
Function = Callable[[Array], Any]
Record = TypeVar("Record")


def dense(values: Any) -> Array:
    """Return `values` as a writable C-ordered float64 array. Any other layout would compile a kernel again."""
    if type(values) is np.ndarray and values.dtype == np.float64 and values.flags.carray:
        return values  # NumPy takes some microseconds to see that.
    return np.require(values, np.float64, ["C", "W", "E"])


def joined(records: list[Record]) -> Record:
    """Dataclasses of arrays, such as `Fits`, as one."""
    first: Any = records[0]
    if len(records) == 1:
        return records[0]
    return type(first)(*(np.concatenate([getattr(each, part.name) for each in records]) for part in fields(first)))


def rows_of(record: Record, rows: Indices | int | slice) -> Record:
    whole: Any = record
    return type(whole)(*(getattr(whole, part.name)[rows] for part in fields(whole)))
