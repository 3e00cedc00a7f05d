"""Schemes whose resamples are more than a weight on each unit: they have an order, or part of a cluster."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.arrays import Array, Indices
from ..core.checks import whole_number
from ..engine.protocol import Draws
from ..models.base import Model
from ..models.capabilities import Unsuited
from ..models.mixed.model import MixedModel
from ..models.sample import Sample
from .case import warn_of_few_units
from .plan import Plan, case_problem, numbered
from .streams import picks, tally, uniforms


def plan_two_stage(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Draw clusters, and then rows within each copy."""
    sample, rows = model.sample, partial(_two_stage_rows, key, model.sample)
    if sample.clusters is None:
        case_problem(model)
        raise Unsuited("it has no clusters")
    warn_of_few_units(model)
    return Plan(
        problem_of=lambda each: each.rows_problem(rows),
        draws=numbered(n_resamples),
        materialise=partial(sample.assemble_from, rows),
        weights=lambda batch: tally(_first_stage(key, len(sample.units), batch), len(sample.units)),
    )


def _first_stage(key: np.uint64, n_units: int, batch: Array) -> Indices:
    return (uniforms(key, batch[:, 0].astype(np.intp), n_units) * n_units).astype(np.intp)


def _two_stage_rows(key: np.uint64, sample: Sample, resample: Array) -> tuple[Indices, Indices]:
    n = len(sample.units)
    rows, copy = sample.rows_of(_first_stage(key, n, resample[None])[0])
    return rows[picks(uniforms(key, resample.astype(np.intp), n + len(rows))[0, n:], copy)], copy


@dataclass(frozen=True)
class MovingBlock:
    """For a series: join runs of `length` neighbouring units, in the data's order, from random starts.

    By default `length` is the cube root of the number of units. With `circular`, runs wrap around the end, so that
    every unit is drawn equally often.
    """

    length: int | None = None
    circular: bool = False

    name = "moving-block"

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        sample, n = model.sample, len(model.units)
        length = round(n ** (1 / 3)) if self.length is None else whole_number("length", self.length, 1)
        if isinstance(model, MixedModel):
            raise Unsuited("its clusters are independent, and not a series")
        if length >= n:
            raise ValueError(f"A block's length must be less than the {n:,} {sample.unit_name}.")
        sequences = partial(_runs, key, n, length, n if self.circular else n - length + 1)
        note = f"Blocks have {length} {sample.unit_name}."
        if model.takes_fractions and not np.isnan(model.loglik):  # A sum over units does not depend on their order.
            draws = Draws(n_resamples, n, lambda indices: tally(sequences(indices), n))
            return Plan(case_problem, draws, sample.materialise, np.asarray, run_length=length, note=note)
        rows = partial(_rows_in_order, sample)
        return Plan(
            problem_of=lambda each: each.rows_problem(rows),
            draws=Draws(n_resamples, n, lambda indices: sequences(indices).astype(np.float64)),
            materialise=partial(sample.assemble_from, rows),
            weights=lambda batch: tally(batch.astype(np.intp), n),
            run_length=length,
            note=note,
        )


def _runs(key: np.uint64, n_units: int, length: int, n_starts: int, indices: Indices) -> Indices:
    starts = (uniforms(key, indices, -(-n_units // length)) * n_starts).astype(np.intp)
    return (starts[:, :, None] + np.arange(length)).reshape(len(indices), -1)[:, :n_units] % n_units


def _rows_in_order(sample: Sample, units: Array) -> tuple[Indices, Indices]:
    return sample.rows_of(units.astype(np.intp))
