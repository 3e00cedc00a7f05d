"""The verb of `fp_power`, which simulates how often a study would reject a term.

A *verb* is a function that R calls by name. R's named lists arrive as `Description`s, and `scalar` takes a single value
out of its array or list.
"""

from typing import Any, NamedTuple

import fingerprint_rs as fr
from fingerprint_rs.foreign.basics import Array, fit_progress
from fingerprint_rs.foreign.results import power_account

from .._shared.any_fit import adopt_any
from .._shared.calls import Description, scalar
from .._shared.designs import numbered_for_r
from .arguments import read_options, read_responses


class _Study(NamedTuple):
    """What R sends for a study of power. Most are the arguments of `fingerprint_rs.power`."""

    model: Description
    """The fit from which the study is planned."""
    term: list[str]
    settings: Description
    """The options of the run, such as the number of simulations and the seed."""
    params: Description | None
    """Any true values that differ from the fit's estimates, by name."""
    clusters: Any
    cluster_size: Any
    test: list[str]
    alpha: Array
    responses: Array | None
    """Any simulations of the user's own, as a matrix with a column for each."""
    n_response_rows: Array
    """The number of rows in the matrix of the user's own simulations."""


def power(**arguments: Any) -> dict[str, Any]:
    """Run `fingerprint_rs.power` on a fit, and return the list from which R makes its result (power.R).

    R names the fields of `_Study`.
    """
    study = _Study(**arguments)
    options = read_options(study.settings)
    with fit_progress(options.progress):
        fitted = adopt_any(numbered_for_r(study.model)).model
    optional: dict[str, Any] = {}
    if study.params:
        optional["params"] = {name: _one_or_many(values) for name, values in study.params.items()}
    if study.responses is not None:
        n_rows = int(scalar(study.n_response_rows))
        optional["responses"] = read_responses(fitted, study.responses, n_rows)
    result = fr.power(
        fitted,
        study.term,
        options.n_resamples,
        clusters=study.clusters,
        cluster_size=study.cluster_size,
        test=scalar(study.test),
        alpha=scalar(study.alpha),
        method=options.method,
        rng=options.rng,
        n_jobs=options.n_jobs,
        progress=options.progress,
        **optional,
    )

    sizes = result.table.index.to_frame()  # It has a row for each size of study that was tried.
    return {
        "factors": list(sizes),
        "axes": list(result.axes),
        "sizes": [column for _, column in sizes.items()],
        "columns": list(result.table),
        "table": dict(result.table.items()),
        "names": list(result.params.index),
        "params": result.params,
        "rejected": result.rejected,
        "refitted": result.refitted,
        "seed": result.seed,
        "account": power_account(result),
    }


def _one_or_many(values: Array) -> Any:
    """Read a parameter's true values. Several are each to be tried, but one alone is a plain number."""
    return scalar(values) if len(values) == 1 else values
