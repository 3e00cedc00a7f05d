"""The results that Python holds for R, which knows each by a *token*.

R keeps a result as a plain list, and asks Python for whatever that lacks. Only the last few are held with their models.
Any other is restored from the text that R was given with it, as if from a file.
"""

import base64
import secrets

from fingerprint_rs.foreign.basics import Model
from fingerprint_rs.foreign.results import RefittableReplicates, Report, from_bytes, to_bytes

from .._shared.calls import RFunction, scalar

_MOST_HELD = 8  # Each store holds this many results. R holds its own side of as many models (recent-models.R).
_TOKEN_BYTES = 8  # A token has this many random bytes, so that it matches none that another R session has saved.
# A *report* is all that lies behind a result. These two stores have reports by token, from the oldest to the newest.
_with_models: dict[str, Report] = {}
_restored: dict[str, Report] = {}


def hold(report: Report) -> str:
    """Hold a new result with its model, and return its token."""
    token = secrets.token_hex(_TOKEN_BYTES)
    _add(_with_models, token, report)
    return token


def _add(reports: dict[str, Report], token: str, report: Report) -> None:
    """Add a report to one of the two stores, and drop the oldest if there are then too many."""
    reports[token] = report
    while len(reports) > _MOST_HELD:
        oldest_token = next(iter(reports))
        del reports[oldest_token]


def as_text(report: Report) -> str | None:
    """Give the text from which a result can be restored. It is None if R can find its intervals from the replicates."""
    if report.interval == "percentile":
        return None
    return base64.b64encode(to_bytes(report)).decode()


def find_report(token: str, fetch_text: RFunction | None) -> Report | None:
    """Return a result with its model if that is held, and otherwise restore it. It is None if R has no text for it.

    The text is long and seldom needed, so R sends a function that fetches it.
    """
    if token in _with_models:
        return _with_models[token]
    if fetch_text is None:
        return None
    if token not in _restored:
        packed = base64.b64decode(scalar(fetch_text()))
        _add(_restored, token, from_bytes(packed))
    return _restored[token]


def refittable(token: str) -> RefittableReplicates | None:
    """Return a result's replicates if they still have their model, and otherwise None."""
    report = _with_models.get(token)
    if report is not None and isinstance(report.replicates, RefittableReplicates):
        return report.replicates
    return None


def require_refittable(token: str) -> RefittableReplicates:
    """Return a result's replicates, or raise an error if they no longer have their model."""
    replicates = refittable(token)
    if replicates is None:
        raise ValueError("This result no longer has its model. Bootstrap again.")
    return replicates


def model_of(token: str) -> Model:
    """Return the model of a result, or raise an error if that is no longer held."""
    model = require_refittable(token).model
    assert model is not None  # Every result that R holds is the bootstrap of a model.
    return model
