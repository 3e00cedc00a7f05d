"""`permutation_test`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..api.fits import read_model
from ..api.settings import Settings, read_resamples
from ..core import Array, Function, choice, format_table, suggestion, tolerances as tol
from ..engine.columns import shares_below, standard_deviations
from ..engine.run import Goal
from ..inference.report import warn_of_faults
from ..inference.statistics import Derived, Statistics
from ..models.base import Model
from ..models.capabilities import Unsuited, refusing
from ..models.extremes_capabilities import HasPeaks
from ..models.sample import nests
from ..schemes.plan import numbered
from ..schemes.streams import uniforms


@dataclass(frozen=True, repr=False, eq=False)
class PermutationTest:
    """What `permutation_test` returns.

    Attributes
    ----------
    statistic : Series
        The statistics of the original data.
    pvalue : Series
        One for each.
    null_distribution : DataFrame
        The statistics under each shuffle.
    refitted : ndarray
        Which resamples were optimised. The others were predicted.
    seed : int
        Given as `rng`, it reproduces this result.
    """

    statistic: pd.Series
    pvalue: pd.Series
    null_distribution: pd.DataFrame
    refitted: np.ndarray
    seed: int

    def __repr__(self) -> str:
        return format_table(pd.DataFrame({"statistic": self.statistic, "pvalue": self.pvalue}))


def permutation_test(
    model: Any,
    column: Any,
    n_resamples: int = 2000,
    *,
    alternative: str = "two-sided",
    within: Any = None,
    derived: Derived | None = None,
    method: Any = "auto",
    rng: Any = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> PermutationTest:
    """Test that one column is unrelated to the others, by refitting with that column shuffled.

    Every statistic gets a p-value, but only those that measure the column's effect are of use. A column that is
    constant within clusters is shuffled between them, and any other within them.

    Parameters
    ----------
    column : str or int
        The name of a predictor; for `mle` and `statistic`, of any column, or its number in an array.
    alternative : {"two-sided", "less", "greater"}
        `"less"`, `"greater"`, or `"two-sided"`, which doubles the smaller of those two as SciPy does.
    within : str or array_like, optional
        A column's name, or a label for each row. Values are then shuffled only within these blocks.
    model, n_resamples, derived, method, rng, n_jobs, executor, progress
        As in `bootstrap`.

    Returns
    -------
    PermutationTest
        With each `statistic` and its `pvalue`.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> float(fr.permutation_test(model, "sad_lag", 19, alternative="greater", rng=1).pvalue["sad_lag"])
    0.05
    """
    model, settings = read_model(model), Settings.of(method, rng, n_jobs, executor, progress)
    choice("alternative", alternative, ("two-sided", "less", "greater"))
    statistics = Statistics.of(model, derived)
    with refusing("A permutation test"):
        shuffled = _shuffler(model, column, within, settings.key)
        problem = model.data_problem(shuffled)
    run = settings.start(problem, numbered(read_resamples(n_resamples)), shuffled)
    observed, names = statistics.values(problem.estimate[None])[0], statistics.names()
    run.verify(Goal(statistics.values, thresholds=observed, unit=np.full(len(names), np.inf)))
    warn_of_faults(run.status)
    statistics.warn_of_undefined(run.params)
    values = statistics.values(run.params)
    # An optimum is known only to the optimiser's tolerance, so a rearrangement of the same data may miss it by that.
    reach = tol.SAME_OPTIMUM * np.nan_to_num(standard_deviations(values)) * (not np.isnan(model.loglik))
    is_tied = (observed - reach <= values) & (values <= observed + reach)
    below, tied = shares_below(np.where(is_tied, observed, values), observed)
    count = np.sum(~np.isnan(values), axis=0)
    less, greater = ((1 + count * share) / (1 + count) for share in (below + tied, 1 - below))
    pvalue = {"less": less, "greater": greater, "two-sided": np.minimum(2 * np.minimum(less, greater), 1)}[alternative]
    null = pd.DataFrame(values, columns=names)
    return PermutationTest(pd.Series(observed, names), pd.Series(pvalue, names), null, run.refitted, settings.seed)


def _values(model: Model, column: Any) -> Any:
    data = model.sample.data
    if not model.takes_any_data and not model.covariates:
        raise Unsuited("it has no predictors that can be shuffled")
    if np.ndim(data) != 2:
        raise Unsuited("its data has one column, and shuffling that changes nothing")
    known = (list(getattr(data, "columns", range(data.shape[1])))) if model.takes_any_data else model.covariates
    if column not in known:
        raise ValueError(f"{column!r} is not a column that can be shuffled. {suggestion(column, dict.fromkeys(known))}")
    return data[:, column] if isinstance(data, np.ndarray) else data[column]


def _shuffler(model: Model, column: Any, within: Any, key: np.uint64) -> Function:
    """From a resample's number to its data. The units of one block trade their values."""
    values = pd.factorize(_values(model, column), use_na_sentinel=False)[0]
    groupings = sorted(model.cluster_codes, key=np.max)
    units = next((each for each in groupings if nests(values, each)), np.arange(model.n_obs))
    around = [each for each in groupings if each.max() < units.max() and nests(each, units)]
    blocks = around[-1] if around else np.zeros(model.n_obs, dtype=np.intp)
    if within is not None:
        given = pd.factorize(model.row_values(within, "within"), use_na_sentinel=False)[0]
        if not nests(given, units):
            raise ValueError(f"{column!r} is shuffled between clusters, so within must be constant in each.")
        blocks = pd.factorize(blocks * (given.max() + 1) + given)[0]
    if isinstance(model, HasPeaks) and nests(peaks := model.peaks.astype(np.intp), units):
        blocks = pd.factorize(2 * blocks + peaks)[0]  # The test is of their sizes, and not of where they occur.
    if nests(values, blocks):
        raise ValueError(f"{column!r} is constant wherever it could be shuffled.")
    data, first = model.sample.data, np.unique(units, return_index=True)[1]
    blocks = blocks[first]

    def shuffle(number: Array) -> Any:
        donors, order = np.empty_like(first), uniforms(key, number.astype(np.intp), len(first))[0]
        donors[np.argsort(blocks, kind="stable")] = np.lexsort([order, blocks])
        rows, shuffled = first[donors[units]], data.copy()
        if isinstance(data, np.ndarray):
            shuffled[:, column] = data[rows, column]
        else:
            shuffled[column] = data[column].array.take(rows)
        return shuffled

    return shuffle
