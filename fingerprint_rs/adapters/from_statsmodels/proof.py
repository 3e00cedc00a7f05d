"""The proof that a statsmodels fit maximised the same sum over rows as the model that stands for it here.

*Their* means statsmodels' and *our* means this package's. A *result* is what their model's `fit()` returns. The two
log-likelihoods are compared at their estimate and at some points near it, and `adoption.adopt` gives the verdict.
Their *plain* fitter is the model's `fit()`, with no penalty or constraint.
"""

import warnings
from typing import Any

import numpy as np

from ...core import Array, quietly, tolerances as tol
from ...models.likelihood.model import LikelihoodModel
from ..adoption import Evidence, adopt, is_at_optimum
from .classes import is_glm, is_least_squares
from .naming import known_cause
from .rows import with_rows

# A parameter is moved by this many of the standard errors that it would have if the others were known.
_PERTURBATION = 0.5
# This parameter is moved both ways. That ensures three points, since some scale and constant would match any two.
_MOVED_BOTH_WAYS = 0
_SAME_ESTIMATE = 0.02  # Two of their fits ended at the same place if they are within this many standard errors.
# These entries of a result's `mle_settings` are not passed on when their model is fitted again.
_NOT_PASSED_ON = ("optimizer", "fargs", "callback", "cov_type", "cov_kwds", "extra_fit_funcs", "retall")


def require_same_model(result: Any, adapted: LikelihoodModel, estimate: Array) -> None:
    """Raise a `RefusalError` unless a result, which has this `estimate`, is a fit of the `adapted` model."""
    evidence = _evidence(result, adapted, estimate)
    stopped_short = False
    if not is_at_optimum(evidence):  # Only then is it worth asking, as that may fit their model again.
        stopped_short = _stopped_short(result, adapted)
    adopt(evidence, stopped_short=stopped_short)


def _evidence(result: Any, adapted: LikelihoodModel, estimate: Array) -> Evidence:
    """Evaluate both log-likelihoods at their estimate, and at points that perturb it."""
    original = adapted.problem.original  # This is our fit to the original data.
    no_move = np.zeros_like(estimate)
    along_each_parameter = np.diag(_PERTURBATION * original.coords.conditional_spread)
    move_back = -along_each_parameter[_MOVED_BOTH_WAYS]
    moves = np.vstack([no_move, along_each_parameter, move_back])
    lower, upper = original.coords.bounds
    points = np.clip(estimate + moves, lower, upper)

    our_objective = original.objective(resample=None)  # It is minus the log-likelihood of the original data.
    with quietly():
        ours = -np.array([our_objective(point) for point in points])
        try:
            theirs = np.array([_their_loglik(result, point) for point in points])
        except (NotImplementedError, ValueError):
            theirs = np.full(len(points), np.nan)
        theirs[~np.isfinite(ours)] = np.nan
        theirs = _with_our_range(theirs, ours)
    our_maximum = -original.optimum.value
    return Evidence("statsmodels", theirs, ours, our_maximum, known_cause(result), error=tol.SAME_VALUE)


def _their_loglik(result: Any, theta: Array) -> float:
    """Return their log-likelihood at the parameters theta with the scale held fixed, or a positive multiple of it."""
    model = result.model
    if is_least_squares(model):
        # Theirs is maximised over the scale, so it is a constant less n/2 times the logarithm of the sum of squares.
        # So exp(-2 loglik / n) is a multiple of the sum of squares, as minus the log-likelihood is at a fixed scale.
        return float(-np.exp(-2 * model.loglike(theta) / model.nobs))
    if is_glm(model):
        return float(model.loglike(theta, result.scale))
    return float(model.loglike(theta))


def _with_our_range(theirs: Array, ours: Array) -> Array:
    """Scale their log-likelihoods to span as much as ours do, over the points at which theirs are finite.

    The two may differ by a factor, because a dispersion multiplies the whole and moves no optimum.
    """
    is_evaluated = np.isfinite(theirs)
    if not is_evaluated.any():
        return theirs
    their_range = np.ptp(theirs[is_evaluated])
    if their_range == 0:
        return theirs
    return theirs * np.ptp(ours[is_evaluated]) / their_range


def _stopped_short(result: Any, adapted: LikelihoodModel) -> bool:
    """Tell whether a result that is not at the optimum was only left short of it by their plain fitter.

    That is so if it says that it did not converge, or if their plain fitter ends at the same place again.
    """
    if _says_not_converged(result):
        return True
    options = _fitting_options(result)
    try:
        with warnings.catch_warnings(action="ignore"):
            copied_model = with_rows(result.model, np.arange(adapted.n_obs))
            refitted_params = copied_model.fit(**options).params
    except Exception:  # Then nothing vouches for it.
        return False
    # A multinomial model's parameters are a matrix, and ours are its columns one after another.
    differences = np.asarray(refitted_params) - np.asarray(result.params)
    moves = np.ravel(differences, order="F")
    std_errors = adapted.problem.original.coords.spread
    return bool((np.abs(moves) < _SAME_ESTIMATE * std_errors).all())


def _says_not_converged(result: Any) -> bool:
    """Tell whether a result, or its optimiser's report, says that the search did not converge. Either may not say."""
    report = getattr(result, "mle_retvals", None)
    if report is not None and "converged" in report and not report["converged"]:
        return True
    return hasattr(result, "converged") and not result.converged


def _fitting_options(result: Any) -> dict[str, Any]:
    """Return the arguments with which `fit` repeats a result's search, without printing anything."""
    settings = getattr(result, "mle_settings", None)
    if settings is None:
        return {}
    options = {name: value for name, value in settings.items() if name not in _NOT_PASSED_ON}
    if "optimizer" in settings:
        options["method"] = settings["optimizer"]
        options["disp"] = 0
    return options
