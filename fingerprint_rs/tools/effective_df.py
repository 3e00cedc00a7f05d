"""`effective_df`."""

from typing import Any

import numpy as np

from ..api.fits import model_of
from ..api.settings import Settings, read_resamples
from ..core import Array, tolerances as tol
from ..engine.protocol import Draws, Problem
from ..engine.run import Goal
from ..engine.wrappers import Extended, FunctionProblem
from ..inference.report import warn_of_faults
from ..models.capabilities import Smooths
from ..models.simulation import with_noise
from ..schemes.case import given_rows
from ..schemes.streams import uniforms
from . import estimators

_MOST_ORTHOGONAL = 2 * 10**7  # Cells of noise that are made orthogonal, and so held at once.


def effective_df(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    n_resamples: int = 1000,
    *,
    sigma: float | None = None,
    method: Any = "auto",
    rng: Any = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> float:
    """The effective degrees of freedom: the sum over rows of cov(fitted value, response) / sigma^2.

    Responses are the fitted values plus normal noise. With at least as many resamples as rows the noise is made
    orthogonal, so that the result is exact for a linear smoother.

    Parameters
    ----------
    estimator : estimator or fitted model
        A scikit-learn regressor; or a linear mixed model, whose fitted values include the random effects.
    X, y : array_like, optional
        A scikit-learn estimator's data.
    sigma : float, optional
        For a regressor, the SD of the noise. By default, that of its residuals.
    n_resamples, method, rng, n_jobs, executor, progress
        As in `bootstrap`.

    Returns
    -------
    float
        The degrees of freedom.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> from sklearn.linear_model import LinearRegression
    >>> data = fr.datasets.simulated_sadness().head(50)
    >>> round(fr.effective_df(LinearRegression(), data[["sad_lag"]], data["sad"], 50, rng=1), 6)
    2.0
    """
    settings, n_resamples = Settings.of(method, rng, n_jobs, executor, progress), read_resamples(n_resamples)
    if sigma is not None and not 0 < sigma < np.inf:
        raise ValueError(f"sigma must be above 0, not {sigma!r}.")
    if estimators.is_estimator(estimator):
        problem, centre, spread = _of_estimator(estimator, *estimators.read_xy(X, y), sigma, settings.seed % 2**32)
    elif X is y is sigma is None and isinstance(model := model_of(estimator), Smooths):
        problem, centre, spread = _of_model(model)
    else:
        raise TypeError("effective_df takes a scikit-learn regressor with X and y, or a linear mixed model alone.")
    run = settings.start(problem, _responses(settings.key, n_resamples, centre, spread))
    run.verify(Goal(lambda params: params[:, -1:], multiples=(0,)))
    warn_of_faults(run.status)
    return float(np.nanmean(run.params[:, -1]))


def _responses(key: np.uint64, n_resamples: int, centre: Array, spread: Array) -> Draws:
    n = len(centre)
    if n > n_resamples or n * n_resamples > _MOST_ORTHOGONAL:
        return Draws(n_resamples, n, lambda indices: with_noise(centre, uniforms(key, indices, n), spread))
    normal = with_noise(np.zeros(1), uniforms(key, np.arange(n_resamples // n * n), n)).reshape(-1, n, n)
    q, r = np.linalg.qr(normal)
    directions = (q * np.sign(np.einsum("bii->bi", r))[:, None, :]).reshape(-1, n)
    return given_rows(centre + spread * np.sqrt(n) * directions)


def _of_estimator(
    estimator: Any, x: Any, y: np.ndarray, sigma: float | None, seed: int
) -> tuple[Problem, Array, Array]:
    from sklearn.base import is_classifier

    if is_classifier(estimator) or y.ndim != 1:
        raise ValueError("effective_df needs a regressor with one response.")
    rows = np.arange(len(y))

    def smooth(response: Array) -> Array:
        return np.ravel(estimators.fitted(estimator, x, response, rows, rows, seed).predict(x))

    centre = smooth(y.astype(np.float64))
    # A fit that interpolates leaves no residuals to judge the noise by.
    residual = float(np.sqrt(np.mean((y - centre) ** 2)))
    spread = np.full(len(y), sigma or (residual if residual > tol.RANK * y.std() else y.std()) or 1.0)
    baseline = smooth(centre)
    covariance = lambda response: np.sum((response - centre) * (smooth(response) - baseline) / spread**2)  # noqa: E731
    return FunctionProblem(covariance, np.zeros(1)), centre, spread


def _of_model(model: Smooths) -> tuple[Problem, Array, Array]:
    parts, problem = model.decomposition(), model.response_problem()
    centre, spread = parts.fitted, parts.spread
    baseline = model.fitted_values(centre[None], problem.estimate[None])

    def covariances(responses: Array, params: Array) -> tuple[Array, int]:
        products = (responses - centre) * (model.fitted_values(responses, params) - baseline) / spread**2
        return products.sum(axis=1, keepdims=True), 1

    return Extended(problem, covariances, np.zeros(1), problem.cost), centre, spread
