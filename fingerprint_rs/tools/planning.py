"""A planned study's true parameters, and the coefficients to test."""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, choice, limits, suggestion
from ..models.planning_capabilities import PlansStudies


def tested_names(model: PlansStudies, term: Any) -> list[str]:
    """From the argument `term`."""
    labels = [term] if isinstance(term, str) else list(term) if isinstance(term, list | tuple) else []
    if not labels or not all(isinstance(label, str) for label in labels):
        raise TypeError(f"term must name a fixed effect's term or coefficient, or be a list of those, not {term!r}.")
    known = model.fixed_names
    found = []
    for label in labels:
        columns = model.design.term_columns(label) or [label]
        if not (own := [name for name in columns if name in known]):
            if columns[0] in model.design.predictors.fixed_names:
                raise ValueError(f"{label} follows from the model's other terms, so it has no coefficient to test.")
            raise ValueError(f"The model has no fixed effect {label!r}. {suggestion(label, known)}")
        found += own
    return list(dict.fromkeys(found))


def read_params(given: Any) -> tuple[list[dict[str, Any]], list[str]]:
    """Every mix of the values in the argument `params`, and the names that have a list."""
    if not isinstance(given := {} if given is None else given, Mapping | pd.Series):
        raise TypeError("params must map the names of parameters to their true values, as in {'x': 0.5}.")
    listed = [name for name, value in given.items() if np.ndim(value)]
    values = {name: np.ravel(value).tolist() if name in listed else [value] for name, value in given.items()}
    for name in listed:
        if not values[name]:
            raise ValueError(f"params has no value for {name}.")
        values[name] = list(dict.fromkeys(values[name]))
    limits.require(
        math.prod(map(len, values.values())), limits.PLANNED_SIZES, "The mixes of true values", "Give fewer."
    )
    return [dict(zip(values, mix, strict=True)) for mix in itertools.product(*values.values())], listed


def true_params(model: PlansStudies, given: dict[str, Any]) -> Array:
    """The fit's, with those that are given. A new SD leaves its correlations as they were."""
    components, truth = model.components, model.estimate.copy()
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
    model.check_truth(truth)
    return truth
