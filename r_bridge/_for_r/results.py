"""The verbs by which R asks about a result that it has had already. Each returns None if Python can no longer tell.

R names the result by its `token` (see `held`). `saved` fetches the text from which it can be restored, if R has that.
A `request` has the options of an interval, such as its level. A *verb* is a function that R calls by name. Even one
value from R arrives in an array or a list, from which `scalar` takes it.
"""

from typing import Any

import pandas as pd

from fingerprint_rs.foreign.basics import Array
from fingerprint_rs.foreign.results import exact_replicates, influence_on, read_null, width_of_sum

from .._shared.calls import Description, RFunction, scalar
from . import held


def intervals(token: list[str], request: Description, saved: RFunction | None = None) -> dict[str, Any] | None:
    """Give the columns of the table of intervals."""
    report = held.find_report(scalar(token), saved)
    if report is None:
        return None
    checked_request = report.request(**_scalars(request))
    return {"term": report.replicates.names(checked_request.scale), **report.columns(checked_request)}


def pvalues(
    token: list[str], request: Description, null: Array | Description, saved: RFunction | None = None
) -> dict[str, Any] | None:
    """Give each parameter's p-value. `null` is one value for them all, or has values by name."""
    report = held.find_report(scalar(token), saved)
    if report is None:
        return None
    checked_request = report.request(**_scalars(request))
    names = report.replicates.names(checked_request.scale)
    null_values = _scalars(null) if isinstance(null, dict) else scalar(null)
    return {"term": names, "p_value": report.pvalues(checked_request, read_null(null_values, names))}


def _scalars(named_list: Description) -> dict[str, Any]:
    """Read a named list from R that has one value under each name."""
    return {name: scalar(value) for name, value in named_list.items()}


def width(token: list[str], names: list[str], weights: Array, saved: RFunction | None = None) -> float | None:
    """Give the width of the default interval for a weighted sum of the parameters with these `names`."""
    report = held.find_report(scalar(token), saved)
    if report is None:
        return None
    return width_of_sum(report, pd.Series(weights, names))


def influence(token: list[str], name: list[str]) -> Array | None:
    """Give each unit's influence on one parameter. That needs the model, and resamples that draw units."""
    replicates = held.refittable(scalar(token))
    if replicates is None:
        return None
    return influence_on(replicates, scalar(name))


def exact(token: list[str]) -> dict[str, Any] | None:
    """Give every replicate, with none predicted and with a large number for any infinity. That needs the model."""
    replicates = held.refittable(scalar(token))
    if replicates is None:
        return None
    values = exact_replicates(replicates)
    return {"names": replicates.names("variance"), "t": values}
