"""The results that R holds. It keeps each as a plain list, and asks here for whatever that lacks.

The last few keep their models. Any other is restored from the text that R was given with it, as if from a file.
"""

import base64
import io
import secrets
from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.api import saving
from fingerprint_rs.inference.bands import band
from fingerprint_rs.inference.pvalues import read_null
from fingerprint_rs.inference.report import Report
from fingerprint_rs.models.curves import Curve, linear_predictor

from ._calls import scalar

_KEPT = 8
_with_models: dict[str, Report] = {}
_restored: dict[str, Report] = {}


def _keep(reports: dict[str, Report], token: str, report: Report) -> None:
    reports[token] = report
    for stale in list(reports)[:-_KEPT]:
        del reports[stale]


def hold(report: Report) -> str:
    """Keep a new result with its model. R knows it by the token."""
    _keep(_with_models, token := secrets.token_hex(8), report)
    return token


def held(token: str) -> Report | None:
    """The result, if it still has its model."""
    return _with_models.get(token)


def as_text(report: Report) -> str | None:
    """None if R can find the default interval from the replicates alone."""
    if report.interval == "percentile":
        return None
    arrays = saving.packed(report)
    arrays.pop("predicted", None)
    np.savez(file := io.BytesIO(), **arrays)
    return base64.b64encode(file.getvalue()).decode()


def _report(token: list[str], saved: Any) -> Report | None:
    """`saved` calls back for the text, since that is long and seldom needed."""
    if (report := held(token[0])) is not None or saved is None:
        return report
    if token[0] not in _restored:
        _keep(_restored, token[0], saving.read_from(io.BytesIO(base64.b64decode(saved()[0])), "This result"))
    return _restored[token[0]]


def intervals(token: list[str], request: dict[str, Any], saved: Any = None) -> dict[str, Any] | None:
    """None if the result is gone."""
    if (report := _report(token, saved)) is None:
        return None
    asked = report.request(**{name: scalar(value) for name, value in request.items()})
    return {"term": report.replicates.names(asked.scale), **report.columns(asked)}


def pvalues(token: list[str], request: dict[str, Any], null: Any, saved: Any = None) -> dict[str, Any] | None:
    """`null` is one number, or has them by name. None if the result is gone."""
    if (report := _report(token, saved)) is None:
        return None
    asked = report.request(**{name: scalar(value) for name, value in request.items()})
    names = report.replicates.names(asked.scale)
    null = {name: scalar(value) for name, value in null.items()} if isinstance(null, dict) else scalar(null)
    return {"term": names, "p_value": report.pvalues(asked, read_null(null, names))}


def width(token: list[str], names: list[str], weights: Any, saved: Any = None) -> float | None:
    """Of the default interval of a weighted sum of some parameters. None if the result is gone."""
    if (report := _report(token, saved)) is None:
        return None
    source = report.replicates
    design = pd.Series(weights, names).reindex(source.param_names, fill_value=0.0).to_numpy()[None]
    estimate = pd.Series(source.held()[1], source.param_names)
    curve = Curve(pd.DataFrame(index=["sum"]), lambda params: linear_predictor(params, design), estimate)
    ends = band(source, curve, report.level, report.interval, simultaneous=False).iloc[0]
    return float(ends["upper"] - ends["lower"])
