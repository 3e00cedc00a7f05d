"""The case bootstrap: draw whole units with replacement. A resample is a vector of counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Indices, dense
from ..checks import warn
from ..models.base import Model
from .plan import Plan
from .streams import multinomial_counts

FEW_UNITS = 10


@dataclass(frozen=True)
class RandomCounts:
    key: np.uint64
    n_resamples: int
    width: int

    def take(self, indices: Indices) -> Array:
        return multinomial_counts(self.key, indices, self.width)


@dataclass(frozen=True)
class GivenCounts:
    counts: np.ndarray

    @property
    def n_resamples(self) -> int:
        return self.counts.shape[0]

    @property
    def width(self) -> int:
        return self.counts.shape[1]

    def take(self, indices: Indices) -> Array:
        return dense(self.counts[indices])


def plan(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    return _plan(model, RandomCounts(key, n_resamples, len(model.units)))


def plan_from_counts(model: Model, counts: Any) -> Plan:
    table = np.asarray(counts)
    if table.ndim != 2 or table.shape[1] != len(model.units) or not len(table):
        raise ValueError(
            f"counts must have a row for each resample and a column for each of the model's {len(model.units):,} "
            f"units, but its shape is {table.shape}."
        )
    if table.dtype.kind not in "biuf":
        raise ValueError(f"counts must hold numbers, not {table.dtype}.")
    for number, row in enumerate(table):
        if not (np.isfinite(row).all() and row.min() >= 0 and row.any() and (row == np.floor(row)).all()):
            raise ValueError(f"counts must hold whole numbers from 0 up, not all 0 in a row. Row {number} does not.")
    return _plan(model, GivenCounts(table.astype(np.min_scalar_type(int(table.max())))))


def _plan(model: Model, draws: RandomCounts | GivenCounts) -> Plan:
    if draws.width < FEW_UNITS:
        warn(
            f"With only {draws.width} {model._sample.unit_name}, intervals from the case bootstrap under-cover: they "
            'are too narrow. For a mixed or GEV model, consider scheme="parametric".'
        )
    return Plan(model._case_problem(), draws, model._sample.materialise, draws_units=True)
