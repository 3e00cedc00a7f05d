"""`jackknife`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..api.fits import read_model
from ..api.settings import Settings
from ..core import format_table
from ..engine.columns import means, standard_deviations
from ..engine.run import Goal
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
        And of their standard errors. Both are infinite if some replicate is.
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
        With the `bias` and `std_error` of each statistic.

    Examples
    --------
    >>> import numpy as np
    >>> import fingerprint_rs as fr
    >>> fr.jackknife(fr.statistic(np.var, [1.0, 2.0, 6.0])).bias.round(3).tolist()
    [-2.333]
    """
    model, settings = read_model(model), Settings.of(method, 0, n_jobs, executor, progress)
    statistics, n = Statistics.of(model, derived), len(model.units)
    with refusing("The jackknife"):
        problem = LeftOut.of(model.case_problem(), np.arange(n))
    run = settings.start(problem, numbered(n), lambda row: model.sample.materialise(problem.decode(row[None])[0]))
    run.verify(Goal(statistics.values))
    spread = standard_deviations(statistics.values(run.params))
    # The bias is n - 1 times an error in the mean, and the standard error about sqrt(n) times the spread.
    run.verify(Goal(statistics.values, multiples=(0,), unit=spread / np.sqrt(n)))
    warn_of_faults(run.status)
    statistics.warn_of_undefined(run.params)
    values, estimate = statistics.values(run.params), statistics.values(problem.estimate[None])[0]
    names, error = statistics.names(), standard_deviations(values) * (n - 1) / np.sqrt(n)
    with np.errstate(invalid="ignore"):
        bias = (n - 1) * (means(values) - estimate + np.where(np.isinf(values), values, 0).sum(axis=0))
    error[np.isinf(values).any(axis=0)] = np.inf
    columns = (pd.Series(each, names) for each in (estimate, bias, error))
    return Jackknife(*columns, pd.DataFrame(values, model.units, names), run.refitted)  # type: ignore[call-arg]
