"""Schemes that give each of the model's units a weight: the case bootstrap, and its relatives.

A *unit* is a row of the data, or a cluster. A resample's *counts* say how often it holds each unit, and a *batch* has a
row of counts or weights for each of some resamples. A *key* selects a stream of random numbers.
"""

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
from .plan import Plan, case_problem, nested_key, own_weights, plan_of_counts, require_units
from .streams import multinomial_counts, picks_within_groups, tally, uniforms

_FEW_UNITS = 10
"""A bootstrap of fewer units than this gets a warning."""
_MOST_EXHAUSTIVE_UNITS = 12
"""The most units that an exhaustive bootstrap takes. Twelve have 1,352,078 distinct resamples."""
NUMBER_KINDS = "biuf"
"""NumPy's letters for the types that hold real numbers: boolean, signed and unsigned integer, and floating point."""


def random_counts(key: np.uint64, n_resamples: int, n_units: int) -> Draws:
    """Make the draws of the plain case bootstrap. They keep their key, from which the counts can be remade."""
    take = partial(multinomial_counts, key, n_units=n_units)
    return Draws(n_resamples, n_units, take, counts_key=key)


def given_rows(table: np.ndarray) -> Draws:
    """Make draws from a table that has a row for each resample."""
    n_resamples, width = table.shape
    return Draws(n_resamples, width, lambda numbers: dense(table[numbers]))


def simulates_units(model: Model) -> bool:
    """Tell whether the model can simulate data whose units are like those that the case bootstrap draws.

    A regression on clustered rows cannot, since it simulates the rows as independent.
    """
    if not isinstance(model, Simulates):
        return False
    has_random_effects = len(model.components.variances) > 0
    return model.sample.clusters is None or has_random_effects


def warn_of_few_units(model: Model) -> None:
    """Warn if the model has too few units for their resamples to be relied on."""
    if len(model.units) >= _FEW_UNITS:
        return
    message = (
        f"With only {len(model.units)} {model.sample.unit_name}, the case bootstrap has little to draw from. Its "
        "intervals may under-cover, and its percentiles do."
    )
    if simulates_units(model):
        message += ' Consider scheme="parametric".'
    warn(message)


def plan_case(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Plan the case bootstrap, which draws whole units with replacement."""
    draws = random_counts(key, n_resamples, len(model.units))
    return _case_plan(model, draws, key)


def _case_plan(model: Model, draws: Draws, key: np.uint64, strata: Indices | None = None) -> Plan:
    """Make the plan for draws of counts.

    Its *nested* resamples, which a studentized interval may need, are drawn from each resample's own units.
    """
    require_units(model)
    warn_of_few_units(model)
    nested_strata = np.zeros(len(model.units), np.intp) if strata is None else strata
    nested = partial(_nested_counts, nested_key(key), nested_strata)
    return replace(plan_of_counts(model, draws), nested=nested, strata=strata, draws_cases=True)


def _nested_counts(key: np.uint64, strata: Indices, counts: Array, params: Array, numbers: Indices) -> Array:
    """Resample the resample that has these `counts`. `Plan.nested` passes its `params` too, which are not needed."""
    return _counts_within_strata(key, strata, counts, numbers)


def _counts_within_strata(key: np.uint64, strata: Indices, pool_counts: Array, numbers: Indices) -> Array:
    """Draw the resamples that have these `numbers`, from a pool that holds each unit `pool_counts` times.

    Each stratum keeps the size that it has in the pool. The result is resamples x units of counts.
    """
    units_by_stratum = np.argsort(strata, kind="stable")
    n_copies = pool_counts[units_by_stratum].astype(np.intp)
    pool = np.repeat(units_by_stratum, n_copies)
    uniform_numbers = uniforms(key, numbers, len(pool))
    picks = picks_within_groups(uniform_numbers, strata[pool])
    return tally(pool[picks], len(pool_counts))


def plan_from_counts(model: Model, counts: Any, key: np.uint64) -> Plan:
    """Check the user's argument `counts=`, and plan the case bootstrap that has those resamples."""
    table = np.asarray(counts)
    if table.ndim != 2 or table.shape[1] != len(model.units) or len(table) == 0:
        require_units(model)  # If the model has no units at all, that is the error to report.
        raise ValueError(
            f"counts must have a row for each resample and a column for each of the model's {len(model.units):,} "
            f"units, but its shape is {table.shape}."
        )
    if table.dtype.kind not in NUMBER_KINDS:
        raise ValueError(f"counts must hold numbers, not {table.dtype}.")
    for number, row in enumerate(table):
        if not (are_valid_weights(row) and are_whole(row)):
            raise ValueError(f"counts must hold whole numbers from 0 up, not all 0 in a row. Row {number} does not.")
    smallest_type = np.min_scalar_type(int(table.max()))
    return _case_plan(model, given_rows(table.astype(smallest_type)), key)


def are_valid_weights(weights: np.ndarray) -> bool:
    """Tell whether one resample's weights are all finite, with none below 0 and at least one above."""
    return bool(np.isfinite(weights).all() and weights.min() >= 0 and weights.any())


def are_whole(weights: np.ndarray) -> bool:
    """Tell whether all the weights are whole numbers."""
    return bool((weights == np.floor(weights)).all())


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
        strata = self._strata_of_units(model)
        n_single = np.count_nonzero(np.bincount(strata) == 1)
        if n_single > 0:
            warn(f"{n_single} strata have a single unit, so they never vary in a resample.")
        n_units = len(model.units)
        each_unit_once = np.ones(n_units)
        draws = Draws(n_resamples, n_units, partial(_counts_within_strata, key, strata, each_unit_once))
        return _case_plan(model, draws, key, strata)

    def _strata_of_units(self, model: Model) -> Indices:
        """Read `by`, and give the number of each unit's stratum."""
        clusters = model.sample.clusters
        has_a_label_per_unit = np.shape(self.by) == (len(model.units),)
        if clusters is not None and has_a_label_per_unit:
            labels = pd.Series(self.by)
            if isinstance(self.by, pd.Series) and is_reordered(labels.index, model.units):
                labels = labels.reindex(model.units)
            return _stratum_numbers(labels)
        row_strata = _stratum_numbers(model.row_values(self.by, "by"))
        if clusters is None:
            return row_strata
        return _strata_of_clusters(row_strata, clusters, model.units)


def _stratum_numbers(labels: pd.Series) -> Indices:
    """Number the strata from 0, in the order in which their labels first occur."""
    codes, _ = pd.factorize(labels)
    is_missing = codes < 0  # pandas gives a missing label the code -1.
    if is_missing.any():
        raise ValueError("The strata have missing values. Give each row a stratum, or leave out those that have none.")
    return np.asarray(codes)


def _strata_of_clusters(row_strata: Indices, row_clusters: Indices, cluster_labels: pd.Index) -> Indices:
    """Give each cluster the stratum of its rows, and refuse a cluster whose rows disagree."""
    strata = np.empty(len(cluster_labels), dtype=np.intp)
    strata[row_clusters] = row_strata
    disagreeing_rows = np.flatnonzero(strata[row_clusters] != row_strata)
    if len(disagreeing_rows) > 0:
        split_cluster = row_clusters[disagreeing_rows[0]]
        raise ValueError(
            f"Whole clusters are drawn, but {cluster_labels[split_cluster]} lies in two strata. Give all the rows of "
            "a cluster the same stratum."
        )
    return strata


def plan_bayesian(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Plan Rubin's Bayesian bootstrap. Its weights are from the flat Dirichlet distribution, scaled to a mean of 1."""
    if not model.has_units or model.draws_a_crossed_factor:
        raise Unsuited("its factors are crossed, so its likelihood is no sum over units that could be weighted")
    if not model.takes_fractions:
        usual_reason = (
            "it cannot weight its units. That takes a log-likelihood with a value for each row, or a statistic "
            "with an argument called weights"
        )
        raise Unsuited(why_lacking(model, "fractions", usual_reason))
    n_units = len(model.units)
    draws = Draws(n_resamples, n_units, partial(_dirichlet_weights, key, n_units))
    return Plan(case_problem, draws, weights=own_weights)


def _dirichlet_weights(key: np.uint64, n_units: int, numbers: Indices) -> Array:
    """Draw resamples x units of weights, as exponential numbers that are divided by their mean."""
    exponentials = -np.log(uniforms(key, numbers, n_units))
    return exponentials / exponentials.mean(axis=1, keepdims=True)


def plan_exhaustive(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Plan a bootstrap that has every distinct case resample once, with its probability. `n_resamples` is ignored."""
    n_units = len(model.units)
    if n_units > _MOST_EXHAUSTIVE_UNITS:
        raise Unsuited(f"it has {n_units:,} {model.sample.unit_name}, and the most is {_MOST_EXHAUSTIVE_UNITS}")
    counts = _all_counts(n_units)
    # The multinomial probability is n! / n^n, over the product of the counts' factorials.
    factorials = np.array([math.factorial(count) for count in range(n_units + 1)], dtype=np.float64)
    products_of_factorials = factorials[counts].prod(axis=1)
    probabilities = factorials[n_units] / n_units**n_units / products_of_factorials
    plan = _case_plan(model, given_rows(counts), key)
    return replace(plan, probabilities=probabilities, draws_cases=False)


def _all_counts(n_units: int) -> np.ndarray:
    """List every row of `n_units` counts whose sum is `n_units`.

    This is the method of stars and bars. Of 2n - 1 places, n - 1 hold a bar. The counts are the numbers of empty places
    before the first bar, between one bar and the next, and after the last.
    """
    n_places = 2 * n_units - 1
    n_bars = n_units - 1
    row_type = np.dtype((np.int8, (n_bars,)))
    bars = np.fromiter(itertools.combinations(range(n_places), n_bars), row_type)
    before_first_place = np.int8(-1)
    after_last_place = np.int8(n_places)
    return np.diff(bars, axis=1, prepend=before_first_place, append=after_last_place) - 1
