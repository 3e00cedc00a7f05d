"""`cross_validate`, which estimates a model's loss on units that it was not fitted to.

The *units* are rows, or whole clusters. They are divided into *folds*, and each resample leaves one fold out. The
engine predicts or refits each resample's parameters. Two further columns are appended to those, so that it treats them
in the same way: the fold's total loss, and the number of the fold's rows that have a loss.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..api.fits import read_model
from ..api.settings import Settings
from ..core import Array, Indices, warn, whole_number
from ..engine.protocol import Cost, Problem
from ..engine.run import Goal, Run
from ..engine.wrappers import Extended
from ..inference.leaving_out import LeftOut
from ..inference.report import warn_of_faults
from ..models.capabilities import refusing
from ..schemes.plan import numbered, numbers_in
from ..schemes.streams import uniforms
from .losses import ModelLoss

_TOTAL_LOSS = -2
"""The place of a fold's total loss in a row of the problem's parameters. It comes after the model's own."""
_N_SCORED = -1
"""The place, in such a row, of the number of the fold's rows that have a loss."""
_SCORING_COST = Cost(3e4, compiled=False)
"""The nanoseconds that one fold's loss is declared to take."""


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """What `cross_validate` returns.

    Attributes
    ----------
    error : float
        The mean held-out loss of a row.
    std_error : float
        Its standard error, from the spread between folds, as if they were independent.
    losses : Series
        The mean loss in each fold.
    folds : Series
        Each unit's fold.
    refitted : ndarray
        Which resamples were optimised. The others were predicted.
    seed : int
        Given as `rng`, it reproduces this result.
    """

    error: float
    std_error: float
    losses: pd.Series
    folds: pd.Series
    refitted: np.ndarray
    seed: int

    def __repr__(self) -> str:
        return (
            f"{len(self.losses):,}-fold cross-validation: error {self.error:.5g} (standard error {self.std_error:.2g})"
        )


def cross_validate(
    model: Any,
    folds: int | str = 10,
    *,
    loss: Any = None,
    method: Any = "auto",
    rng: Any = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Estimate a model's prediction error by holding out its units: whole clusters, if it has them.

    Parameters
    ----------
    model : fitted model
        A model that was fitted by this package or by statsmodels.
    folds : int or "loo"
        The number of random folds, or `"loo"` to leave out one unit at a time.
    loss : str or callable, optional
        `"squared"`, `"absolute"`, `"0-1"`, `"loglik"` (its negative), or `loss(y, prediction)` with a value for each
        row. By default squared error, or `"loglik"` for `mle`. A held-out cluster's random effects are 0.
    method, rng, n_jobs, executor, progress
        As in `bootstrap`.

    Returns
    -------
    CrossValidation
        The result has the mean held-out `error` and its `std_error`.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> len(fr.cross_validate(model, 5, rng=1).losses)
    5
    """
    model = read_model(model)
    settings = Settings.of(method, rng, n_jobs, executor, progress)
    n_units = len(model.units)
    n_folds = _read_folds(folds, n_units)
    unit_folds = _deal(n_units, n_folds, settings.key)
    with refusing("Cross-validation"):
        without_fold = LeftOut.of(model.case_problem(), unit_folds)
        model_loss = ModelLoss(model, loss)
    rows_by_fold = _rows_by_fold(unit_folds, model.sample.clusters)
    problem = _with_held_out_loss(without_fold, model_loss, rows_by_fold)

    run = settings.start(problem, numbered(n_folds))
    _verify_mean_loss(run, n_folds)
    warn_of_faults(run.status)

    # A fold that failed counts as having no rows. An infinite loss stays infinite.
    totals = np.nan_to_num(run.params[:, _TOTAL_LOSS], posinf=np.inf)
    n_scored = np.nan_to_num(run.params[:, _N_SCORED], posinf=np.inf)
    n_lost = model.n_obs - round(n_scored.sum())
    if n_lost > 0:
        warn(f"{n_lost:,} rows have no held-out prediction, and are left out. Their folds lack a level, or failed.")
    with np.errstate(invalid="ignore"):
        # The error is a ratio of two sums over the folds, and has the usual standard error of a ratio estimator.
        error = totals.sum() / n_scored.sum()
        deviations = totals - error * n_scored
        std_error = np.sqrt(np.sum(deviations**2) * n_folds / (n_folds - 1)) / n_scored.sum()
        mean_losses = totals / n_scored

    fold_labels = model.units if n_folds == n_units else None  # A fold of several units is known by its number.
    return CrossValidation(
        error=float(error),
        std_error=float(std_error),
        losses=pd.Series(mean_losses, fold_labels, name="loss"),
        folds=pd.Series(unit_folds, model.units, name="fold"),
        refitted=run.refitted,
        seed=settings.seed,
    )


def _read_folds(folds: Any, n_units: int) -> int:
    """Return the number of folds for the argument `folds=`. There is at most one for each unit."""
    if folds == "loo":
        return n_units
    n_folds = whole_number('folds, unless it is "loo",', folds, minimum=2)
    return min(n_folds, n_units)


def _deal(n_units: int, n_folds: int, key: np.uint64) -> Indices:
    """Give each unit a fold at random, in shares as equal as can be. With a fold for each unit, fold i is unit i."""
    if n_folds == n_units:
        return np.arange(n_units)
    first_resample = np.array([0])
    (random_numbers,) = uniforms(key, first_resample, n_units)
    folds_in_rotation = np.arange(n_units) % n_folds
    random_order = np.argsort(random_numbers)
    return folds_in_rotation[random_order]


def _rows_by_fold(unit_folds: Indices, clusters: Indices | None) -> list[Indices]:
    """List the rows of each fold. `clusters` gives each row's unit, unless the units are the rows."""
    row_folds = unit_folds if clusters is None else unit_folds[clusters]
    ordered_rows = np.argsort(row_folds, kind="stable")
    fold_sizes = np.bincount(row_folds)
    ends = np.cumsum(fold_sizes)
    starts = ends - fold_sizes
    return [ordered_rows[start:end] for start, end in zip(starts, ends, strict=True)]


def _with_held_out_loss(without_fold: Problem, model_loss: ModelLoss, rows_by_fold: list[Indices]) -> Extended:
    """Append the two further columns to the problem of refitting without a fold, whose batches hold folds' numbers."""

    def further_columns(fold: int, params: Array) -> Array:
        """Give one fold's total loss at these parameters, and then the number of its rows that have a loss."""
        losses = model_loss(params, rows_by_fold[fold])
        total_loss = np.nansum(losses)
        n_scored = np.sum(~np.isnan(losses))
        return np.array([total_loss, n_scored])

    def held_out(batch: Array, params: Array) -> tuple[Array, int]:
        """Give the two further columns for each fold at its row of `params`, and the calls of the objective."""
        columns = []
        for fold, fold_params in zip(numbers_in(batch), params, strict=True):
            columns.append(further_columns(fold, fold_params))
        n_calls = 0
        return np.array(columns), n_calls

    # The original data holds nothing out, so its columns are those of the first fold at the original estimate.
    at_estimate = further_columns(fold=0, params=without_fold.estimate)
    return Extended(without_fold, held_out, at_estimate=at_estimate, extra_cost=_SCORING_COST)


def _total_losses(params: Array) -> Array:
    """Pick the column of total losses, as folds x 1."""
    return params[:, _TOTAL_LOSS, None]


def _verify_mean_loss(run: Run, n_folds: int) -> None:
    """Refit enough folds for the mean of their total losses to come out as if all had been refitted.

    The first pass settles the spread between folds. The second holds the mean to a share of its own standard error.
    """
    run.verify(Goal.of_means(_total_losses))
    # An infinite loss becomes NaN, so that the SD passes over it as it does over a fold that failed.
    finite_totals = np.nan_to_num(run.params[:, _TOTAL_LOSS], nan=np.nan, posinf=np.nan)
    std_error = np.nanstd(finite_totals) / np.sqrt(n_folds)
    run.verify(Goal.of_means(_total_losses, unit=np.array([std_error])))
