"""The direction in which R calls Python, through reticulate. Nothing here may load rpy2.

The R package imports this module by its name (fingerprintr/R/python.R), checks `PROTOCOL`, and then uses only `call`.
Releases of the R package that are already installed do the same, so those names must stay. A *verb* is a function that
R calls by name. Its arguments are R's values, as `_shared/calls.py` describes them, and have the names that R gives.
"""

import threading
import warnings
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

from .._shared.calls import RError
from . import bootstrap, comparisons, extremes, power, predictions, results
from .crossing import from_r, to_r
from .messages import in_r_terms

PROTOCOL = 11
"""The version of what the two sides exchange. The R package checks it, since they are installed apart."""

_VERBS: dict[str, Callable[..., Any]] = {
    "bootstrap": bootstrap.bootstrap,
    "estimates": bootstrap.lme4_estimates,
    "intervals": results.intervals,
    "pvalues": results.pvalues,
    "width": results.width,
    "influence": results.influence,
    "exact": results.exact,
    "predicts": predictions.require_predictions,
    "predict": predictions.predict,
    "anova": comparisons.anova,
    "test": comparisons.compare_fits,
    "test_results": comparisons.compare_results,
    "power": power.power,
    "picture": extremes.picture,
    "maxima": extremes.maxima,
    "thresholds": extremes.threshold_stability,
}

# R ends without Python's clean-up, so tqdm's own lock, a semaphore, would be reported as leaked.
tqdm.set_lock(threading.RLock())


def call(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """Run a verb. Return its "value" or its "error", and its distinct "warnings", for R to raise as its own."""
    outcome: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            verb = _VERBS[name]
            value = verb(**from_r(arguments))
            outcome["value"] = to_r(value)
        except (ValueError, TypeError, OSError, ImportError, KeyboardInterrupt) as error:
            outcome["error"] = _message_for_r(error)
    distinct_messages = []
    for warning in caught:
        message = in_r_terms(str(warning.message))
        if message not in distinct_messages:
            distinct_messages.append(message)
    outcome["warnings"] = distinct_messages
    return outcome


def _message_for_r(error: BaseException) -> str:
    """Give an error's message with any notes, in R's terms. An interrupt has no message of its own."""
    notes = getattr(error, "__notes__", ())
    text = str(error)
    if not text:
        text = "Interrupted."
    message = " ".join([text, *notes])
    if isinstance(error, RError):  # R wrote the message, so it is in R's terms already.
        return message
    return in_r_terms(message)
