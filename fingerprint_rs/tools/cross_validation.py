"""`cross_validate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..api.fits import read_model
from ..api.settings import Settings
from ..core import Array, warn, whole_number
from ..engine.protocol import Cost
from ..engine.run import Goal
from ..engine.wrappers import Extended
from ..inference.leaving_out import LeftOut
from ..inference.report import warn_of_faults
from ..models.capabilities import refusing
from ..schemes.plan import numbered
from ..schemes.streams import uniforms
from .losses import ModelLoss


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """What `cross_validate` returns.

    Attributes
    ----------
    error : float
        The mean held-out loss of a row.
    std_error : float
        From the spread between folds, as if they were independent.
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
        Or a fitted statsmodels result.
    folds : int or "loo"
        How many random folds, or `"loo"` to leave out one unit at a time.
    loss : str or callable, optional
        `"squared"`, `"absolute"`, `"0-1"`, `"loglik"` (its negative), or `loss(y, prediction)` with a value for each
        row. By default squared error, or `"loglik"` for `mle`. A held-out cluster's random effects are 0.
    method, rng, n_jobs, executor, progress
        As in `bootstrap`.

    Returns
    -------
    CrossValidation
        With the mean held-out `error` and its `std_error`.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> len(fr.cross_validate(model, 5, rng=1).losses)
    5
    """
    model, settings = read_model(model), Settings.of(method, rng, n_jobs, executor, progress)
    n = len(model.units)
    n_folds = n if folds == "loo" else min(whole_number('folds, unless it is "loo",', folds, 2), n)
    groups = np.arange(n) if n_folds == n else np.argsort(uniforms(settings.key, np.arange(1), n)[0]) % n_folds
    with refusing("Cross-validation"):
        problem, losses = LeftOut.of(model.case_problem(), groups), ModelLoss(model, loss)
    of_rows = groups if model.sample.clusters is None else groups[model.sample.clusters]
    rows = np.split(np.argsort(of_rows, kind="stable"), np.cumsum(np.bincount(of_rows))[:-1])

    def held_out(batch: Array, params: Array) -> tuple[Array, Any]:
        """Each fold's total loss, and the number of rows that have one."""
        found = [losses(each, rows[int(fold)]) for fold, each in zip(batch[:, 0], params, strict=True)]
        return np.array([[np.nansum(each), np.sum(~np.isnan(each))] for each in found]), 0

    first = held_out(np.zeros((1, 1)), problem.estimate[None])[0][0]
    run = settings.start(Extended(problem, held_out, first, Cost(3e4, compiled=False)), numbered(n_folds))
    run.verify(Goal(lambda params: params[:, -2:-1], multiples=(0,)))
    spread = np.nanstd(np.nan_to_num(run.params[:, -2], nan=np.nan, posinf=np.nan)) / np.sqrt(n_folds)
    run.verify(Goal(lambda params: params[:, -2:-1], multiples=(0,), unit=np.array([spread])))
    warn_of_faults(run.status)
    totals, counts = np.nan_to_num(run.params[:, -2:], posinf=np.inf).T
    if (lost := model.n_obs - round(counts.sum())) > 0:
        warn(f"{lost:,} rows have no held-out prediction, and are left out. Their folds lack a level, or failed.")
    with np.errstate(invalid="ignore"):
        error = totals.sum() / counts.sum()
        std_error = np.sqrt(np.sum((totals - error * counts) ** 2) * n_folds / (n_folds - 1)) / counts.sum()
        by_fold = pd.Series(totals / counts, model.units if n_folds == n else None, name="loss")
    membership = pd.Series(groups, model.units, name="fold")
    return CrossValidation(float(error), float(std_error), by_fold, membership, run.refitted, settings.seed)
