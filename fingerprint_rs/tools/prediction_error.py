"""`prediction_error`: the bootstrap estimates of Efron and Tibshirani (1997)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..api.fits import read_model
from ..api.settings import Settings, read_resamples
from ..core import Array, choice
from ..engine.columns import means
from ..engine.protocol import Cost, Draws, Problem
from ..engine.run import Goal
from ..engine.workers import even_blocks
from ..engine.wrappers import Extended, FunctionProblem
from ..inference.report import warn_of_faults
from ..models.capabilities import refusing
from ..models.sample import Sample, row_values
from ..schemes.case import random_counts
from . import estimators
from .losses import ModelLoss, each_row, no_information, read_loss


def prediction_error(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    n_resamples: int = 200,
    *,
    loss: Any = None,
    training_error: str = "apparent",
    clusters: Any = None,
    method: Any = "auto",
    rng: Any = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.Series:
    """Bootstrap estimates of the loss on new data.

    Parameters
    ----------
    estimator : estimator or fitted model
        A scikit-learn estimator, with `X` and `y`; or one of our fitted models, alone. A search for tuning parameters
        is repeated in each resample, with all copies of a row on one side of its folds.
    X, y : array_like, optional
        A scikit-learn estimator's data.
    loss : str or callable, optional
        `"squared"`, `"absolute"`, `"0-1"`, or `loss(y, prediction)` with a value for each row. By default 0-1 for a
        classifier and squared error otherwise. Our models also take `"loglik"`, as in `cross_validate`.
    training_error : {"apparent", "resubstitution"}
        What is reported as `apparent`, and enters the .632 estimates. `"apparent"` is the loss of the fit to all the
        data. `"resubstitution"` is Berrar's: each row's mean loss under the resamples that hold it.
    clusters : str or array_like, optional
        For an estimator, a label for each row. Whole clusters are then drawn.
    n_resamples, method, rng, n_jobs, executor, progress
        As in `bootstrap`.

    Returns
    -------
    Series
        The estimates `apparent`, `naive`, `loo`, `oob`, `.632` and `.632+`.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> from sklearn.linear_model import LinearRegression
    >>> data = fr.datasets.simulated_sadness().head(200)
    >>> fr.prediction_error(LinearRegression(), data[["sad_lag"]], data["sad"], 50, rng=1).index.tolist()
    ['apparent', 'naive', 'loo', 'oob', '.632', '.632+']
    """
    settings, n_resamples = Settings.of(method, rng, n_jobs, executor, progress), read_resamples(n_resamples)
    choice("training_error", training_error, ("apparent", "resubstitution"))
    if estimators.is_estimator(estimator):
        problem, draws, apparent, chance = _of_estimator(estimator, X, y, loss, clusters, n_resamples, settings)
    elif X is not None or y is not None or clusters is not None:
        raise TypeError("X, y and clusters are for a scikit-learn estimator. A fitted model has its own.")
    else:
        with refusing("prediction_error"):
            problem, draws, apparent, chance = _of_model(estimator, loss, n_resamples, settings)
    run = settings.start(problem, draws)
    run.verify(Goal(lambda params: params[:, -4:], multiples=(0,)))
    warn_of_faults(run.status)
    found = run.params[:, -4:]
    naive, oob, loo, resubstitution = np.where(np.isinf(found).any(axis=0), np.inf, means(found))
    training = apparent if training_error == "apparent" else resubstitution
    plain, capped = 0.368 * training + 0.632 * loo, np.minimum(loo, chance)
    overfit = (capped - training) / (chance - training) if loo > training and chance > training else 0.0
    plus = plain + (capped - training) * 0.368 * 0.632 * overfit / (1 - 0.368 * overfit)
    return pd.Series([training, naive, loo, oob, plain, plus], ["apparent", "naive", "loo", "oob", ".632", ".632+"])


def _averager(sample: Sample, draws: Draws) -> Callable[[Array, Array], list[float]]:
    """From a resample's counts and the rows' losses, to its terms of (naive, oob, loo, resubstitution).

    The last two give each row the same weight, however many resamples lack it or hold it.
    """
    n = draws.n_resamples
    absences = sample.row_weights(np.sum([np.sum(draws.take(i) == 0, 0) for i in even_blocks(n, draws.width)], 0))
    when_out, when_in = (np.where(m > 0, n / np.maximum(m * np.sum(m > 0), 1), 0) for m in (absences, n - absences))

    def average(counts: Array, losses: Array) -> list[float]:
        out = sample.row_weights(counts) == 0
        oob = losses[out].mean() if out.any() else np.nan
        return [losses.mean(), oob, when_out[out] @ losses[out], when_in[~out] @ losses[~out]]

    return average


def _of_model(given: Any, loss: Any, n_resamples: int, settings: Settings) -> tuple[Problem, Draws, float, float]:
    model = read_model(given)
    problem, losses = model.case_problem(), ModelLoss(model, loss)
    draws, rows = random_counts(settings.key, n_resamples, len(model.units)), np.arange(model.n_obs)
    apparent, average = float(losses(problem.estimate, rows).mean()), _averager(model.sample, draws)

    def extra(batch: Array, params: Array) -> tuple[Array, int]:
        return np.array([average(counts, losses(each, rows)) for counts, each in zip(batch, params, strict=True)]), 0

    extended = Extended(problem, extra, np.full(4, apparent), Cost(3e4 + 20 * model.n_obs, compiled=False))
    return extended, draws, apparent, losses.no_information(problem.estimate)


def _of_estimator(
    estimator: Any, x: Any, y: Any, loss: Any, clusters: Any, n_resamples: int, settings: Settings
) -> tuple[Problem, Draws, float, float]:
    from sklearn.base import is_classifier

    x, y = estimators.read_xy(x, y)
    loss, rows = read_loss(loss or ("0-1" if is_classifier(estimator) else "squared")), np.arange(len(y))
    labels = row_values(x if isinstance(clusters, str) else rows, clusters, "clusters")
    if labels is not None and labels.isna().any():
        raise ValueError("clusters has missing values.")
    sample = Sample.of(rows, rows >= 0, labels)
    draws = random_counts(settings.key, n_resamples, len(sample.units))
    seed = settings.seed % 2**32

    def predict(counts: Array) -> np.ndarray:
        chosen = np.sort(sample.drawn_rows(counts)[0])
        origins = chosen if sample.clusters is None else sample.clusters[chosen]
        return np.asarray(estimators.fitted(estimator, x, y, chosen, origins, seed).predict(x)).reshape(y.shape)

    own, average = predict(np.ones(draws.width)), _averager(sample, draws)
    problem = FunctionProblem(lambda counts: average(counts, each_row(loss, y, predict(counts))), np.zeros(4))
    return problem, draws, float(each_row(loss, y, own).mean()), no_information(loss, y, own)
