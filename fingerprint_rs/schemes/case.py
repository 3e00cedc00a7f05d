"""Schemes that give each of the model's units a weight."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices, dense, warn
from ..engine.protocol import Draws
from ..models.base import Model
from ..models.capabilities import Simulates, Unsuited, why_lacking
from ..models.sample import is_reordered
from .plan import Plan, case_problem, inner_key
from .streams import multinomial_counts, picks, tally, uniforms

FEW_UNITS = 10
MOST_EXHAUSTIVE = 12
"""Units. They have 1,352,078 distinct resamples."""


def random_counts(key: np.uint64, n_resamples: int, n_units: int) -> Draws:
    return Draws(n_resamples, n_units, partial(multinomial_counts, key, n_units=n_units), key)


def given_rows(table: np.ndarray) -> Draws:
    return Draws(len(table), table.shape[1], lambda indices: dense(table[indices]))


def simulates_units(model: Model) -> bool:
    """A regression simulates its rows as independent, whatever their clusters."""
    return isinstance(model, Simulates) and (model.sample.clusters is None or bool(model.components.variances))


def warn_of_few_units(model: Model) -> None:
    if len(model.units) < FEW_UNITS:
        advice = ' Consider scheme="parametric".' if simulates_units(model) else ""
        warn(
            f"With only {len(model.units)} {model.sample.unit_name}, the case bootstrap has little to draw from. Its "
            f"intervals may under-cover, and its percentiles do.{advice}"
        )


def _plan(model: Model, draws: Any, key: np.uint64, strata: Indices | None = None) -> Plan:
    case_problem(model)
    warn_of_few_units(model)
    nested = partial(_redraw, inner_key(key), np.zeros(len(model.units), np.intp) if strata is None else strata)
    return Plan(case_problem, draws, model.sample.materialise, np.asarray, nested, strata=strata, draws_cases=True)


def _redraw(key: np.uint64, strata: Indices, counts: Array, params: Any, numbers: Indices) -> Array:
    """Draw within strata from the units that `counts` holds."""
    order = np.argsort(strata, kind="stable")
    pool = np.repeat(order, counts[order].astype(np.intp))
    return tally(pool[picks(uniforms(key, numbers, len(pool)), strata[pool])], len(counts))


def plan_case(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Draw whole units with replacement."""
    return _plan(model, random_counts(key, n_resamples, len(model.units)), key)


def plan_from_counts(model: Model, counts: Any, key: np.uint64) -> Plan:
    table = np.asarray(counts)
    if table.ndim != 2 or table.shape[1] != len(model.units) or not len(table):
        case_problem(model)
        raise ValueError(
            f"counts must have a row for each resample and a column for each of the model's {len(model.units):,} "
            f"units, but its shape is {table.shape}."
        )
    if table.dtype.kind not in "biuf":
        raise ValueError(f"counts must hold numbers, not {table.dtype}.")
    for number, row in enumerate(table):
        if not (np.isfinite(row).all() and row.min() >= 0 and row.any() and (row == np.floor(row)).all()):
            raise ValueError(f"counts must hold whole numbers from 0 up, not all 0 in a row. Row {number} does not.")
    return _plan(model, given_rows(table.astype(np.min_scalar_type(int(table.max())))), key)


@dataclass(frozen=True, eq=False)
class Stratified:
    """The case bootstrap within strata, which keep their sizes.

    Parameters
    ----------
    by : str or array_like
        A column's name, or a label for each row or each unit. A series that is indexed by the clusters is matched by
        label. A cluster must lie within one stratum.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> int(fr.bootstrap(model, 9, scheme=fr.Stratified([0] * 29 + [1] * 100), rng=1).counts()[0, :29].sum())
    29
    """

    by: Any

    name = "stratified"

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
        strata, n = self._strata(model), len(model.units)
        if (np.bincount(strata) == 1).any():
            warn(f"{np.sum(np.bincount(strata) == 1)} strata have a single unit, so they never vary in a resample.")
        return _plan(model, Draws(n_resamples, n, partial(_redraw, key, strata, np.ones(n), None)), key, strata)

    def _strata(self, model: Model) -> Indices:
        clusters, by_unit = model.sample.clusters, np.shape(self.by) == (len(model.units),)
        by_unit = by_unit and clusters is not None
        labels = pd.Series(self.by) if by_unit else model.row_values(self.by, "by")
        if by_unit and isinstance(self.by, pd.Series) and is_reordered(labels.index, model.units):
            labels = labels.reindex(model.units)
        codes = pd.factorize(labels)[0]
        if (codes < 0).any():
            raise ValueError("The strata have missing values.")
        if by_unit or clusters is None:
            return np.asarray(codes)
        strata = np.empty(len(model.units), dtype=np.intp)
        strata[clusters] = codes
        if (split := strata[clusters] != codes).any():
            raise ValueError(
                f"Whole clusters are drawn, but {model.units[clusters[split.argmax()]]} lies in two strata."
            )
        return strata


def plan_bayesian(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Rubin's: weights from the flat Dirichlet distribution, times the number of units."""
    if model.no_units or (model.copies_note and model.case_note):
        raise Unsuited("its factors are crossed, so its likelihood is no sum over units that could be weighted")
    if not model.takes_fractions:
        usual = (
            "it cannot weight its units. That takes a log-likelihood with a value for each row, or a statistic "
            "with an argument called weights"
        )
        raise Unsuited(why_lacking(model, "fractions", usual))
    n = len(model.units)

    def take(indices: Indices) -> Array:
        waits = -np.log(uniforms(key, indices, n))
        return waits / waits.mean(axis=1, keepdims=True)

    return Plan(case_problem, Draws(n_resamples, n, take), weights=np.asarray)


def plan_exhaustive(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Every distinct case resample, once, with its probability."""
    if (n := len(model.units)) > MOST_EXHAUSTIVE:
        raise Unsuited(f"it has {n:,} {model.sample.unit_name}, and the most is {MOST_EXHAUSTIVE}")
    # Counts are the gaps between n - 1 bars among 2n - 1 places.
    bars = np.fromiter(itertools.combinations(range(2 * n - 1), n - 1), np.dtype((np.int8, (n - 1,))))
    counts = np.diff(bars, axis=1, prepend=np.int8(-1), append=np.int8(2 * n - 1)) - 1
    factorials = np.array([math.factorial(count) for count in range(n + 1)], dtype=np.float64)
    probabilities = factorials[n] / n**n / factorials[counts].prod(axis=1)
    return replace(_plan(model, given_rows(counts), key), probabilities=probabilities, draws_cases=False)
