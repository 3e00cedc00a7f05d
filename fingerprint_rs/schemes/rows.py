"""Schemes whose resamples are more than a weight on each unit: they have an order, or part of a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core import Array, Indices, whole_number
from ..engine.protocol import Draws
from ..models.base import Model
from ..models.capabilities import Unsuited
from ..models.prediction_capabilities import HasRandomEffects
from ..models.sample import ChosenRows
from .case import warn_of_few_units
from .plan import Plan, case_problem, numbered
from .streams import picks, tally, uniforms


def _plan(model: Model, draws: Draws, rows: ChosenRows, units: Callable[[Array], Indices], **more: Any) -> Plan:
    """`units` gives those that each resample of a batch draws."""
    materialise, n = partial(model.sample.assemble_from, rows), len(model.units)
    return Plan(lambda each: each.rows_problem(rows), draws, materialise, lambda batch: tally(units(batch), n), **more)


def plan_two_stage(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Draw clusters, and then rows within each copy."""
    sample, n = model.sample, len(model.units)
    if sample.clusters is None:
        model.case_problem()
        raise Unsuited("it has no clusters")
    warn_of_few_units(model)

    def clusters(batch: Array) -> Indices:
        return (uniforms(key, batch[:, 0].astype(np.intp), n) * n).astype(np.intp)

    def rows(resample: Array) -> tuple[Indices, Indices]:
        whole, copy = sample.rows_of(clusters(resample[None])[0])
        return whole[picks(uniforms(key, resample.astype(np.intp), n + len(whole))[0, n:], copy)], copy

    if not model.components.variances:
        return _plan(model, numbered(n_resamples), rows, clusters)
    note = "Drawing rows within clusters counts their noise twice, which biases the variances."
    return _plan(model, numbered(n_resamples), rows, clusters, note=note, biased=model.spreads)


@dataclass(frozen=True)
class MovingBlock:
    """For a series: join runs of neighbouring units, in the data's order, from random starts.

    Parameters
    ----------
    length : int, optional
        Of a run. By default, the cube root of the number of units.
    circular : bool
        Whether runs wrap around the end, so that every unit is drawn equally often.
    """

    length: int | None = None
    circular: bool = False

    name = "moving-block"

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        """Set up the resamples. `bootstrap` calls this.

        Parameters
        ----------
        model : Model
            What is resampled.
        n_resamples : int
            How many.
        key : uint64
            Selects the random numbers.

        Returns
        -------
        Plan
            The draws, and the problem of refitting to them.
        """
        sample, n = model.sample, len(model.units)
        length = round(n ** (1 / 3)) if self.length is None else whole_number("length", self.length, 1)
        if isinstance(model, HasRandomEffects) and model.groupings:
            raise Unsuited("its clusters are independent, and not a series")
        if length >= n:
            raise ValueError(f"A block's length must be less than the {n:,} {sample.unit_name}.")
        n_starts, note = n if self.circular else n - length + 1, f"Blocks have {length} {sample.unit_name}."

        def sequences(indices: Indices) -> Any:
            starts = (uniforms(key, indices, -(-n // length)) * n_starts).astype(np.intp)
            return (starts[:, :, None] + np.arange(length)).reshape(len(indices), -1)[:, :n] % n

        if model.takes_fractions and not np.isnan(model.loglik):  # A sum over units does not depend on their order.
            draws = Draws(n_resamples, n, lambda indices: tally(sequences(indices), n))
            return Plan(case_problem, draws, sample.materialise, np.asarray, run_length=length, note=note)
        return _plan(model, Draws(n_resamples, n, sequences), sample.rows_of, np.asarray, run_length=length, note=note)
