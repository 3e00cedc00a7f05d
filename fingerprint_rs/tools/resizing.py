"""A mixed model's design with other numbers of clusters, or of rows in each, and with the same shares of its arms."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices, Mask, limits, whole_number
from ..models.conditioning import orthogonalise
from ..models.design import Design, Grouping
from ..models.response import Response

CLUSTER_SIZE = "cluster_size"
"""In a size, the rows of each of the innermost clusters. Every other name is a factor's, for its number of levels."""
_MOST_ARMS = 12  # A column with more values is a covariate, and no condition of the design.


def read_sizes(design: Design, clusters: Any, cluster_size: Any) -> list[dict[str, int]]:
    """Every mix of the numbers in the arguments `clusters` and `cluster_size`."""
    if not isinstance(clusters := {} if clusters is None else clusters, Mapping):
        raise TypeError("clusters must map a grouping factor to its numbers of levels, as in {'subject': [20, 40]}.")
    counts = {}
    for name, given in clusters.items():
        if not (own := _numbers(f"The number of levels of {name}", given, 2)):
            raise ValueError(f"clusters has no number of levels for {name}.")
        counts[design.factor(name).name] = own
    rows = _most_rows(design, {name: max(own) for name, own in counts.items()})
    if cluster_size is not None:
        if CLUSTER_SIZE in counts or not (own := _numbers("cluster_size", cluster_size, 1)):
            raise ValueError("cluster_size must be a number of rows or a list of those, and no factor's name.")
        counts[CLUSTER_SIZE] = own
        rows *= max(max(own) * len(_innermost(design).labels) / len(design.data), 1)
    limits.require(math.prod(map(len, counts.values())), limits.PLANNED_SIZES, "The number of sizes", "Ask for fewer.")
    width, advice = sum(x.shape[1] for x, _ in design.predictors.matrices), "Ask for fewer clusters, or smaller ones."
    limits.require(rows, limits.PLANNED_ROWS, "The rows of the largest study", advice)
    limits.require(rows * width, limits.CELLS, "Its rows x columns", advice)
    return [dict(zip(counts, mix, strict=True)) for mix in itertools.product(*counts.values())]


def _numbers(what: str, given: Any, least: int) -> list[int]:
    return list(dict.fromkeys(whole_number(what, n, least) for n in np.ravel(given).tolist()))


def _innermost(design: Design) -> Grouping:
    groupings = design.predictors.groupings
    inner = [each for each in groupings if all(other.contains(each) for other in groupings)]
    if not inner:
        raise ValueError(
            "cluster_size needs one factor that is nested in all the others. Size crossed ones by clusters."
        )
    return inner[0]


def _most_rows(design: Design, sizes: dict[str, int]) -> float:
    """About how many there are on the way to these sizes. Copies of a factor's levels copy those nested in them."""
    factors, gains, most = sorted(map(design.factor, sizes), key=lambda each: len(each.labels)), list[float](), 1.0
    for each in factors:
        copied = math.prod(gain for gain, outer in zip(gains, factors, strict=False) if outer.contains(each))
        gains.append(sizes[each.name] / len(each.labels) / copied)
        most = max(most, math.prod(gains))
    return most * len(design.data)


def resized(design: Design, sizes: dict[str, int], tested: list[str]) -> Design:
    """The factors keep their order. An outer one is resized first, so that an inner one's number is its total."""
    names = sorted(
        sizes.keys() - {CLUSTER_SIZE}, key=lambda name: (len(design.factor(name).labels), list(sizes).index(name))
    )
    for place, name in enumerate(names):
        design = _repeated(design, name, sizes[name], names[:place], tested)
    for name in names:
        if (left := len(design.factor(name).labels)) != sizes[name]:
            raise ValueError(f"The other factors' numbers leave {left} levels of {name}, and not {sizes[name]}.")
    return _with_cluster_size(design, sizes[CLUSTER_SIZE], tested) if CLUSTER_SIZE in sizes else design


def arms(design: Design, tested: list[str]) -> dict[str, int]:
    """The clusters of each arm, for the outermost factor within whose levels the tested columns are constant."""
    predictors = design.predictors
    x = predictors.fixed[:, [predictors.fixed_names.index(name) for name in tested]]
    for factor in sorted(predictors.groupings, key=lambda each: len(each.labels)):
        by_level, constant = _by_level(x, factor)
        if constant.all():
            values, counts = np.unique(by_level, axis=0, return_counts=True)
            labels = (
                ", ".join(f"{name}={value:.3g}" for name, value in zip(tested, row, strict=True)) for row in values
            )
            if 1 < len(values) <= _MOST_ARMS:
                return {f"{factor.name} with {label}": int(count) for label, count in zip(labels, counts, strict=True)}
    return {}


def require_spare_clusters(design: Design, tested: list[str]) -> None:
    """A term that goes to whole clusters is tested against how they vary within its arms."""
    predictors = design.predictors
    for factor in predictors.groupings:
        by_level, constant = _by_level(predictors.fixed, factor)
        is_between = constant[np.isin(predictors.fixed_names, tested)].all()
        if is_between and len(orthogonalise(by_level[:, constant]).kept) == len(factor.labels):
            raise ValueError(
                f"Each arm has a single level of {factor.name}, so no test can tell {tested[0]} from how the levels "
                "vary. Ask for more clusters."
            )


def _first_rows(factor: Grouping) -> Indices:
    return np.unique(factor.codes, return_index=True)[1]


def _by_level(x: Array, factor: Grouping) -> tuple[Array, Mask]:
    """Each level's first row of `x`, and which columns are constant within every level."""
    firsts = x[_first_rows(factor)]
    return firsts, np.asarray((firsts[factor.codes] == x).all(axis=0))


def _conditions(x: Array) -> Indices:
    """A code for each mix of the values of those columns that have few."""
    few = [column for column in x.T if len(np.unique(column)) <= _MOST_ARMS]
    return np.unique(np.column_stack([np.zeros(len(x)), *few]), axis=0, return_inverse=True)[1].ravel()


def _turns(x: Array, is_tested: np.ndarray, homes: Indices) -> Indices:
    """An order for the rows of `x` in each of the `homes`, any beginning of which has the conditions in their shares.

    The tested columns' conditions come first in that. Rows that are alike keep their order.
    """
    turns = np.arange(len(x))
    for conditions in _conditions(x), _conditions(x[:, is_tested]):
        alike = pd.Series(turns).groupby([homes, conditions])
        shares = (alike.rank() - 0.5) / alike.transform("size")
        order = np.lexsort([turns, shares])
        turns[order] = pd.Series(order).groupby(homes[order]).cumcount()
    return turns


def _repeated(design: Design, name: str, n_levels: int, settled: list[str], tested: list[str]) -> Design:
    """The factor's levels are copied, and then some once more. A copy gets new levels of the factors nested in it.

    If it is nested in a factor whose number is `settled`, its levels are taken from each of those in turn.
    """
    old, factor = design.predictors, design.factor(name)
    n_copies, n_more = divmod(n_levels, len(factor.labels))
    first = _first_rows(factor)
    homes = np.zeros(len(first), np.intp)
    for outer in (each for each in map(design.factor, settled) if each.contains(factor)):
        homes = outer.codes[first]
    by_level, constant = _by_level(old.fixed, factor)
    turns = _turns(by_level[:, constant], np.isin(old.fixed_names, tested)[constant], homes)
    more = np.flatnonzero(np.isin(factor.codes, np.argsort(turns, kind="stable")[:n_more]))
    whole = np.arange(len(factor.codes))
    rows = np.concatenate([np.tile(whole, n_copies), more])
    copies = np.arange(len(rows)) // len(whole)
    return _of_rows(design, rows, [copies * len(each.labels) * factor.contains(each) for each in old.groupings])


def _with_cluster_size(design: Design, size: int, tested: list[str]) -> Design:
    """Each cluster's rows are copied, and then some once more."""
    old, factor = design.predictors, _innermost(design)
    n_copies, n_more = np.divmod(size, np.bincount(factor.codes)[factor.codes])
    turns = _turns(old.fixed, np.isin(old.fixed_names, tested), factor.codes)
    rows = np.repeat(np.arange(len(turns)), n_copies + (turns < n_more))
    return _of_rows(design, rows, [0 for _ in old.groupings])


def _of_rows(design: Design, rows: Indices, shifts: list[Any]) -> Design:
    """Each factor's `shifts` are added to the codes of those rows, to make new levels."""
    predictors, response, groupings = design.predictors.take(rows), design.response, []
    for taken, shift in zip(predictors.groupings, shifts, strict=True):
        codes, labels = pd.factorize(taken.codes + shift)
        groupings.append(Grouping(taken.name, codes, pd.RangeIndex(len(labels)), taken.blocks))
    index, predictors = predictors.index, replace(predictors, groupings=groupings)
    trials = None if response.trials is None else response.trials[rows]
    response = Response(response.values[rows], response.name, index, response.weights[rows], trials, response.levels)
    return Design(pd.DataFrame({response.name: response.values}), response, predictors)
