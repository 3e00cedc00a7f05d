"""What the R package calls, through reticulate. Nothing here imports rpy2.

Numbers cross as raw bytes, because reticulate 1.28 cannot convert the arrays of NumPy 2.
"""

import threading
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import fingerprint_rs as fr
from fingerprint_rs.adapters.individuals import Individuals
from fingerprint_rs.api import predicting
from fingerprint_rs.api.refitting import RefittableReplicates
from fingerprint_rs.api.result import report_of
from fingerprint_rs.api.settings import Settings
from fingerprint_rs.core import one_blas_thread
from fingerprint_rs.core.progress import fit_progress
from fingerprint_rs.engine.outcomes import status_as_text
from fingerprint_rs.engine.protocol import is_built_in
from fingerprint_rs.models.base import Model
from fingerprint_rs.models.capabilities import CodesResponses, RefitsResponses
from fingerprint_rs.models.curves import Curve
from fingerprint_rs.models.extremes_capabilities import DescribesExtremes
from fingerprint_rs.tools.anova import table_of_terms
from fingerprint_rs.tools.power import account

from . import _extremes, _models_from_r, _results
from ._any_fit import adopt_any, mixed_model
from ._calls import RError, RFunction, flat, scalar
from ._designs import described_terms
from ._fits import lme4_parameters
from ._new_rows import new_predictors
from ._r_terms import in_r_terms

PROTOCOL = 9
"""The R package checks this, since the two halves are installed apart."""

# R ends without Python's clean-up, so tqdm's own lock, a semaphore, would be reported as leaked.
tqdm.set_lock(threading.RLock())


def _to_r(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _to_r(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_to_r, value))
    return value if value is None or isinstance(value, bool | str) else bytearray(flat(value).tobytes())


def _from_r(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _from_r(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_from_r, value))
    if isinstance(value, bytes | bytearray):
        return np.frombuffer(bytes(value), np.float64).copy()
    return _Callback(value) if callable(value) else value


class _Callback(RFunction):
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def _guarded(self, args: tuple[Any, ...]) -> dict[str, Any]:
        return dict(_from_r(self.function({str(number): _to_r(each) for number, each in enumerate(args)})))

    def __reduce__(self) -> Any:
        raise TypeError("it calls back into this R session")


def call(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The value or the error, and the warnings, for R to raise as its own."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            outcome = {"value": _to_r(_VERBS[name](**_from_r(arguments)))}
        except (ValueError, TypeError, OSError, ImportError, KeyboardInterrupt) as error:
            message = " ".join([str(error) or "Interrupted.", *getattr(error, "__notes__", ())])
            outcome = {"error": message if isinstance(error, RError) else in_r_terms(message)}
    return outcome | {"warnings": list(dict.fromkeys(in_r_terms(str(each.message)) for each in caught))}


def _shared(settings: dict[str, Any]) -> dict[str, Any]:
    scheme = scalar(settings["scheme"])
    if settings.get("strata") is not None:
        scheme = fr.Stratified(settings["strata"])
    elif settings.get("block_length") is not None:
        scheme = fr.MovingBlock(scalar(settings["block_length"]))
    progress = None if settings.get("progress") is None else bool(scalar(settings["progress"]))
    plain = {name: scalar(settings.get(name)) for name in ("n_resamples", "method", "rng", "n_jobs")}
    return {**plain, "scheme": scheme, "progress": progress}


def _bootstrap(model: dict[str, Any], settings: dict[str, Any], request: dict[str, Any]) -> dict[str, Any]:
    options, counts, responses = _shared(settings), settings.get("counts"), settings.get("responses")
    with fit_progress(options["progress"]):
        adopted = None if model["kind"] in (["gev"], ["gpd"], ["mle"]) else adopt_any(model | {"first_row": 1})
        fitted, levels = (adopted.model, None) if adopted else _models_from_r.build(model)
    if adopted and adopted.engine in ("scores", "update"):
        options["n_jobs"] = None  # R has its own workers.
    if responses is not None:
        options["responses"] = _responses(fitted, responses, int(scalar(settings["n_responses"])))
    if counts is not None:
        options["counts"] = _counts(fitted, counts.reshape(-1, int(scalar(settings["n_rows"]))).T, settings)
    derived = partial(_derived, settings.get("derived"), levels) if levels or settings.get("derived") else None
    checkpoint, level = scalar(settings.get("checkpoint")), scalar(request["level"])
    options |= {"level": level, "interval": scalar(request.get("method")), "checkpoint": checkpoint}
    result = fr.bootstrap(fitted, **options, derived=derived)
    token = _results.hold(report := report_of(result))
    table, source = _results.intervals([token], request), report.replicates
    codes, statuses = pd.factorize(status_as_text(source.state.status))  # Text crosses slowly, one item at a time.
    return {
        "id": token,
        "type": report.interval,
        "table": table,
        "heading": report.heading[:-1],
        "footnotes": list(map(in_r_terms, report.footnotes(report.request()))),
        "saved": _results.as_text(report),
        "scales": {
            s: {"names": source.names(s), "t0": source.estimate(s), "t": source.values(s)} for s in ("variance", "sd")
        },
        "refitted": result.refitted,
        "status": {"labels": list(statuses), "codes": codes + 1},
        "probabilities": source.weights,
        "units": _labels(fitted),
        "seed": result.seed,
        "n_evaluations": result.n_evaluations,
        "account": [*map(in_r_terms, report.account()), *([str(adopted)] if adopted else [])],
        "engine": adopted.engine if adopted else None if model["kind"] == ["mle"] else "compiled",
    }


def _counts(model: Model, counts: Any, settings: dict[str, Any]) -> Any:
    """Resamples x units. Named columns are for the clusters with those labels, or the rows with those names."""
    names = settings.get("count_names")
    if names and model.sample.clusters is not None and not isinstance(model, Individuals):
        return pd.DataFrame(counts, columns=names)
    rows = settings["row_names"]() if names else None
    if names and rows and not set(rows).isdisjoint(names):
        places = pd.Index(names).get_indexer_for(rows)
        if places.min() < 0 or len(places) != len(rows):
            raise ValueError(
                "The columns of counts have names, but not one for each of the fit's rows. Give them the data's row "
                "names, or none."
            )
        counts = counts[:, places]
    return model.counts_by_row(counts) if isinstance(model, Individuals) else counts


def _responses(model: Model, values: Any, n_rows: int) -> Any:
    if isinstance(model, RefitsResponses) and n_rows != model.n_obs:
        raise ValueError(
            f"responses must have a row for each of the {model.n_obs:,} rows that the model kept, and a column for "
            f"each resample. It has {n_rows:,} rows."
        )
    responses = values.reshape(-1, n_rows)
    return model.as_successes(responses) if isinstance(model, CodesResponses) else responses


def _estimates(model: dict[str, Any], responses: Any) -> dict[str, Any] | None:
    """lme4's parameters for each response. None unless the model is compiled."""
    try:
        with warnings.catch_warnings(action="ignore"):  # R leaves each failure to lme4.
            fitted = mixed_model(model)
            if not is_built_in(fitted.problem) or len(fitted.fixed_names) < len(model["names"]):
                return None
            table = _responses(fitted, responses, fitted.n_obs)
            result = fr.bootstrap(fitted, responses=table, method="refit", progress=False)
    except ValueError:
        return None
    state = report_of(result).replicates.state
    failed = state.failed | ~np.isfinite(state.params).all(axis=1)
    # A fit of lme4's cannot hold an infinite coefficient, so lme4 stops where it would in bootMer.
    failed[~failed] = fitted.problem.have_escaped(state.params[~failed])
    return {
        "failed": failed,
        "values": lme4_parameters(fitted, model, np.where(failed[:, None], fitted.estimate, state.params)).T,
    }


def _refittable(token: str) -> RefittableReplicates | None:
    report = _results.held(token)
    return report.replicates if report and isinstance(report.replicates, RefittableReplicates) else None


def _exact(token: list[str]) -> Any:
    """Every replicate, with none predicted and with the stand-in for any limit. None if the result's model is gone."""
    if (source := _refittable(token[0])) is None:
        return None
    if len(source.run.pending):
        with one_blas_thread():
            source.run.refit(source.run.pending)
    values, held = source.values("variance"), source.state.params
    shown = values[:, : held.shape[1]]
    np.copyto(shown, held, where=~np.isfinite(shown) & np.isinf(shown).any(axis=1, keepdims=True))
    return {"names": source.names("variance"), "t": values}


def _labels(model: Model) -> list[str] | None:
    return None if model.sample.clusters is None else list(map(str, model.units.tolist()))


def _derived(function: RFunction | None, levels: Curve | None, params: pd.DataFrame) -> dict[str, Any]:
    columns = {} if levels is None else dict(levels(params).items())
    return columns | (function.attempt(params.to_numpy(), list(params.columns))[0] if function else {})


def _influence(token: list[str], name: list[str]) -> Any:
    source = _refittable(token[0])
    if source is None or source.plan.weights is None:
        return None
    return source.influence("variance")[:, source.names("variance").index(name[0])]


def _test(model: dict[str, Any], null: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    compare = _models_from_r.comparable if model["kind"] == ["mixed"] else _models_from_r.comparable_regressions
    return dict(vars(fr.likelihood_ratio_test(*compare(model, null), **_shared(settings))))


def _anova(
    terms: dict[str, Any], kind: Any, settings: dict[str, Any], model: Any = None, token: Any = None
) -> dict[str, Any]:
    """Of a fit's `model`, or of the result with this `token`."""
    options = _shared(settings)
    with fit_progress(options["progress"]):
        fitted = adopt_any(model | {"first_row": 1}).model if token is None else _with_model(token[0]).model
    n_jobs = options["n_jobs"] if is_built_in(fitted.problem) else None  # R has its own workers.
    chosen = Settings.of(options["method"], options["rng"], n_jobs, None, options["progress"])
    table = table_of_terms(
        fitted, described_terms(terms), options["n_resamples"], scalar(kind), options["scheme"], chosen
    )
    return {"term": list(table.index), "table": dict(table.items()), **table.attrs}


def _with_model(token: str) -> Any:
    if (source := _refittable(token)) is None:
        raise ValueError("This result no longer has its model. Bootstrap again.")
    return source


def _test_results(tokens: list[str], settings: dict[str, Any]) -> dict[str, Any]:
    large, small = (_with_model(each).model for each in tokens)
    if not isinstance(large, DescribesExtremes):
        raise ValueError("Of results, fp_lrt takes those of fp_gev and fp_gpd. For any other, give the fits.")
    return dict(vars(fr.likelihood_ratio_test(large, small, **_shared(settings))))


def _picture(token: list[str], level: Any, interval: list[str], levels: dict[str, Any] | None) -> dict[str, Any]:
    return _extremes.picture(_with_model(token[0]), scalar(level), interval[0], levels)


def _thresholds(settings: dict[str, Any], **given: Any) -> dict[str, Any]:
    return _extremes.stability(**given, **{name: each for name, each in _shared(settings).items() if name != "method"})


def _predicts(token: list[str]) -> None:
    """An error unless the result can."""
    predicting.predicting_model(_with_model(token[0]))


def _predict(token: list[str], interval: list[str], level: Any, weights: Any, new: Any = None) -> dict[str, Any]:
    source, weights = _with_model(token[0]), scalar(weights) if np.size(weights) == 1 else weights
    asked = scalar(level), interval[0], weights
    if new is None:
        return dict(predicting.predict(source, None, *asked).items())
    rows = new_predictors(predicting.predicting_model(source).design.predictors, new)
    return dict(predicting.intervals(source, rows, *asked, new.get("trials")).items())


def _power(
    model: dict[str, Any], term: list[str], settings: dict[str, Any], params: Any, clusters: Any, test: list[str],
    cluster_size: Any, alpha: Any, responses: Any, n_responses: Any,
) -> dict[str, Any]:  # fmt: skip
    options = _shared(settings)
    n_simulations, _ = options.pop("n_resamples"), options.pop("scheme")
    with fit_progress(options["progress"]):
        fitted = adopt_any(model | {"first_row": 1}).model
    options |= {"clusters": clusters, "cluster_size": cluster_size, "test": test[0], "alpha": scalar(alpha)}
    if params:
        options["params"] = {name: scalar(value) if len(value) == 1 else value for name, value in params.items()}
    if responses is not None:
        options["responses"] = _responses(fitted, responses, int(scalar(n_responses)))
    found = fr.power(fitted, term, n_simulations, **options)
    sizes = found.table.index.to_frame()
    return {
        "factors": list(sizes), "axes": list(found.axes), "sizes": [each for _, each in sizes.items()],
        "columns": list(found.table), "table": dict(found.table.items()), "names": list(found.params.index),
        "params": found.params, "rejected": found.rejected, "refitted": found.refitted, "seed": found.seed,
        "account": account(found),
    }  # fmt: skip


_VERBS: dict[str, Callable[..., Any]] = {
    "bootstrap": _bootstrap, "influence": _influence, "anova": _anova, "test": _test,
    "intervals": _results.intervals, "pvalues": _results.pvalues, "width": _results.width,
    "estimates": _estimates, "exact": _exact, "predicts": _predicts, "predict": _predict, "power": _power,
    "test_results": _test_results, "picture": _picture, "maxima": _extremes.maxima, "thresholds": _thresholds,
}  # fmt: skip
