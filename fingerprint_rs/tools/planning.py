"""Reading the arguments of `power` that give a planned study's true parameters, and the coefficients to test.

A *mix* gives one value to each parameter that the user named. A *truth* is a whole vector of the model's parameters,
from which responses are simulated. The model holds variances and covariances, but a user may give SDs and correlations,
under their own names. `sd_names` has that name for each parameter, or its usual one if it is neither a variance nor a
covariance. A *place* is a position among the parameters.
"""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, choice, limits, suggestion
from ..models.planning_capabilities import PlansStudies


class GivenParams(NamedTuple):
    """The argument `params=`, after it has been read."""

    mixes: list[dict[str, Any]]
    """Every mix of the values that were given."""
    listed_names: list[str]
    """The names of the parameters that were given a list of values."""


def tested_names(model: PlansStudies, term: Any) -> list[str]:
    """Give the names of the coefficients that the argument `term` asks to test, each once."""
    labels = list(term) if isinstance(term, list | tuple) else [term]
    if not labels or not all(isinstance(label, str) for label in labels):
        raise TypeError(f"term must name a fixed effect's term or coefficient, or be a list of those, not {term!r}.")
    names = []
    for label in labels:
        names += _coefficients_of(model, label)
    return list(dict.fromkeys(names))


def _coefficients_of(model: PlansStudies, label: str) -> list[str]:
    """Give the names of a term's coefficients, or the label itself if it names a coefficient and no term."""
    columns = model.design.term_columns(label)
    if not columns:
        columns = [label]
    known = model.fixed_names
    coefficients = [name for name in columns if name in known]
    if coefficients:
        return coefficients
    is_in_design = columns[0] in model.design.predictors.fixed_names
    if is_in_design:  # The fit dropped the columns.
        raise ValueError(
            f"{label} follows from the model's other terms, so it has no coefficient to test. Test one of those."
        )
    raise ValueError(f"The model has no fixed effect {label!r}. {suggestion(label, known)}")


def read_params(params: Any) -> GivenParams:
    """Give every mix of the values in the argument `params=`, and the names that were given a list of values."""
    if params is None:
        params = {}
    if not isinstance(params, Mapping | pd.Series):
        raise TypeError("params must map the names of parameters to their true values, as in {'x': 0.5}.")
    listed_names = []
    values_by_name = {}
    for name, value in params.items():
        if np.ndim(value) == 0:
            values_by_name[name] = [value]
            continue
        distinct_values = list(dict.fromkeys(np.ravel(value).tolist()))
        if not distinct_values:
            raise ValueError(f"params has no value for {name}. Give at least one, or leave the name out.")
        listed_names.append(name)
        values_by_name[name] = distinct_values
    n_mixes = math.prod(len(values) for values in values_by_name.values())
    limits.require(n_mixes, limits.PLANNED_SIZES, "The mixes of true values", "Give fewer.")
    return GivenParams(every_mix(values_by_name), listed_names)


def every_mix(values_by_name: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """List every way to choose one value for each name. With no names there is one way, which is empty."""
    choices = itertools.product(*values_by_name.values())
    return [dict(zip(values_by_name, chosen, strict=True)) for chosen in choices]


def true_params(model: PlansStudies, mix: dict[str, Any]) -> Array:
    """Give the truth that has the values of this mix, and the model's estimate for every other parameter.

    A new SD leaves its correlations as they were. A new variance leaves its covariances as they were.
    """
    names = list(model.params.index)
    sd_names = model.components.names(names, "sd")
    _check_mix(mix, names, sd_names)
    truth = model.estimate.copy()

    for place in model.components.variances:
        variance_name = names[place]
        sd_name = sd_names[place]
        given_values = [mix[name] for name in (variance_name, sd_name) if name in mix]
        if any(value < 0 for value in given_values):
            raise ValueError(f"The true value of {variance_name}, or its SD, cannot be negative. Give 0 or more.")
        if variance_name in mix:
            truth[place] = mix[variance_name]
        elif sd_name in mix:
            truth[place] = mix[sd_name] ** 2

    for places in model.components.covariances:  # Each holds the places of a covariance and of its two variances.
        variances = [places.row_variance, places.column_variance]
        correlation_name = sd_names[places.covariance]
        if correlation_name in mix:
            correlation = mix[correlation_name]
        elif any(sd_names[place] in mix for place in variances):
            correlation = _correlation(model.estimate[places.covariance], model.estimate[variances])
        else:
            continue  # Neither the correlation nor either SD is given.
        truth[places.covariance] = correlation * np.sqrt(np.prod(truth[variances]))

    # Any value that is given under the model's own name, such as a coefficient or a covariance, is taken as it is.
    for place, name in enumerate(names):
        if name in mix:
            truth[place] = mix[name]
    model.check_truth(truth)
    return truth


def _correlation(covariance: float, variances: Array) -> float:
    """Give the correlation of two random effects. One that does not vary is uncorrelated with the other."""
    sd_product = np.sqrt(np.prod(variances))
    if sd_product == 0:
        return 0.0
    return float(covariance / sd_product)


def _check_mix(mix: dict[str, Any], names: list[str], sd_names: list[str]) -> None:
    """Raise ValueError unless the mix has finite values for known parameters, each under only one of its two names."""
    known = dict.fromkeys([*names, *sd_names])
    for name, value in mix.items():
        choice("parameter", name, known)
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(
                f"The true value of {name} must be a finite number, not {value!r}. Leave it out to use its estimate."
            )
    for name, sd_name in zip(names, sd_names, strict=True):
        if name != sd_name and name in mix and sd_name in mix:
            raise ValueError(f"params has both {name} and {sd_name}. Give one of them.")
