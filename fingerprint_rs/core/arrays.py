"""Array types, the one layout that compiled kernels are given, and records of arrays.

A *record* is a dataclass whose fields are all arrays with the same number of rows, such as one for each resample.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Transform = Callable[[Array], Array]
"""A function from one array of floats to another."""
Function = Callable[[Array], Any]
"""A function of parameters, such as a user's, which may return a number or an array."""
Record = TypeVar("Record")


def dense(values: Any) -> Array:
    """Return `values` as a writable C-ordered float64 array. Any other layout would compile a kernel again."""
    if type(values) is np.ndarray and values.dtype == np.float64 and values.flags.carray:
        return values  # NumPy would take some microseconds to find that there is nothing to do.
    return np.require(values, np.float64, ["C_CONTIGUOUS", "WRITEABLE", "ENSUREARRAY"])


def joined(records: list[Record]) -> Record:
    """Return one record with the rows of all the `records`, in their order. A single record is not copied."""
    if len(records) == 1:
        return records[0]
    record_type: Any = type(records[0])
    joined_fields = []
    for field in fields(record_type):
        arrays = [getattr(record, field.name) for record in records]
        joined_fields.append(np.concatenate(arrays))
    return record_type(*joined_fields)


def rows_of(record: Record, rows: Indices | int | slice) -> Record:
    """Return a record of the same type with only these rows of each field. A single int drops the axis of rows."""
    record_type: Any = type(record)
    chosen_fields = [getattr(record, field.name)[rows] for field in fields(record_type)]
    return record_type(*chosen_fields)
