"""The two-stage and moving-block bootstraps, whose resamples are more than a weight on each unit.

A *unit* is a row of the data, or a cluster. A two-stage resample holds only part of a cluster, and a moving-block one
has an order. So each is described by the rows of the data that it holds. A *key* selects the random numbers.
A *batch* is an array with a row for each of some resamples, from which those rows of the data can be found.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core import Array, Indices, whole_number
from ..engine.protocol import Draws
from ..models.base import Model
from ..models.capabilities import Unsuited
from ..models.prediction_capabilities import HasRandomEffects
from ..models.sample import ChosenRows
from .case import warn_of_few_units
from .plan import Plan, numbered, numbers_in, plan_of_counts, require_units
from .streams import picks_within_groups, tally, uniforms


def _plan_of_rows(model: Model, draws: Draws, chosen_rows: ChosenRows, drawn_units: Callable[[Array], Indices]) -> Plan:
    """Make the plan that refits the model to some rows of its data.

    `chosen_rows` takes one row of a batch, and gives the rows of the data that the resample holds, with the number of
    each one's cluster in it. `drawn_units` takes a whole batch, and lists the units that each resample draws.
    """
    n_units = len(model.units)
    return Plan(
        problem_of=lambda refitted_model: refitted_model.rows_problem(chosen_rows),
        draws=draws,
        materialise=partial(model.sample.assemble_from, chosen_rows),
        weights=lambda batch: tally(drawn_units(batch), n_units),
    )


def plan_two_stage(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Plan a bootstrap that draws clusters, and then draws rows within each copy of a cluster.

    A batch holds only the resamples' numbers. A resample spends its first random numbers on the clusters, one for each,
    and those that follow on the rows.
    """
    sample = model.sample
    if sample.clusters is None:
        require_units(model)  # If the model has no units at all, that is the error to report.
        raise Unsuited("it has no clusters")
    warn_of_few_units(model)
    n_clusters = len(model.units)

    def drawn_clusters(batch: Array) -> Indices:
        """Give the clusters that each resample draws, as resamples x draws."""
        uniform_numbers = uniforms(key, numbers_in(batch), n_clusters)
        return (uniform_numbers * n_clusters).astype(np.intp)

    def chosen_rows(resample: Array) -> tuple[Indices, Indices]:
        """Give one resample's rows of the data, and for each the number of the copy of a cluster that it is in."""
        batch = resample[None]
        (clusters,) = drawn_clusters(batch)
        rows, copies = sample.rows_of(clusters)
        (uniform_numbers,) = uniforms(key, numbers_in(batch), n_clusters + len(rows))
        uniforms_for_rows = uniform_numbers[n_clusters:]
        picks = picks_within_groups(uniforms_for_rows, copies)
        return rows[picks], copies

    plan = _plan_of_rows(model, numbered(n_resamples), chosen_rows, drawn_clusters)
    if len(model.components.variances) == 0:
        return plan
    note = "Drawing rows within clusters counts their noise twice, which biases the variances."
    return replace(plan, note=note, biased=model.spreads)


@dataclass(frozen=True)
class MovingBlock:
    """For a series: join blocks of neighbouring units, in the data's order, from random starts.

    Parameters
    ----------
    length : int, optional
        The number of units in a block. By default, the cube root of the number of units.
    circular : bool
        Whether blocks wrap around the end, so that every unit is drawn equally often.
    """

    length: int | None = None
    circular: bool = False

    name = "moving-block"

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        """Set up the resamples. `bootstrap` calls this.

        Parameters
        ----------
        model : Model
            The model whose units are drawn.
        n_resamples : int
            The number of resamples.
        key : uint64
            Selects the random numbers.

        Returns
        -------
        Plan
            The draws, and the problem of refitting to them.
        """
        sample = model.sample
        n_units = len(model.units)
        length = self._block_length(n_units)
        if isinstance(model, HasRandomEffects) and model.groupings:
            raise Unsuited("its clusters are independent, and not a series")
        if length >= n_units:
            raise ValueError(f"A block's length must be less than the {n_units:,} {sample.unit_name}.")
        n_starts = n_units if self.circular else n_units - length + 1
        sequences = partial(_joined_blocks, key, n_units, length, n_starts)

        is_sum_over_units = model.has_likelihood and model.takes_fractions  # Only such a sum can weight its units.
        if is_sum_over_units:  # A sum does not depend on the units' order, so their counts are enough.
            draws = Draws(n_resamples, n_units, lambda numbers: tally(sequences(numbers), n_units))
            plan = plan_of_counts(model, draws)
        else:  # Each row of a batch is the sequence of units itself.
            draws = Draws(n_resamples, n_units, sequences)
            plan = _plan_of_rows(model, draws, sample.rows_of, drawn_units=_units_in)
        return replace(plan, block_length=length, note=f"Blocks have {length} {sample.unit_name}.")

    def _block_length(self, n_units: int) -> int:
        """Read `length`, or give its default for a series of so many units."""
        if self.length is None:
            return round(n_units ** (1 / 3))
        return whole_number("length", self.length, minimum=1)


def _units_in(batch: Array) -> Indices:
    """Read the units that are drawn from a batch whose rows are sequences of them."""
    return batch.astype(np.intp)


def _joined_blocks(key: np.uint64, n_units: int, length: int, n_starts: int, numbers: Indices) -> np.ndarray:
    """Draw a sequence of `n_units` units for each of the resamples that have these numbers.

    Each block starts at one of the first `n_starts` units, and wraps around if it passes the end of the data. The last
    block is cut short if it does not fit.
    """
    n_blocks = math.ceil(n_units / length)
    starts = (uniforms(key, numbers, n_blocks) * n_starts).astype(np.intp)
    blocks = starts[:, :, None] + np.arange(length)  # The array is resamples x blocks x units.
    sequences = blocks.reshape(len(numbers), -1)
    return sequences[:, :n_units] % n_units
