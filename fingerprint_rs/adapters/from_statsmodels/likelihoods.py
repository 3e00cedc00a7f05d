"""The fits whose likelihood is a sum over rows."""

import warnings
from contextlib import suppress
from functools import partial
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Function, Indices, quietly, tolerances as tol
from ...engine.protocol import Problem
from ...models.base import Model
from ...models.capabilities import Scorer, Unsuited
from ...models.curves import linear_predictor
from ...models.likelihood.function import UserLikelihood
from ...models.likelihood.model import LikelihoodModel
from ...models.sample import Sample
from ...models.simulation import Decomposition, Simulator, with_noise
from ...optimise.objective import unbounded
from ..adoption import Evidence, adopt, is_at_optimum, refusal
from .naming import cause, refuse, response

_LEAST_ALPHA = 1e-5  # Nearer to 0, statsmodels' negative binomial loses its digits.
_FITTED_EXACTLY = 1e-7  # A mean so near its response stands for a limit.
# Their likelihoods have one mode, and their scores are a factor for each row times the design.
_SINGLE_INDEX = ("GLM", "Logit", "Probit", "Poisson")
# Their scores are analytic only in total.
_TOTAL_SCORE = ("NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson")
_BY_ROW = ("nonrobust", "fixed scale", "fixed_scale", "hc0", "hc1", "hc2", "hc3")


def adapt(result: Any) -> Model:
    model = result.model
    kinds = {kind.__name__ for kind in type(model).__mro__}
    regression = type(model).__name__ in ("OLS", "WLS")
    if not (regression or kinds & {"GLM", "DiscreteModel", "GenericLikelihoodModel"}) or "GEE" in kinds:
        refuse(f"{type(model).__name__} models", "Write the likelihood for mle(), or the whole fit for statistic()")
    if not hasattr(result, "cov_params"):  # Not even its scale is known.
        raise refusal("statsmodels", "it has estimates, but no likelihood", cause(result))

    start, bounds = _start(result, kinds)
    terms = _row_terms(result, regression, start.to_numpy())
    sample = _sample(result)
    if terms is None:
        likelihood = UserLikelihood(sample, lambda rows: (_resampled(model, rows).loglike, None))
    else:
        weighted = partial(_weighted, model, terms, _score_factor(result, regression))
        likelihood = UserLikelihood(sample, partial(_of_rows, terms), additive=True, weighted=weighted)
    one_mode = regression or type(model).__name__ in (*_SINGLE_INDEX, "MNLogit", "NegativeBinomial")
    try:
        adapted = (_Regression if regression else _Adapted)(result, likelihood, start, bounds, one_mode)
    except ValueError as error:
        if "GLM" in kinds and (np.abs(result.mu - model.endog) < _FITTED_EXACTLY).any() and not cause(result):
            refuse("a separated GLM", "Its likelihood is clipped there. Fit it by glmer(), which finds the limit")
        if not cause(result):
            raise
        raise refusal("statsmodels", "the plain likelihood cannot be fitted in its place", cause(result)) from error
    evidence = _evidence(result, adapted, start.to_numpy(), regression)
    adopt(evidence, not is_at_optimum(evidence) and _stopped_short(result, adapted))
    return adapted


def _evidence(result: Any, adapted: LikelihoodModel, estimate: Array, regression: bool) -> Evidence:
    original, model = adapted.problem.original, result.model
    coords, objective = original.coords, original.objective(None)
    moves = np.diag(0.5 * coords.conditional_spread)
    points = np.clip(estimate + np.vstack([0 * estimate, moves, -moves[:1]]), *coords.bounds)

    def loglike(theta: Array) -> float:
        if regression:  # Theirs is maximised over the scale, which can be undone.
            return float(-np.exp(-2 * model.loglike(theta) / model.nobs))
        return float(model.loglike(theta, result.scale) if hasattr(model, "var_weights") else model.loglike(theta))

    with quietly():
        ours, theirs = -np.array(list(map(objective, points))), np.full(len(points), np.nan)
        with suppress(NotImplementedError, ValueError):
            theirs = np.array(list(map(loglike, points)))
        theirs[~np.isfinite(ours)] = np.nan
        # A dispersion multiplies the whole, and moves no optimum.
        if (usable := np.isfinite(theirs)).any() and np.ptp(theirs[usable]) > 0:
            theirs = theirs * np.ptp(ours[usable]) / np.ptp(theirs[usable])
    return Evidence("statsmodels", theirs, ours, -original.optimum.value, cause(result), error=tol.SAME_VALUE)


def _stopped_short(result: Any, adapted: LikelihoodModel) -> bool:
    """Whether the fit says that it did not converge, or the plain fitter ends at the same place."""
    report, settings = getattr(result, "mle_retvals", None) or {}, getattr(result, "mle_settings", None) or {}
    if not (report.get("converged", True) and getattr(result, "converged", True)):
        return True
    unwanted = ("optimizer", "fargs", "callback", "cov_type", "cov_kwds", "extra_fit_funcs", "retall")
    options = {name: value for name, value in settings.items() if name not in unwanted}
    options |= {"method": settings["optimizer"], "disp": 0} if "optimizer" in settings else {}
    try:
        with warnings.catch_warnings(action="ignore"):
            again = _resampled(result.model, np.arange(adapted.n_obs)).fit(**options).params
    except Exception:  # Then nothing vouches for it.
        return False
    moved = np.ravel(np.asarray(again) - np.asarray(result.params), order="F")
    return bool((np.abs(moved) < 0.02 * adapted.problem.original.coords.spread).all())


class _Adapted(LikelihoodModel):
    """Its data is the rows' positions."""

    takes_any_data = False

    def __init__(
        self, result: Any, likelihood: UserLikelihood, start: pd.Series, bounds: Array, one_mode: bool
    ) -> None:
        self._model, self._scale = result.model, float(getattr(result, "scale", 1.0))
        self._unscaled = np.asarray(getattr(result, "normalized_cov_params", None), dtype=np.float64)
        title = f"statsmodels {type(result.model).__name__}: {response(result.model)}"
        super().__init__(title, likelihood, start, bounds, one_mode)

    def assumed_covariance(self) -> Array:
        if self._unscaled.shape != (len(self.params),) * 2:
            return super().assumed_covariance()
        return self._scale * self._unscaled

    def observations(self) -> list[Any]:
        raise Unsuited("it comes from statsmodels. Write both likelihoods for mle()")

    def contents(self) -> list[Any]:
        return [self._model.endog, self._model.exog, self.sample.clusters]


class _Regression(_Adapted):
    """Least squares, whose response can be replaced. Its scale is fixed, so a nested bootstrap studentizes."""

    @property
    def covariance(self) -> Array:
        return np.full((len(self.params),) * 2, np.nan)

    def decomposition(self) -> Decomposition:
        mean = self._model.exog @ self.problem.estimate
        spread = np.sqrt(self._scale / self._model.weights) * np.ones(self.n_obs)
        return Decomposition(mean, spread, (self._model.endog - mean) / spread, [], [])

    def simulator(self, params: Array) -> Simulator:
        means = (self._model.exog @ params.T).T
        return Simulator(self.n_obs, partial(with_noise, means, spread=self.decomposition().spread))

    def response_problem(self) -> Problem:
        spread = self.decomposition().spread
        bind = partial(_least_squares, self._model.exog / spread[:, None], spread)
        return self.problem.on_data(np.asarray, bind=bind)

    def scorer(self) -> Scorer:
        x = self._model.exog
        return Scorer(self._model.endog, lambda params, rows: linear_predictor(params, x[rows]))


def _least_squares(x: Array, spread: Array, y: Array) -> tuple[Function, Function]:
    return lambda beta: -((y / spread - x @ beta) ** 2) / 2, lambda beta: (y / spread - x @ beta) @ x


def _of_rows(terms: Function, rows: Indices) -> tuple[Function, None]:
    return lambda theta: terms(theta)[rows], None


def _start(result: Any, kinds: set[str]) -> tuple[pd.Series, Array]:
    values, names = np.asarray(result.params, dtype=np.float64), list(result.model.exog_names or [])
    if values.ndim == 2:  # One column for each outcome but the first.
        names = [f"{name}|{outcome}" for outcome in list(result.model._ynames_map.values())[1:] for name in names]
    elif isinstance(result.params, pd.Series):
        names = list(result.params.index)
    names = [*names, *(f"theta{i}" for i in range(len(names), values.size))][: values.size]
    if not np.isfinite(values).all():
        refuse("a fit whose parameters are not finite", "Refit it until it converges")
    start, bounds = pd.Series(values.ravel(order="F"), map(str, names)), unbounded(values.size)
    if any("NegativeBinomial" in kind for kind in kinds) and names[-1] == "alpha":
        bounds[0, -1] = _LEAST_ALPHA
        start.iloc[-1] = max(start.iloc[-1], _LEAST_ALPHA)
    return start, bounds


def _sample(result: Any) -> Sample:
    """The rows' positions stand for the data. A cluster-robust fit has its clusters resampled."""
    rows, kind = np.arange(len(result.model.endog)), str(getattr(result, "cov_type", "nonrobust")).lower()
    if not (kind in _BY_ROW or (kind.startswith("cluster") and "groups" in result.cov_kwds)):
        refuse(f"a fit with cov_type={result.cov_type!r}", "Its rows may be dependent, and would be drawn as if not")
    if kind in _BY_ROW:
        labels = getattr(result.model.data, "row_labels", None)
        return Sample(rows, pd.Index(rows if labels is None or len(labels) != len(rows) else labels))
    groups = np.squeeze(np.asarray(result.cov_kwds["groups"]))
    if groups.shape != rows.shape:
        refuse("two-way clusters", "Give one cluster label for each row")
    return Sample.of(rows, rows >= 0, pd.Series(groups))


def _row_terms(result: Any, regression: bool, start: Array) -> Function | None:
    """Each row's log-likelihood up to a constant, or None if the model only gives a total."""
    model = result.model
    if regression:
        return lambda beta: -((model.wendog - model.wexog @ beta) ** 2) / (2 * result.scale)
    if hasattr(model, "var_weights"):
        weights, offset = model.var_weights, model._offset_exposure

        def minus_half_deviance(beta: Array) -> Array:
            means = model.family.fitted(model.exog @ beta + offset)
            return -(model.family.resid_dev(model.endog, means, weights, result.scale) ** 2) / 2

        return minus_half_deviance

    if type(model).__name__ == "MNLogit":
        return lambda theta: np.sum(model.wendog * _log_shares(model, theta), axis=1)

    def terms(theta: Array) -> Array:
        values = np.asarray(model.loglikeobs(theta))
        return values if values.ndim == 1 else values.sum(axis=1)

    try:
        total = terms(start).sum() if np.shape(terms(start)) == (len(model.endog),) else np.nan
    except (AttributeError, NotImplementedError, RecursionError):
        total = np.nan
    if np.isclose(total, model.loglike(start), rtol=tol.SAME_SUM):
        return terms
    if any(hasattr(value, "loglike") for value in vars(model).values()):
        refuse(f"{type(model).__name__} models", "It is made of other models. Write the likelihood for mle()")
    return None


def _log_shares(model: Any, theta: Array) -> Array:
    """Rows x outcomes of a multinomial logit. Its own overflow before a separated resample has reached its limit."""
    predictors = np.column_stack([np.zeros(len(model.exog)), model.exog @ theta.reshape(-1, model.exog.shape[1]).T])
    predictors -= predictors.max(axis=1, keepdims=True)
    return np.asarray(predictors - np.log(np.exp(predictors).sum(axis=1, keepdims=True)))


def _multinomial_score(model: Any, weights: Array, theta: Array) -> Array:
    residuals = model.wendog - np.exp(_log_shares(model, theta))
    return np.ravel(residuals[:, 1:].T * weights @ model.exog)


def _score_factor(result: Any, regression: bool) -> Function | None:
    model = result.model
    if regression:
        return lambda beta: model.weights * (model.endog - model.exog @ beta) / result.scale
    if type(model).__name__ not in _SINGLE_INDEX or not hasattr(model, "score_factor"):
        return None
    return partial(model.score_factor, scale=result.scale) if hasattr(model, "var_weights") else model.score_factor


def _weighted(model: Any, terms: Function, factor: Function | None, weights: Array) -> tuple[Function, Function | None]:
    if type(model).__name__ in _TOTAL_SCORE and (weights == np.floor(weights)).all():
        twin = _resampled(model, np.repeat(np.arange(len(weights)), weights.astype(np.intp)))
        return twin.loglike, twin.score
    drawn = np.flatnonzero(weights)  # A row that was not drawn may be infinite.
    gradient: Function | None = None if factor is None else lambda theta: (weights * factor(theta)) @ model.exog
    if type(model).__name__ == "MNLogit":
        gradient = partial(_multinomial_score, model, weights)
    return lambda theta: weights[drawn] @ terms(theta)[drawn], gradient


def _resampled(model: Any, rows: Indices) -> Any:
    """A copy of the model, with every attribute that has a value for each row resampled."""
    twin = object.__new__(type(model))  # `copy.copy` would reinitialise it, and so change how parameters are read.
    vars(twin).update(vars(model))
    for name, value in vars(model).items():
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (len(model.endog),):
            setattr(twin, name, value.take(rows, axis=0))
        elif isinstance(value, MethodType) and value.__self__ is model:
            setattr(twin, name, MethodType(value.__func__, twin))
        elif name == "nobs":
            setattr(twin, name, len(rows))
    return twin
