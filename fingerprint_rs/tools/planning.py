"""A planned study: a mixed model's design at other sizes, its true parameters, and the coefficients to test."""

import itertools
import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, choice, limits, suggestion, tolerances as tol, whole_number
from ..models.design import Design, Grouping
from ..models.mixed.model import MixedModel
from ..models.response import Response


def tested_names(model: MixedModel, term: Any) -> list[str]:
    """From the argument `term`."""
    labels = [term] if isinstance(term, str) else list(term) if isinstance(term, list | tuple) else []
    if not labels or not all(isinstance(label, str) for label in labels):
        raise TypeError(f"term must name a fixed effect's term or coefficient, or be a list of those, not {term!r}.")
    known, found = list(model.params.index[: len(model.scaling.fixed.kept)]), []
    for label in labels:
        columns = model.design.term_columns(label) or [label]
        if not (own := [name for name in columns if name in known]):
            if columns[0] in model.design.predictors.fixed_names:
                raise ValueError(f"{label} follows from the model's other terms, so it has no coefficient to test.")
            raise ValueError(f"The model has no fixed effect {label!r}. {suggestion(label, known)}")
        found += own
    return list(dict.fromkeys(found))


def true_params(model: MixedModel, given: Any) -> Array:
    """The fit's, with those of the argument `params`. A new SD leaves its correlations as they were."""
    if not isinstance(given := {} if given is None else given, Mapping | pd.Series):
        raise TypeError("params must map the names of parameters to their true values, as in {'x': 0.5}.")
    given, components, truth = dict(given), model.components, model.estimate.copy()
    names = list(model.params.index)
    as_sds = components.names(names, "sd")
    for name, value in given.items():
        choice("parameter", name, dict.fromkeys([*names, *as_sds]))
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(f"The true value of {name} must be a finite number, not {value!r}.")
    for name, other in zip(names, as_sds, strict=True):
        if name != other and name in given and other in given:
            raise ValueError(f"params has both {name} and {other}. Give one of them.")
    for place in components.variances:
        if min(given.get(names[place], 0), given.get(as_sds[place], 0)) < 0:
            raise ValueError(f"The true value of {names[place]}, or its SD, cannot be negative.")
        truth[place] = given.get(names[place], given[as_sds[place]] ** 2 if as_sds[place] in given else truth[place])
    for place, *pair in components.covariances:
        size = np.sqrt(np.prod(model.estimate[pair]))
        if any(as_sds[each] in given for each in (place, *pair)):
            truth[place] = given.get(as_sds[place], truth[place] / size if size else 0) * np.sqrt(np.prod(truth[pair]))
    truth = np.array([given.get(name, value) for name, value in zip(names, truth, strict=True)], dtype=np.float64)
    _check(model, truth)
    return truth


def _check(model: MixedModel, truth: Array) -> None:
    layout, names = model.layout, model.params.index
    logged = np.argsort(layout.user_order)[layout.logged].tolist()
    for place in [*logged, *[len(truth) - 1] * layout.has_sigma]:
        if truth[place] <= 0:
            raise ValueError(f"The true value of {names[place]} must be above 0.")
    if model.design.response.levels and (np.diff(truth[-len(layout.others) :]) <= 0).any():
        raise ValueError(f"The true thresholds must rise: {', '.join(layout.others)}.")
    state = layout.states(truth[None])
    if (layout.least_eigenvalues(state) < -tol.RANK * np.abs(state[:, layout.psi]).max(initial=0)).any():
        raise ValueError(
            "No random effects have these variances and covariances: a correlation would lie beyond 1 or -1, or some "
            "contradict others. Give the covariances too, or give sd_ and cor_ in their place."
        )


def read_sizes(design: Design, clusters: Any) -> list[dict[str, int]]:
    """Every mix of the numbers in the argument `clusters`."""
    if not isinstance(clusters := {} if clusters is None else clusters, Mapping):
        raise TypeError("clusters must map a grouping factor to its numbers of levels, as in {'subject': [20, 40]}.")
    counts = {}
    for name, given in clusters.items():
        own = [whole_number(f"The number of levels of {name}", n, 2) for n in np.ravel(given).tolist()]
        if not own:
            raise ValueError(f"clusters has no number of levels for {name}.")
        counts[design.factor(name).name] = list(dict.fromkeys(own))
    limits.require(math.prod(map(len, counts.values())), limits.PLANNED_SIZES, "The number of sizes", "Ask for fewer.")
    rows, advice = _most_rows(design, {name: max(own) for name, own in counts.items()}), "Ask for fewer clusters."
    width = sum(x.shape[1] for x, _ in design.predictors.matrices)
    limits.require(rows, limits.PLANNED_ROWS, "The rows of the largest study", advice)
    limits.require(rows * width, limits.CELLS, "Its rows x columns", advice)
    return [dict(zip(counts, mix, strict=True)) for mix in itertools.product(*counts.values())]


def _most_rows(design: Design, sizes: dict[str, int]) -> float:
    """About how many there are on the way to these sizes. Copies of a factor's levels copy those nested in them."""
    factors, gains, most = sorted(map(design.factor, sizes), key=lambda each: len(each.labels)), list[float](), 1.0
    for each in factors:
        copied = math.prod(gain for gain, outer in zip(gains, factors, strict=False) if outer.contains(each))
        gains.append(sizes[each.name] / len(each.labels) / copied)
        most = max(most, math.prod(gains))
    return most * len(design.data)


def resized(design: Design, sizes: dict[str, int]) -> Design:
    """The factors keep their order. An outer one is resized first, so that an inner one's number is its total."""
    names = sorted(sizes, key=lambda name: len(design.factor(name).labels))
    for place, name in enumerate(names):
        design = _repeated(design, name, sizes[name], names[:place])
    for name in names:
        if (left := len(design.factor(name).labels)) != sizes[name]:
            raise ValueError(f"The other factors' numbers leave {left} levels of {name}, and not {sizes[name]}.")
    return design


def _repeated(design: Design, name: str, n_levels: int, settled: list[str]) -> Design:
    """Level j has the rows of level j modulo their number. It gets new levels of the factors nested in it.

    If it is nested in a factor whose number is `settled`, its levels are taken from each of those in turn.
    """
    old, factor, response = design.predictors, design.factor(name), design.response
    n_copies, n_more = divmod(n_levels, len(factor.labels))
    turns = np.arange(len(factor.labels))
    for outer in (each for each in map(design.factor, settled) if each.contains(factor)):
        homes = pd.Series(outer.codes[np.unique(factor.codes, return_index=True)[1]])
        turns = homes.groupby(homes).cumcount().to_numpy()
    more = np.flatnonzero(np.isin(factor.codes, np.argsort(turns, kind="stable")[:n_more]))
    whole = np.arange(len(factor.codes))
    rows = np.concatenate([np.tile(whole, n_copies), more])
    copies, predictors, groupings = np.arange(len(rows)) // len(whole), old.take(rows), []
    for each, taken in zip(old.groupings, predictors.groupings, strict=True):
        codes, labels = pd.factorize(taken.codes + copies * len(each.labels) * factor.contains(each))
        groupings.append(Grouping(each.name, codes, pd.RangeIndex(len(labels)), taken.blocks))
    index, predictors = predictors.index, replace(predictors, groupings=groupings)
    trials = None if response.trials is None else response.trials[rows]
    response = Response(response.values[rows], response.name, index, response.weights[rows], trials, response.levels)
    return Design(pd.DataFrame({response.name: response.values}), response, predictors)
