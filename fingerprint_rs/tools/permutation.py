"""`permutation_test`, which refits a model with one column of its data shuffled.

A *carrier* is what holds one value of that column: a whole cluster if the column is constant within clusters, and
otherwise a row. Carriers trade their values, but only within a *block*. Clusters, carriers and blocks are all given as
*codes*: a number from 0 for each row. `nests(outer, inner)` tells whether rows that share an inner code always share
their outer one. A *clustering* is the codes of one of the model's grouping factors, and a *replicate* is the statistics
of one shuffle.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..api.fits import read_model
from ..api.settings import Settings, read_resamples
from ..core import Array, Indices, choice, format_table, suggestion, tolerances as tol
from ..engine.columns import shares_below, standard_deviations
from ..engine.run import Goal
from ..inference.report import warn_of_faults
from ..inference.statistics import Derived, Statistics
from ..models.base import Model
from ..models.capabilities import Unsuited, refusing
from ..models.extremes_capabilities import HasPeaks
from ..models.sample import nests
from ..schemes.plan import numbered, numbers_in
from ..schemes.streams import uniforms


@dataclass(frozen=True, repr=False, eq=False)
class PermutationTest:
    """What `permutation_test` returns.

    Attributes
    ----------
    statistic : Series
        The statistics of the original data.
    pvalue : Series
        The p-value of each statistic.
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
        The side that counts against the null hypothesis. `"two-sided"` doubles the smaller p-value, as SciPy does.
    within : str or array_like, optional
        A column's name, or a label for each row. Values are then shuffled only within these blocks.
    model, n_resamples, derived, method, rng, n_jobs, executor, progress
        As in `bootstrap`.

    Returns
    -------
    PermutationTest
        The result has each `statistic` and its `pvalue`.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> float(fr.permutation_test(model, "sad_lag", 19, alternative="greater", rng=1).pvalue["sad_lag"])
    0.05
    """
    model = read_model(model)
    settings = Settings.of(method, rng, n_jobs, executor, progress)
    choice("alternative", alternative, ("two-sided", "less", "greater"))
    statistics = Statistics.of(model, derived)
    with refusing("A permutation test"):
        shuffler = _Shuffler.of(model, column, within, settings.key)
        problem = model.data_problem(shuffler.shuffled_data)

    draws = numbered(read_resamples(n_resamples))
    run = settings.start(problem, draws, shuffler.shuffled_data)
    (observed,) = statistics.values(problem.estimate[None])
    names = statistics.names()
    run.verify(Goal.of_sides(statistics.values, thresholds=observed))
    warn_of_faults(run.status)
    statistics.warn_of_undefined(run.params)

    replicates = statistics.values(run.params)
    compared = replicates
    if model.has_likelihood:  # Any other model, such as a plain statistic, is taken to be exact.
        compared = _with_near_ties_exact(replicates, observed)
    return PermutationTest(
        statistic=pd.Series(observed, names),
        pvalue=pd.Series(_pvalues(compared, observed, alternative), names),
        null_distribution=pd.DataFrame(replicates, columns=names),
        refitted=run.refitted,
        seed=settings.seed,
    )


def _with_near_ties_exact(replicates: Array, observed: Array) -> Array:
    """Copy the replicates, with the observed value in place of any that is within the optimiser's tolerance of it.

    An optimum is known only to that tolerance, so a rearrangement of the same data may miss it by so much.
    """
    tolerance = tol.SAME_OPTIMUM * np.nan_to_num(standard_deviations(replicates))
    is_tied = (observed - tolerance <= replicates) & (replicates <= observed + tolerance)
    return np.where(is_tied, observed, replicates)


def _pvalues(replicates: Array, observed: Array, alternative: str) -> Array:
    """Give each statistic's p-value. A tie counts on both sides, and the data counts as one of its own shuffles."""
    share_below, share_tied = shares_below(replicates, observed)
    n_present = np.sum(~np.isnan(replicates), axis=0)
    less = (1 + n_present * (share_below + share_tied)) / (1 + n_present)
    greater = (1 + n_present * (1 - share_below)) / (1 + n_present)
    if alternative == "less":
        return less
    if alternative == "greater":
        return greater
    return np.minimum(2 * np.minimum(less, greater), 1)


@dataclass(frozen=True, eq=False)
class _Shuffler:
    """The maker of each resample's data set, in which the carriers of each block have traded their values."""

    data: Any
    """The original data frame or array."""
    column: Any
    """The name of the column that is shuffled, or its number in an array."""
    carriers: Indices
    """The code of each row's carrier."""
    first_rows: Indices
    """The number of each carrier's first row."""
    blocks: Indices
    """The code of each carrier's block."""
    key: np.uint64
    """The key of the random stream."""

    @classmethod
    def of(cls, model: Model, column: Any, within: Any, key: np.uint64) -> "_Shuffler":
        """Read the arguments `column` and `within=`, and work out the carriers and the blocks."""
        values = _codes(_read_column(model, column))
        clusterings = sorted(model.cluster_codes, key=_n_codes)  # The one with the fewest clusters comes first.
        carriers = _carriers(values, clusterings)
        blocks = _enclosing_clusters(carriers, clusterings)
        if within is not None:
            users_blocks = _codes(model.row_values(within, "within"))
            if not nests(users_blocks, carriers):
                raise ValueError(
                    f"{column!r} is shuffled between clusters, so within must be constant in each. "
                    "Give blocks that hold whole clusters."
                )
            blocks = _subdivided(blocks, users_blocks)
        if isinstance(model, HasPeaks):
            # Such a model fits only the peaks over a threshold. The test is of their sizes, and not of where they
            # occur. So peaks trade only with peaks.
            is_peak = model.peaks.astype(np.intp)
            if nests(is_peak, carriers):
                blocks = _subdivided(blocks, is_peak)
        if nests(values, blocks):
            raise ValueError(
                f"{column!r} is constant wherever it could be shuffled. Choose another column, or wider blocks."
            )
        _, first_rows = np.unique(carriers, return_index=True)
        return cls(model.sample.data, column, carriers, first_rows, blocks[first_rows], key)

    def shuffled_data(self, resample: Array) -> Any:
        """Make the data set for one row of a batch, which holds only the resample's number."""
        n_carriers = len(self.first_rows)
        (random_numbers,) = uniforms(self.key, numbers_in(resample[None]), n_carriers)
        # The carriers are listed block by block twice: in their own order within each, and in a random one. Each takes
        # the value of its donor, which is the carrier at the same place in the second list.
        in_own_order = np.argsort(self.blocks, kind="stable")
        in_random_order = np.lexsort([random_numbers, self.blocks])  # It sorts by the last key first.
        donors = np.empty_like(self.first_rows)
        donors[in_own_order] = in_random_order
        donor_of_row = donors[self.carriers]
        source_rows = self.first_rows[donor_of_row]

        shuffled = self.data.copy()
        if isinstance(self.data, np.ndarray):
            shuffled[:, self.column] = self.data[source_rows, self.column]
        else:
            shuffled[self.column] = self.data[self.column].array.take(source_rows)
        return shuffled


def _read_column(model: Model, column: Any) -> Any:
    """Give the values of the column that is to be shuffled, or raise ValueError if the model does not allow that.

    A model that `takes_any_data`, such as a user's likelihood, allows every column. Others allow their `covariates`.
    """
    data = model.sample.data
    if not model.takes_any_data and not model.covariates:
        raise Unsuited("it has no predictors that can be shuffled")
    if np.ndim(data) != 2:
        raise Unsuited("its data has one column, and shuffling that changes nothing")
    known: list[Any]
    if not model.takes_any_data:
        known = list(model.covariates)
    elif hasattr(data, "columns"):
        known = list(data.columns)
    else:
        known = list(range(data.shape[1]))
    if column not in known:
        raise ValueError(f"{column!r} is not a column that can be shuffled. {suggestion(column, dict.fromkeys(known))}")
    return data[:, column] if isinstance(data, np.ndarray) else data[column]


def _codes(values: Any) -> Indices:
    """Number the distinct values from 0, in the order in which they occur. A missing value counts as one of them."""
    codes, _ = pd.factorize(values, use_na_sentinel=False)
    return codes


def _n_codes(codes: Indices) -> int:
    """Count the things that these codes number from 0."""
    return int(codes.max()) + 1


def _carriers(values: Indices, clusterings: list[Indices]) -> Indices:
    """Give the first of the clusterings within whose clusters the values are constant, or else the rows' numbers."""
    for clusters in clusterings:
        if nests(values, clusters):
            return clusters
    return np.arange(len(values))


def _enclosing_clusters(carriers: Indices, clusterings: list[Indices]) -> Indices:
    """Give the last of the clusterings that groups whole carriers together, or else one block of all the rows."""
    for clusters in reversed(clusterings):
        are_fewer_than_carriers = _n_codes(clusters) < _n_codes(carriers)
        if are_fewer_than_carriers and nests(clusters, carriers):
            return clusters
    return np.zeros(len(carriers), dtype=np.intp)


def _subdivided(blocks: Indices, labels: Indices) -> Indices:
    """Split each block by its rows' labels, and give the codes of the new blocks."""
    n_labels = _n_codes(labels)
    pair_numbers = blocks * n_labels + labels  # Each pair of a block and a label has a number of its own.
    return _codes(pair_numbers)
