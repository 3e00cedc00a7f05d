"""`prediction_error`: the bootstrap estimates of Efron and Tibshirani (1997).

A resample is given by its *counts*: how often it draws each unit, which is a row or a cluster. The model is refitted to
it, and then has a loss on every original row. A row is *out* of a resample that does not draw it. The mean losses are:

- apparent: of the fit to all the data, on all the rows.
- naive: of each resample's fit, on all the rows.
- oob, or out of bag: of each resample's fit, on the rows that are out of it.
- loo, or leave one out: of each row, under the resamples that it is out of.
- resubstitution: of each row, under the resamples that hold it.
- no information: of the fit to all the data, with every prediction set against every response.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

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
from ..models.base import Model
from ..models.capabilities import refusing
from ..models.sample import Sample, row_values
from ..schemes.case import random_counts
from . import estimators
from .losses import ModelLoss, each_row, no_information, read_loss

_HELD = 0.632
"""The chance that a resample of many units holds a given one."""
_OUT = 0.368
"""The chance that a resample of many units lacks a given one."""
_CALL_COST = 3e4
"""The nanoseconds that one resample's losses are declared to take, apart from the time for each row."""
_ROW_COST = 20
"""The nanoseconds that each row is declared to add to the time of one resample's losses."""


class _Terms(NamedTuple):
    """One resample's terms of four estimates. Each estimate is the mean of its term over the resamples."""

    naive: float
    oob: float
    loo: float
    resubstitution: float


_N_TERMS = len(_Terms._fields)
"""The number of terms that each resample has."""
_TERM_COLUMNS = slice(-_N_TERMS, None)
"""The places of the terms in a row of a problem's parameters. They come after any of the model's own."""


class _Setup(NamedTuple):
    """A model or an estimator, set up to be refitted, with the two losses that need no resample."""

    problem: Problem
    """The problem whose batches hold counts, and whose parameters end with the `_Terms`."""
    draws: Draws
    apparent: float
    no_information: float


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
    settings = Settings.of(method, rng, n_jobs, executor, progress)
    n_resamples = read_resamples(n_resamples)
    choice("training_error", training_error, ("apparent", "resubstitution"))
    if estimators.is_estimator(estimator):
        setup = _set_up_estimator(estimator, X, y, loss, clusters, n_resamples, settings)
    elif X is not None or y is not None or clusters is not None:
        raise TypeError(
            "X, y and clusters are for a scikit-learn estimator. A fitted model has its own. Leave them out."
        )
    else:
        with refusing("prediction_error"):
            setup = _set_up_model(read_model(estimator), loss, n_resamples, settings)

    run = settings.start(setup.problem, setup.draws)
    run.verify(Goal.of_means(_term_columns))
    warn_of_faults(run.status)

    terms = _term_columns(run.params)
    is_infinite = np.isinf(terms).any(axis=0)  # `means` would pass over infinite values.
    mean_terms = np.where(is_infinite, np.inf, means(terms))
    estimates = _Terms(*mean_terms)
    training = setup.apparent if training_error == "apparent" else estimates.resubstitution
    point_632 = _OUT * training + _HELD * estimates.loo
    return pd.Series(
        {
            "apparent": training,
            "naive": estimates.naive,
            "loo": estimates.loo,
            "oob": estimates.oob,
            ".632": point_632,
            ".632+": point_632 + _allowance_for_overfitting(training, estimates.loo, setup.no_information),
        }
    )


def _term_columns(params: Array) -> Array:
    """Pick the columns of the `_Terms` from rows of a problem's parameters."""
    return params[:, _TERM_COLUMNS]


def _allowance_for_overfitting(training: float, loo: float, uninformed: float) -> float:
    """Give what the .632+ estimate adds to the .632 one. `uninformed` is the no-information loss.

    The rate of overfitting, R, is 0 if the left-out loss is no worse than the training loss, and 1 if it is as bad as
    having no information. The .632+ estimate gives the left-out loss the weight .632 / (1 - .368 R) in place of .632.
    So it adds the excess over the training loss, times the difference between those weights.

    The result is NaN if that excess is not finite. For a loss that is a log-likelihood it is not, since `uninformed`
    is then NaN.
    """
    excess = np.minimum(loo, uninformed) - training
    if not np.isfinite(excess):
        return np.nan
    overfits = loo > training and uninformed > training
    if not overfits:
        return 0.0
    rate = excess / (uninformed - training)
    return float(excess * _OUT * _HELD * rate / (1 - _OUT * rate))


@dataclass(frozen=True, eq=False)
class _Averager:
    """The weights by which a resample's terms are worked out from the rows' losses.

    They make every row count equally in loo and in resubstitution, however many resamples lack it or hold it.
    """

    sample: Sample
    weights_when_out: Array
    """The weight of each row's loss in the loo term of a resample that the row is out of."""
    weights_when_held: Array
    """The weight of each row's loss in the resubstitution term of a resample that holds the row."""

    @classmethod
    def of(cls, sample: Sample, draws: Draws) -> "_Averager":
        """Count the resamples that each row is out of, and weight the rows by that."""
        n_resamples = draws.n_resamples
        unit_times_out = np.zeros(draws.width, dtype=np.intp)
        for resamples in even_blocks(n_resamples, draws.width):
            is_out = draws.take(resamples) == 0
            unit_times_out += np.count_nonzero(is_out, axis=0)
        times_out = sample.row_weights(unit_times_out.astype(np.float64))
        times_held = n_resamples - times_out
        return cls(sample, _equalising_weights(times_out, n_resamples), _equalising_weights(times_held, n_resamples))

    def terms(self, counts: Array, losses: Array) -> _Terms:
        """Give the terms of the resample with these counts, whose fit has these losses on the original rows."""
        is_out = self.sample.row_weights(counts) == 0
        is_held = ~is_out
        return _Terms(
            naive=losses.mean(),
            oob=losses[is_out].mean() if is_out.any() else np.nan,
            loo=float(self.weights_when_out[is_out] @ losses[is_out]),
            resubstitution=float(self.weights_when_held[is_held] @ losses[is_held]),
        )


def _equalising_weights(times_counted: Array, n_resamples: int) -> Array:
    """Weight each row so that the resamples' weighted sums of losses average to the mean of the rows' own mean losses.

    `times_counted` gives the number of resamples whose sum each row enters. A row that enters none has no weight. Any
    other has n_resamples / (its times counted * the number of rows that are counted at all).
    """
    is_counted = times_counted > 0
    n_rows_counted = np.count_nonzero(is_counted)
    weights = np.zeros(len(times_counted))
    weights[is_counted] = n_resamples / (times_counted[is_counted] * n_rows_counted)
    return weights


def _set_up_model(model: Model, loss: Any, n_resamples: int, settings: Settings) -> _Setup:
    """Set up one of our models. The terms are appended to its parameters, and are predicted as they are."""
    problem = model.case_problem()
    model_loss = ModelLoss(model, loss)
    draws = random_counts(settings.key, n_resamples, len(model.units))
    rows = np.arange(model.n_obs)
    apparent = float(model_loss(problem.estimate, rows).mean())
    averager = _Averager.of(model.sample, draws)

    def terms_of(batch: Array, params: Array) -> tuple[Array, int]:
        """Give each resample's terms at its row of parameters, and the calls of the objective that they take."""
        terms = []
        for counts, resample_params in zip(batch, params, strict=True):
            losses = model_loss(resample_params, rows)
            terms.append(averager.terms(counts, losses))
        n_calls = 0
        return np.array(terms), n_calls

    cost = Cost(_CALL_COST + _ROW_COST * model.n_obs, compiled=False)
    extended = Extended(problem, terms_of, at_estimate=np.full(_N_TERMS, apparent), extra_cost=cost)
    return _Setup(extended, draws, apparent, model_loss.no_information(problem.estimate))


def _set_up_estimator(
    estimator: Any, x: Any, y: Any, loss: Any, clusters: Any, n_resamples: int, settings: Settings
) -> _Setup:
    """Set up a scikit-learn estimator, from the user's arguments. The terms are its problem's only parameters."""
    from sklearn.base import is_classifier

    x, y = estimators.read_xy(x, y)
    loss = read_loss(loss, default="0-1" if is_classifier(estimator) else "squared")
    sample = _sample_of_row_numbers(x, len(y), clusters)
    draws = random_counts(settings.key, n_resamples, len(sample.units))
    seed = estimators.random_state(settings.seed)

    def predict(counts: Array) -> np.ndarray:
        """Refit to the resample that has these counts, and predict every original row."""
        drawn_rows, _ = sample.drawn_rows(counts)
        rows = np.sort(drawn_rows)
        origins = rows if sample.clusters is None else sample.clusters[rows]
        refitted = estimators.fitted(estimator, x, y, rows, origins, seed)
        return np.asarray(refitted.predict(x)).reshape(y.shape)

    each_unit_once = np.ones(draws.width)
    original_prediction = predict(each_unit_once)
    averager = _Averager.of(sample, draws)

    def terms_of(counts: Array) -> _Terms:
        losses = each_row(loss, y, predict(counts))
        return averager.terms(counts, losses)

    return _Setup(
        problem=FunctionProblem(terms_of, estimate=np.zeros(_N_TERMS)),
        draws=draws,
        apparent=float(each_row(loss, y, original_prediction).mean()),
        no_information=no_information(loss, y, original_prediction),
    )


def _sample_of_row_numbers(x: Any, n_rows: int, clusters: Any) -> Sample:
    """Divide an estimator's rows into units, by the argument `clusters=`. The sample's data is the rows' numbers."""
    row_numbers = np.arange(n_rows)
    if isinstance(clusters, str):  # It names a column of x.
        labels = row_values(x, clusters, "clusters")
    else:  # Any labels are matched to the rows by position. x may be a sparse matrix, which has no length.
        labels = row_values(row_numbers, clusters, "clusters")
    if labels is not None and labels.isna().any():
        raise ValueError("clusters has missing values. Give every row a label, or drop those that lack one.")
    every_row = np.ones(n_rows, dtype=bool)
    return Sample.of(row_numbers, every_row, labels)
