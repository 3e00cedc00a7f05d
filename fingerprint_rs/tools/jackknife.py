"""`jackknife`, which estimates bias and standard errors by leaving out each unit in turn.

A *unit* is a row, or a whole cluster, and there are n of them. A *replicate* is a statistic's value without one unit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..api.fits import read_model
from ..api.settings import Settings
from ..core import Array, format_table
from ..engine.columns import means, standard_deviations
from ..engine.run import Goal, Run
from ..inference.leaving_out import LeftOut
from ..inference.report import warn_of_faults
from ..inference.statistics import Derived, Statistics
from ..models.capabilities import refusing
from ..schemes.plan import numbered


@dataclass(frozen=True, repr=False, eq=False)
class Jackknife:
    """What `jackknife` returns.

    Attributes
    ----------
    estimate : Series
        The statistics of the original data.
    bias : Series
        The jackknife's estimates of their bias.
    std_error : Series
        The jackknife's estimates of their standard errors. These and the bias are infinite if some replicate is.
    replicates : DataFrame
        The statistics without each unit.
    refitted : ndarray
        Which resamples were optimised. The others were predicted.
    """

    estimate: pd.Series
    bias: pd.Series
    std_error: pd.Series
    replicates: pd.DataFrame
    refitted: np.ndarray

    def __repr__(self) -> str:
        return format_table(pd.DataFrame({"estimate": self.estimate, "bias": self.bias, "std_error": self.std_error}))


def jackknife(
    model: Any,
    *,
    derived: Derived | None = None,
    method: Any = "auto",
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Jackknife:
    """Leave out each of the model's units in turn.

    With `method="auto"`, the bias and the standard error are within a hundredth of a standard error of what refitting
    everything gives.

    Parameters
    ----------
    model, derived, method, n_jobs, executor, progress
        As in `bootstrap`.

    Returns
    -------
    Jackknife
        The result has the `bias` and `std_error` of each statistic.

    Examples
    --------
    >>> import numpy as np
    >>> import fingerprint_rs as fr
    >>> fr.jackknife(fr.statistic(np.var, [1.0, 2.0, 6.0])).bias.round(3).tolist()
    [-2.333]
    """
    model = read_model(model)
    seed = 0  # No resample is random. The seed serves only the method's own choices.
    settings = Settings.of(method, seed, n_jobs, executor, progress)
    statistics = Statistics.of(model, derived)
    n_units = len(model.units)
    with refusing("The jackknife"):
        problem = LeftOut.of(model.case_problem(), groups=np.arange(n_units))

    def data_without(unit_number: Array) -> Any:
        """Give the data set that one row of a batch stands for. That row holds the number of the unit left out."""
        (weights,) = problem.decode(unit_number[None])
        return model.sample.materialise(weights)

    run = settings.start(problem, numbered(n_units), data_without)
    _verify(run, statistics, n_units)
    warn_of_faults(run.status)
    statistics.warn_of_undefined(run.params)

    replicates = statistics.values(run.params)
    (estimate,) = statistics.values(problem.estimate[None])
    names = statistics.names()
    return Jackknife(
        estimate=pd.Series(estimate, names),
        bias=pd.Series(_biases(replicates, estimate), names),
        std_error=pd.Series(_std_errors(replicates), names),
        replicates=pd.DataFrame(replicates, model.units, names),
        refitted=run.refitted,
    )


def _verify(run: Run, statistics: Statistics, n_units: int) -> None:
    """Refit enough for the standard errors, and then the biases, to come out as if everything had been refitted.

    An error in the replicates' mean enters the bias n - 1 times, and the standard error is about sqrt(n) times their
    SD. So the mean is held to a share of SD / sqrt(n), which holds the bias to that share of the standard error.
    """
    run.verify(Goal(statistics.values))  # A goal with no endpoints settles the SDs alone.
    sds = standard_deviations(statistics.values(run.params))
    run.verify(Goal.of_means(statistics.values, unit=sds / np.sqrt(n_units)))


def _biases(replicates: Array, estimate: Array) -> Array:
    """Give each statistic's bias, which is (n - 1) * (mean replicate - estimate), from units x statistics."""
    n = len(replicates)
    with np.errstate(invalid="ignore"):
        shifts = means(replicates) - estimate
        # `means` passes over infinite values, so they are added back. Those of both signs give NaN.
        shifts[np.isposinf(replicates).any(axis=0)] += np.inf
        shifts[np.isneginf(replicates).any(axis=0)] -= np.inf
    return (n - 1) * shifts


def _std_errors(replicates: Array) -> Array:
    """Give each statistic's standard error, which is SD * (n - 1) / sqrt(n), or infinite if some replicate is."""
    n = len(replicates)
    errors = standard_deviations(replicates) * (n - 1) / np.sqrt(n)
    return np.where(np.isinf(replicates).any(axis=0), np.inf, errors)
