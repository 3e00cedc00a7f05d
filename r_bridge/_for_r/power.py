"""The verb of `fp_power`, which simulates how often a study would reject a term."""

from typing import Any

import fingerprint_rs as fr
from fingerprint_rs.foreign.basics import Array, fit_progress
from fingerprint_rs.foreign.results import power_account

from .._shared.any_fit import adopt_any
from .._shared.calls import Description, scalar
from .._shared.designs import numbered_for_r
from .arguments import read_options, read_responses


def power(
    *,
    model: Description,
    term: list[str],
    settings: Description,
    params: Description | None,
    clusters: Any,
    cluster_size: Any,
    test: list[str],
    alpha: Array,
    responses: Array | None,
    n_responses: Array,
) -> dict[str, Any]:
    """Run `fingerprint_rs.power` on a fit, and return the list from which R makes its result (power.R).

    Any `responses` are the user's own simulations, as a matrix with `n_responses` rows.
    """
    options = read_options(settings)
    with fit_progress(options.progress):
        fitted = adopt_any(numbered_for_r(model)).model
    optional: dict[str, Any] = {}
    if params:
        optional["params"] = {name: _one_or_many(values) for name, values in params.items()}
    if responses is not None:
        optional["responses"] = read_responses(fitted, responses, int(scalar(n_responses)))
    result = fr.power(
        fitted,
        term,
        options.n_resamples,
        clusters=clusters,
        cluster_size=cluster_size,
        test=scalar(test),
        alpha=scalar(alpha),
        method=options.method,
        rng=options.rng,
        n_jobs=options.n_jobs,
        progress=options.progress,
        **optional,
    )

    sizes = result.table.index.to_frame()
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
