"""A mixed model's design with other numbers of clusters, or of rows in each, and with the same shares of its arms.

A *factor* is a grouping factor, and each of its *levels* is a cluster of rows. One factor *contains* another if that is
nested in it. A *size* maps the names of some factors to their numbers of levels, and may also give the `CLUSTER_SIZE`.

A *condition* is one combination of values of the fixed effects' columns that have only a few values, such as a
treatment and a sex. An *arm* is the clusters that share their values of the *tested* columns, whose effect the planned
study is to detect. A factor's *codes* give the number of each row's level.

A design is resized by copying all its levels, or all the rows of each cluster, as often as they fit. The remainder are
taken in *turns*, which is an order that keeps each condition near its share wherever it is cut off.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, Indices, Mask, limits, whole_number
from ..models.conditioning import orthogonalise
from ..models.design import Design, Grouping
from ..models.response import Response
from .planning import every_mix

CLUSTER_SIZE = "cluster_size"
"""The name under which a size gives the rows of each innermost cluster. Its other names are those of factors."""
_MOST_DISCRETE_VALUES = 12
"""A column with more values than this is a covariate, and plays no part in the conditions."""
_MOST_ARMS = 12
"""Tested columns with more combinations of values than this are covariates, and make no arms."""


class _LevelColumns(NamedTuple):
    """The columns of a matrix, as the levels of one factor have them."""

    values: Array
    """The first row of each level, as levels x columns."""
    is_constant: Mask
    """Whether each column is constant within every level."""


def read_sizes(design: Design, clusters: Any, cluster_size: Any) -> list[dict[str, int]]:
    """Give a size for every combination of the numbers in the arguments `clusters=` and `cluster_size=`.

    With neither there is one size, which is empty. It raises ValueError if the sizes are too many or too large.
    """
    counts_by_name = _read_clusters(design, clusters)
    most_levels = {name: max(counts) for name, counts in counts_by_name.items()}
    most_rows = _most_rows(design, most_levels)
    if cluster_size is not None:
        refusal = "cluster_size must be a number of rows or a list of those, and no factor's name."
        if CLUSTER_SIZE in counts_by_name:
            raise ValueError(f"{refusal} Rename that factor.")
        cluster_sizes = _distinct_numbers("cluster_size", cluster_size, least=1)
        if not cluster_sizes:
            raise ValueError(f"{refusal} Give at least one number.")
        counts_by_name[CLUSTER_SIZE] = cluster_sizes
        rows_at_largest = max(cluster_sizes) * _n_levels(_innermost(design))
        growth = rows_at_largest / len(design.data)
        if growth > 1:
            most_rows *= growth

    n_sizes = math.prod(len(counts) for counts in counts_by_name.values())
    limits.require(n_sizes, limits.PLANNED_SIZES, "The number of sizes", "Ask for fewer.")
    n_columns = sum(named.matrix.shape[1] for named in design.predictors.matrices)
    advice = "Ask for fewer clusters, or smaller ones."
    limits.require(most_rows, limits.PLANNED_ROWS, "The rows of the largest study", advice)
    limits.require(most_rows * n_columns, limits.CELLS, "Its rows x columns", advice)
    return every_mix(counts_by_name)


def _read_clusters(design: Design, clusters: Any) -> dict[str, list[int]]:
    """Read the argument `clusters=` as a list of numbers of levels for each factor that it names."""
    if clusters is None:
        return {}
    if not isinstance(clusters, Mapping):
        raise TypeError("clusters must map a grouping factor to its numbers of levels, as in {'subject': [20, 40]}.")
    counts_by_name = {}
    for name, value in clusters.items():
        counts = _distinct_numbers(f"The number of levels of {name}", value, least=2)
        if not counts:
            raise ValueError(f"clusters has no number of levels for {name}. Give at least one.")
        counts_by_name[design.factor(name).name] = counts
    return counts_by_name


def _distinct_numbers(what: str, value: Any, least: int) -> list[int]:
    """Read a whole number or a list of them, and drop any repeats. An error says `what` they are."""
    numbers = [whole_number(what, number, least) for number in np.ravel(value).tolist()]
    return list(dict.fromkeys(numbers))


def _n_levels(factor: Grouping) -> int:
    """Count the factor's levels."""
    return len(factor.labels)


def _innermost(design: Design) -> Grouping:
    """Give the factor that is nested in all the others, or raise ValueError if none is."""
    factors = design.predictors.groupings
    for factor in factors:
        if all(other.contains(factor) for other in factors):
            return factor
    raise ValueError("cluster_size needs one factor that is nested in all the others. Size crossed ones by clusters.")


def _most_rows(design: Design, wanted_levels: dict[str, int]) -> float:
    """Tell about how many rows the design has at most, while its factors are resized in turn to these numbers."""
    factors = sorted([design.factor(name) for name in wanted_levels], key=_n_levels)
    growths: list[float] = []  # Resizing a factor multiplies the number of rows by its growth.
    most_growth = 1.0
    for place, factor in enumerate(factors):
        # Copies of an earlier factor's levels have already copied those that are nested in them.
        grown_already = 1.0
        for earlier, growth in zip(factors[:place], growths, strict=True):
            if earlier.contains(factor):
                grown_already *= growth
        growths.append(wanted_levels[factor.name] / _n_levels(factor) / grown_already)
        most_growth = max(most_growth, math.prod(growths))
    return most_growth * len(design.data)


def resized(design: Design, size: dict[str, int], tested: list[str]) -> Design:
    """Give the design at this size, with its factors in the same order.

    The factor with the fewest levels is resized first. So an outer one comes before an inner one, whose number is then
    its total.
    """
    names = [name for name in size if name != CLUSTER_SIZE]
    names.sort(key=lambda name: _n_levels(design.factor(name)))
    for place, name in enumerate(names):
        design = _with_levels(design, name, size[name], resized_names=names[:place], tested=tested)
    for name in names:
        n_levels = _n_levels(design.factor(name))
        if n_levels != size[name]:
            raise ValueError(
                f"The other factors' numbers leave {n_levels} levels of {name}, and not {size[name]}. "
                "Give numbers that suit how the factors are nested."
            )
    if CLUSTER_SIZE in size:
        design = _with_cluster_size(design, size[CLUSTER_SIZE], tested)
    return design


def arms(design: Design, tested: list[str]) -> dict[str, int]:
    """Count the clusters of each arm, under labels such as "school with dose=1". It is empty if there are no arms.

    The clusters are those of the factor with the fewest levels within which the tested columns are constant.
    """
    predictors = design.predictors
    tested_columns = [predictors.fixed_names.index(name) for name in tested]
    x = predictors.fixed[:, tested_columns]
    for factor in sorted(predictors.groupings, key=_n_levels):
        by_level = _by_level(x, factor)
        if not by_level.is_constant.all():
            continue
        arm_values, counts = np.unique(by_level.values, axis=0, return_counts=True)
        if 1 < len(arm_values) <= _MOST_ARMS:
            labels = [_arm_label(factor, tested, values) for values in arm_values]
            return dict(zip(labels, counts.tolist(), strict=True))
    return {}


def _arm_label(factor: Grouping, tested: list[str], values: Array) -> str:
    """Name the arm in which the tested columns have these `values`."""
    settings = ", ".join(f"{name}={value:.3g}" for name, value in zip(tested, values, strict=True))
    return f"{factor.name} with {settings}"


def require_spare_clusters(design: Design, tested: list[str]) -> None:
    """Raise ValueError if the tested term goes to whole clusters, and the fixed effects can fit every one exactly.

    Such a term is tested against how the clusters vary within its arms, so some must be left over to tell that.
    """
    predictors = design.predictors
    is_tested = np.isin(predictors.fixed_names, tested)
    for factor in predictors.groupings:
        by_level = _by_level(predictors.fixed, factor)
        goes_to_whole_clusters = by_level.is_constant[is_tested].all()
        if not goes_to_whole_clusters:
            continue
        cluster_columns = by_level.values[:, by_level.is_constant]
        rank = len(orthogonalise(cluster_columns).kept)  # It keeps the columns that are linearly independent.
        if rank == _n_levels(factor):
            raise ValueError(
                f"Each arm has a single level of {factor.name}, so no test can tell {tested[0]} from how the levels "
                "vary. Ask for more clusters."
            )


def _first_rows(factor: Grouping) -> Indices:
    """Give the number of each level's first row."""
    _, first_rows = np.unique(factor.codes, return_index=True)
    return first_rows


def _by_level(x: Array, factor: Grouping) -> _LevelColumns:
    """Give each level's first row of `x`, and tell which columns of `x` are constant within every level."""
    level_values = x[_first_rows(factor)]
    is_constant = np.all(level_values[factor.codes] == x, axis=0)
    return _LevelColumns(level_values, is_constant)


def _conditions(x: Array) -> Indices:
    """Number the conditions, and give that of each row of `x`. If no column has few values, all rows share one."""
    discrete_columns = [column for column in x.T if len(np.unique(column)) <= _MOST_DISCRETE_VALUES]
    if not discrete_columns:
        return np.zeros(len(x), np.intp)
    discrete_values = np.column_stack(discrete_columns)
    _, conditions = np.unique(discrete_values, axis=0, return_inverse=True)
    return conditions.ravel()


def _turns(x: Array, is_tested: Mask, groups: Indices) -> Indices:
    """Give each row of `x` its turn within its group, from 0. The first few turns have the conditions in their shares.

    The conditions of the tested columns matter most, so they are spread out last. Rows that are alike keep their order.
    """
    turns = np.arange(len(x))
    turns = _spread_out(turns, _conditions(x), groups)
    return _spread_out(turns, _conditions(x[:, is_tested]), groups)


def _spread_out(turns: Indices, conditions: Indices, groups: Indices) -> Indices:
    """Give new turns within each group, in which the rows of each condition are evenly spaced and keep their order.

    The i-th of a condition's n rows in a group is put at (i - 1/2) / n of the way through. The old turns break ties.
    """
    alike = pd.Series(turns).groupby([groups, conditions])
    positions = (alike.rank() - 0.5) / alike.transform("size")
    order = np.lexsort([turns, positions])  # It sorts by the last key first.
    # A row's new turn is the number of rows of its own group that come before it in that order.
    n_earlier_in_group = pd.Series(order).groupby(groups[order]).cumcount()
    new_turns = np.empty_like(turns)
    new_turns[order] = n_earlier_in_group
    return new_turns


def _with_levels(design: Design, name: str, n_levels: int, resized_names: list[str], tested: list[str]) -> Design:
    """Give the design with `n_levels` of the named factor. Each copy of a level gets new levels of those nested in it.

    `resized_names` are those of the factors that have been resized already.
    """
    factor = design.factor(name)
    n_copies, n_more = divmod(n_levels, _n_levels(factor))
    more_levels = _levels_in_turn(design, factor, resized_names, tested)[:n_more]
    more_rows = np.flatnonzero(np.isin(factor.codes, more_levels))
    n_rows = len(factor.codes)
    copied_rows = np.tile(np.arange(n_rows), n_copies)
    rows = np.concatenate([copied_rows, more_rows])
    copy_of_row = np.arange(len(rows)) // n_rows  # The further rows count as one more copy, which is incomplete.

    codes_by_factor = []
    for other in design.predictors.groupings:
        codes = other.codes[rows]
        if factor.contains(other):  # The factor also contains itself.
            codes = codes + copy_of_row * _n_levels(other)
        codes_by_factor.append(codes)
    return _of_rows(design, rows, codes_by_factor)


def _levels_in_turn(design: Design, factor: Grouping, resized_names: list[str], tested: list[str]) -> Indices:
    """List the factor's levels in the order in which they are taken.

    If it is nested in a factor that has been resized already, they are taken from each level of that one in turn. Of
    several such factors, the last counts.
    """
    predictors = design.predictors
    first_rows = _first_rows(factor)
    outer_levels = np.zeros(len(first_rows), np.intp)
    for name in resized_names:
        outer = design.factor(name)
        if outer.contains(factor):
            outer_levels = outer.codes[first_rows]
    by_level = _by_level(predictors.fixed, factor)
    cluster_columns = by_level.values[:, by_level.is_constant]
    is_tested = np.isin(predictors.fixed_names, tested)
    turns = _turns(cluster_columns, is_tested[by_level.is_constant], groups=outer_levels)
    return np.argsort(turns, kind="stable")


def _with_cluster_size(design: Design, cluster_size: int, tested: list[str]) -> Design:
    """Give the design with this many rows in each of the innermost clusters."""
    predictors = design.predictors
    factor = _innermost(design)
    old_sizes = np.bincount(factor.codes)
    old_size_by_row = old_sizes[factor.codes]
    n_copies, n_more = np.divmod(cluster_size, old_size_by_row)
    is_tested = np.isin(predictors.fixed_names, tested)
    turns = _turns(predictors.fixed, is_tested, groups=factor.codes)
    times_taken = np.where(turns < n_more, n_copies + 1, n_copies)
    rows = np.repeat(np.arange(len(turns)), times_taken)
    return _of_rows(design, rows, [grouping.codes[rows] for grouping in predictors.groupings])


def _of_rows(design: Design, rows: Indices, codes_by_factor: list[Indices]) -> Design:
    """Make a design of these rows, which may repeat. For each factor, new rows with the same code share a level."""
    predictors = design.predictors.take(rows)
    groupings = []
    for grouping, codes in zip(predictors.groupings, codes_by_factor, strict=True):
        renumbered, distinct_codes = pd.factorize(codes)
        labels = pd.RangeIndex(len(distinct_codes))
        groupings.append(Grouping(grouping.name, renumbered, labels, grouping.terms))

    old = design.response
    response = Response(
        values=old.values[rows],
        name=old.name,
        index=predictors.index,
        weights=old.weights[rows],
        trials=None if old.trials is None else old.trials[rows],
        levels=old.levels,
    )
    data = pd.DataFrame({response.name: response.values})
    return Design(data, response, replace(predictors, groupings=groupings))
