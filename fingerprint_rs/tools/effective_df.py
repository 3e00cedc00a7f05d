"""`effective_df`, which measures how closely a model's fitted values follow its response.

Each resample is a new response: the original fitted values, called the *centre*, plus normal noise. To *smooth* a
response is to refit to it and take the fitted values. The *baseline* is the centre, smoothed. A resample's *covariance
term* is the sum over rows of (response - centre) * (smoothed response - baseline) / sigma^2. The mean of those terms is
the degrees of freedom.
"""

from typing import Any, NamedTuple

import numpy as np

from ..api.fits import model_of
from ..api.settings import Settings, read_resamples
from ..core import Array, Indices, tolerances as tol
from ..engine.protocol import Draws, Problem
from ..engine.run import Goal
from ..engine.wrappers import Extended, FunctionProblem
from ..inference.report import warn_of_faults
from ..kernels.normal import normal_quantiles
from ..models.capabilities import Smooths
from ..models.simulation import with_noise
from ..schemes.case import given_rows
from ..schemes.streams import uniforms
from . import estimators

_MOST_ORTHOGONAL_CELLS = 2 * 10**7
"""Noise is made orthogonal only up to this many resamples x rows, since it must then all be held at once."""
_COVARIANCE_TERM = -1
"""The place of the covariance term in a row of the problem's parameters. It comes after any of the model's own."""
_TERM_OF_CENTRE = 0.0
"""The covariance term of the centre itself, which has no noise. The engine takes it as the original data's."""
_SIGMA_OF_CONSTANT = 1.0
"""The SD of the noise that is added to a constant response, which has no scale of its own to go by."""


class _Smoother(NamedTuple):
    """A model or an estimator, set up to be refitted to noisy responses."""

    problem: Problem
    """The problem whose batches hold responses, and whose parameters end with the covariance term."""
    centre: Array
    """The original fitted value of each row."""
    noise_sds: Array
    """The SD of each row's noise, which is its sigma."""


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
    settings = Settings.of(method, rng, n_jobs, executor, progress)
    n_resamples = read_resamples(n_resamples)
    is_usable_sigma = sigma is None or 0 < sigma < np.inf  # NaN is not.
    if not is_usable_sigma:
        raise ValueError(f"sigma must be above 0, not {sigma!r}. Leave it out to use the SD of the residuals.")
    if estimators.is_estimator(estimator):
        x, y = estimators.read_xy(X, y)
        smoother = _estimator_smoother(estimator, x, y, sigma, estimators.random_state(settings.seed))
    else:
        refusal = "effective_df takes a scikit-learn regressor with X and y, or a linear mixed model alone."
        if X is not None or y is not None or sigma is not None:
            raise TypeError(refusal)
        model = model_of(estimator)
        if not isinstance(model, Smooths):
            raise TypeError(refusal)
        smoother = _model_smoother(model)

    responses = _noisy_responses(settings.key, n_resamples, smoother.centre, smoother.noise_sds)
    run = settings.start(smoother.problem, responses)
    run.verify(Goal.of_means(_covariance_column))
    warn_of_faults(run.status)
    return float(np.nanmean(run.params[:, _COVARIANCE_TERM]))


def _covariance_column(params: Array) -> Array:
    """Pick the covariance terms from rows of the problem's parameters, as resamples x 1."""
    return params[:, _COVARIANCE_TERM, None]


def _noisy_responses(key: np.uint64, n_resamples: int, centre: Array, noise_sds: Array) -> Draws:
    """Draw responses about the centre, with orthogonal noise if there are enough resamples and memory allows.

    For n rows, orthogonal noise comes in sets of n resamples, and any that do not fill a set are left out. Each has the
    squared length n, as standard normal noise has on average.
    """
    n_rows = len(centre)

    def with_independent_noise(resample_numbers: Indices) -> Array:
        return with_noise(centre, uniforms(key, resample_numbers, n_rows), noise_sds)

    if n_rows > n_resamples or n_rows * n_resamples > _MOST_ORTHOGONAL_CELLS:
        return Draws(n_resamples, n_rows, with_independent_noise)
    directions = _orthonormal_sets(key, n_sets=n_resamples // n_rows, size=n_rows)
    return given_rows(centre + noise_sds * np.sqrt(n_rows) * directions)


def _orthonormal_sets(key: np.uint64, n_sets: int, size: int) -> Array:
    """Draw `n_sets` random orthogonal matrices of this size, and stack their rows."""
    uniform_rows = uniforms(key, np.arange(n_sets * size), size)
    normals = normal_quantiles(uniform_rows)
    q, r = np.linalg.qr(normals.reshape(n_sets, size, size))
    # Q is uniform over the orthogonal matrices only once the signs are those that make R's diagonal positive.
    diagonals = np.diagonal(r, axis1=1, axis2=2)
    signs = np.sign(diagonals)
    return np.reshape(q * signs[:, None, :], (-1, size))


def _estimator_smoother(estimator: Any, x: Any, y: np.ndarray, sigma: float | None, seed: int) -> _Smoother:
    """Set up a scikit-learn regressor. Its problem's only parameter is the covariance term."""
    from sklearn.base import is_classifier

    if is_classifier(estimator) or y.ndim != 1:
        raise ValueError("effective_df needs a regressor with one response. Give a regressor, and one column as y.")
    rows = np.arange(len(y))

    def smooth(response: Array) -> Array:
        refitted = estimators.fitted(estimator, x, response, rows, origins=rows, seed=seed)
        return np.ravel(refitted.predict(x))

    centre = smooth(y.astype(np.float64))
    if sigma is None:
        sigma = _default_sigma(y, centre)
    noise_sds = np.full(len(y), sigma)
    baseline = smooth(centre)

    def covariance_term(response: Array) -> float:
        return float(np.sum((response - centre) * (smooth(response) - baseline) / noise_sds**2))

    problem = FunctionProblem(covariance_term, estimate=np.array([_TERM_OF_CENTRE]))
    return _Smoother(problem, centre, noise_sds)


def _default_sigma(y: np.ndarray, fitted_values: Array) -> float:
    """Give the SD of the residuals, as their root mean square.

    A fit that interpolates leaves no residuals to judge the noise by. It gets the response's own SD, unless that is 0.
    """
    residual_sd = float(np.sqrt(np.mean((y - fitted_values) ** 2)))
    response_sd = y.std()
    if residual_sd > tol.RANK * response_sd:
        return residual_sd
    if response_sd == 0:
        return _SIGMA_OF_CONSTANT
    return response_sd


def _model_smoother(model: Smooths) -> _Smoother:
    """Set up one of our models. The covariance term is appended to its parameters, and is predicted as they are."""
    decomposition = model.decomposition()
    problem = model.response_problem()
    centre = decomposition.fitted
    noise_sds = decomposition.spread
    baseline = model.fitted_values(centre[None], problem.estimate[None])

    def covariance_terms(responses: Array, params: Array) -> tuple[Array, int]:
        """Give a column of the responses' terms at their rows of `params`, and the evaluations that each takes."""
        smoothed = model.fitted_values(responses, params)
        products = (responses - centre) * (smoothed - baseline) / noise_sds**2
        n_evaluations = 1
        return products.sum(axis=1, keepdims=True), n_evaluations

    extended = Extended(problem, covariance_terms, at_estimate=np.array([_TERM_OF_CENTRE]), extra_cost=problem.cost)
    return _Smoother(extended, centre, noise_sds)
