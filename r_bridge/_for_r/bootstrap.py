"""The verbs that run a bootstrap: one for the R package's own results, and one for `fp_bootMer`.

A *verb* is a function that R calls by name. R's named lists arrive as `Description`s, in which NULL is None, and even
one value is in an array or a list, from which `scalar` takes it. An *engine* is what refits the resamples. A *return
level* is the value that is exceeded once in a given period, on average. Python holds each result under a *token*, by
which R can ask about it later.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

import fingerprint_rs as fr
from fingerprint_rs.foreign.basics import Array, Model, fit_progress, is_compiled
from fingerprint_rs.foreign.extremes import Curve
from fingerprint_rs.foreign.mixed import to_lme4_parameters
from fingerprint_rs.foreign.results import Report, finite_optima, report_of, statuses

from .._shared.any_fit import adopt_any
from .._shared.calls import Description, RFunction, scalar
from .._shared.designs import numbered_for_r
from .._shared.mixed_fits import mixed_model
from .._shared.proofs import random_terms
from . import held, results
from .arguments import read_counts, read_options, read_responses
from .extremes import described_extremes_model, described_return_levels
from .likelihoods import likelihood_model
from .messages import in_r_terms

_ENGINES_THAT_REFIT_IN_R = ("scores", "update")


@dataclass(frozen=True)
class _Fitted:
    """A model that R has described, and what R's result tells of it."""

    model: Model
    engine: str | None
    """The name of the model's engine, which is None for the user's own likelihood."""
    account: str | None = None
    """The text that tells the user how another package's fit is refitted. It is None for any other model."""
    return_levels: Curve | None = None
    """The return levels that the user asked of a model of extremes, or None if there are none."""


def bootstrap(model: Description, settings: Description, request: Description) -> dict[str, Any]:
    """Fit and bootstrap a model. Return the list from which R's `new_result` makes its result (result.R).

    `settings` has the options of the run, and `request` has those of its default interval.
    """
    options = read_options(settings)
    with fit_progress(options.progress):
        fitted = _fit(model)
    if fitted.engine in _ENGINES_THAT_REFIT_IN_R:
        options = options._replace(n_jobs=None)  # R has its own workers.

    arguments = options._asdict()
    if settings.get("responses") is not None:
        n_rows = int(scalar(settings["n_response_rows"]))
        arguments["responses"] = read_responses(fitted.model, settings["responses"], n_rows)
    if settings.get("counts") is not None:
        arguments["counts"] = read_counts(fitted.model, settings)
    if settings.get("derived") is not None or fitted.return_levels is not None:
        arguments["derived"] = partial(_derived, settings.get("derived"), fitted.return_levels)
    result = fr.bootstrap(
        fitted.model,
        level=scalar(request["level"]),
        interval=scalar(request.get("method")),
        checkpoint=scalar(settings.get("checkpoint")),
        **arguments,
    )
    return _describe_result(result, fitted, request)


def _fit(described: Description) -> _Fitted:
    """Make the model of a description of any kind."""
    kind = scalar(described["kind"])
    if kind == "mle":
        return _Fitted(likelihood_model(described), engine=None)
    if kind in ("gev", "gpd"):
        model = described_extremes_model(described)
        return _Fitted(model, engine="compiled", return_levels=described_return_levels(model, described))
    adopted = adopt_any(numbered_for_r(described))
    return _Fitted(adopted.model, adopted.engine, account=str(adopted))


def _derived(function: RFunction | None, return_levels: Curve | None, params: pd.DataFrame) -> dict[str, Any]:
    """Give the named columns of any return levels, and then of the user's R function, for rows of parameters."""
    columns: dict[str, Any] = {}
    if return_levels is not None:
        columns.update(return_levels(params).items())
    if function is not None:
        returned = function.attempt(params.to_numpy(), list(params.columns))
        columns.update(returned.value)
    return columns


def _describe_result(result: fr.BootstrapResult, fitted: _Fitted, request: Description) -> dict[str, Any]:
    """Hold a result, and describe it for R."""
    report = report_of(result)
    token = held.hold(report)
    table = results.intervals([token], request)  # This comes first, since it may refit some replicates.
    status_codes, status_labels = pd.factorize(statuses(report))  # Text crosses slowly, one item at a time.
    footnotes = report.footnotes(report.request())
    return {
        "id": token,
        "type": report.interval,
        "table": table,
        "heading": report.heading.on_model,  # R has the line on the resamples among the footnotes.
        "footnotes": [in_r_terms(text) for text in footnotes],
        "saved": held.as_text(report),
        "scales": {"variance": _on_scale(report, "variance"), "sd": _on_scale(report, "sd")},
        "refitted": result.refitted,
        "status": {"labels": list(status_labels), "codes": status_codes + 1},  # R counts from 1.
        "probabilities": report.replicates.weights,
        "units": _cluster_labels(fitted.model),
        "seed": result.seed,
        "n_evaluations": result.n_evaluations,
        "account": _account(report, fitted),
        "engine": fitted.engine,
    }


def _on_scale(report: Report, scale: str) -> dict[str, Any]:
    """Give the estimate and the replicates on one scale, as "t0" and "t", which is what R's package boot calls them."""
    replicates = report.replicates
    return {"names": replicates.names(scale), "t0": replicates.estimate(scale), "t": replicates.values(scale)}


def _cluster_labels(model: Model) -> list[str] | None:
    """Give the label of each cluster that is drawn, or None if the units are not clusters."""
    if model.sample.clusters is None:
        return None
    return [str(label) for label in model.units.tolist()]


def _account(report: Report, fitted: _Fitted) -> list[str]:
    """Give the lines that tell the user how the replicates were found."""
    lines = [in_r_terms(line) for line in report.account()]
    if fitted.account is not None:
        lines.append(fitted.account)
    return lines


def lme4_estimates(model: Description, responses: Array) -> dict[str, Any] | None:
    """Refit an lme4 fit to some responses. Give a column of lme4's parameters for each, and tell which have failed.

    R leaves each failure to lme4. An infinite coefficient counts as one, since a fit of lme4's cannot hold it: lme4
    then stops where it would in bootMer. The result is None, and R leaves them all to lme4, unless the fit has a
    model that our own kernels compute, with all its fixed effects.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            ours = mixed_model(model)
            has_dropped_columns = len(ours.fixed_names) < len(model["names"])
            if has_dropped_columns or not is_compiled(ours):
                return None
            table = read_responses(ours, responses, ours.n_obs)
            result = fr.bootstrap(ours, responses=table, method="refit", progress=False)
    except ValueError:
        return None
    optima = finite_optima(ours, result)
    values = to_lme4_parameters(ours, random_terms(model), optima.params)
    return {"failed": optima.failed, "values": values.T}
