"""The table and the notes of a power analysis.

A *study* is one size of a design, with one set of true values. Its *power* is the share of its simulations in which the
test rejected, by exceeding a *critical value*. An *arm* is the clusters that share their values of the tested columns.
"""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, warn
from ..engine.outcomes import Outcome
from .rejections import Rejections

_LOWER_END = 0.025
"""The probability at the lower end of the power's 95% interval."""
_UPPER_END = 0.975
"""The probability at the upper end of the power's 95% interval."""
_MOST_FAULTS_LISTED = 3
"""The notes count only this many kinds of failure or warning, the commonest."""
_FEW_LEVELS = 30
"""A factor with fewer levels than this gets a note of caution.

With so few, a balanced design's chi-squared tests of a cluster-level effect reject over 6% of true nulls at 5%.
"""


class StudyResult(NamedTuple):
    """One study, which is a row of the table."""

    label: dict[str, Any]
    """The study's sizes and its listed true values, by name. They make the table's index."""
    n_levels: dict[str, int]
    """The number of levels of each grouping factor."""
    arms: dict[str, int]
    """The number of clusters in each arm, by the name of its column in the table."""
    rejections: Rejections
    """The decision of each of the study's simulations."""


def table_of(studies: list[StudyResult]) -> pd.DataFrame:
    """Make the table with a row for each study: its power, an interval for that, its failures and its arms."""
    n_simulations = len(studies[0].rejections.rejected)  # Every study has the same number.
    n_rejected = np.array([study.rejections.rejected.sum() for study in studies])
    critical_errors = np.array([study.rejections.error_from_critical for study in studies])
    lower, upper = _intervals(n_rejected, n_simulations, critical_errors)
    table = pd.DataFrame(
        {
            "power": n_rejected / n_simulations,
            "lower": lower,
            "upper": upper,
            "failed": [study.rejections.n_failed for study in studies],
        }
    )
    arms = pd.DataFrame([study.arms for study in studies], index=table.index)
    table = table.join(arms.fillna(0).astype(int))  # A study has no clusters in an arm that only others have.
    return table.set_axis(_index(studies))


def _intervals(k: Array, n: int, critical_errors: Array) -> tuple[Array, Array]:
    """Give the lower and upper ends of each power, for k rejections in n simulations.

    The interval is Clopper and Pearson's, whose ends are quantiles of beta distributions. A simulated critical value
    adds an independent error to each power, whose SD is in `critical_errors`. So each side of the interval becomes the
    root of the sum of its own square and that of a normal margin for this error.
    """
    from scipy.special import betaincinv, ndtri

    power = k / n
    binomial_lower = np.where(k > 0, betaincinv(k, n - k + 1, _LOWER_END), 0)
    binomial_upper = np.where(k < n, betaincinv(k + 1, n - k, _UPPER_END), 1)
    critical_margin = ndtri(_UPPER_END) * critical_errors
    margin_below = np.hypot(power - binomial_lower, critical_margin)
    margin_above = np.hypot(binomial_upper - power, critical_margin)
    return np.maximum(power - margin_below, 0), np.minimum(power + margin_above, 1)


def _index(studies: list[StudyResult]) -> pd.Index:
    """Make an index of the studies' labels, with a level for each name in them."""
    labels = pd.DataFrame([study.label for study in studies])
    if len(labels.columns) > 1:
        return pd.MultiIndex.from_frame(labels)
    (only_name,) = labels.columns
    return pd.Index(labels[only_name])


def notes_on_faults(studies: list[StudyResult]) -> list[str]:
    """Give lines on fits that failed or warned, and on predictions that were not checked. It warns if any failed."""
    all_rejections = [study.rejections for study in studies]
    faults: Counter[Outcome] = Counter()
    for rejections in all_rejections:
        faults.update(rejections.faults)
    notes = [f"  {count:,} {fault}" for fault, count in faults.most_common(_MOST_FAULTS_LISTED)]

    n_failed = sum(rejections.n_failed for rejections in all_rejections)
    if n_failed > 0:
        worst_share = max(rejections.n_failed / len(rejections.rejected) for rejections in all_rejections)
        message = (
            f"{n_failed:,} simulations failed, and count as not rejecting. They could add {worst_share:.2g} to a power."
        )
        notes.append(message)
        warn(message)
    if not all(rejections.verified for rejections in all_rejections):
        notes.append("The method did not measure the error of its predictions, so some decisions may be wrong.")
    return notes


def notes_on_few_levels(studies: list[StudyResult]) -> list[str]:
    """Give a line of caution if some study has too few levels of a factor for the chi-squared distribution to serve."""
    names_by_count = defaultdict(list)
    for study in studies:
        for name, count in study.n_levels.items():
            if count < _FEW_LEVELS:
                names_by_count[count].append(name)
    if not names_by_count:
        return []
    fewest = min(names_by_count)
    name = min(names_by_count[fewest])  # Of factors that tie, the first in alphabetical order is named.
    return [
        f"With {fewest} levels of {name}, this test can reject more often than alpha says, and its power is then too "
        'high. test="bootstrap" does not.'
    ]
