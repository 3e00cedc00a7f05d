"""Which of a planned study's simulations reject the null hypothesis.

A *simulation* is one response, drawn from a *truth*, which is a vector of parameters. It *rejects* if its statistic is
above the *critical value*, which a share alpha of the statistics exceed under the null hypothesis. Both are always on
the scale of `decisions.rooted`. The engine predicts each statistic, and refits only where the decision is in doubt.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..api.settings import Settings
from ..core import Array, Mask, limits, one_blas_thread
from ..engine.outcomes import OK, Failed, Outcome
from ..engine.protocol import Draws
from ..engine.run import Goal, Run
from ..models.design import Design
from ..models.planning_capabilities import PlansStudies
from ..schemes.responses import simulated_draws
from .decisions import decision_problem, rooted

_FEWEST_IN_TAIL = 100
"""At least this many simulations under the null lie beyond the critical value."""
_TIED = 1e-6
"""The margin that is added to a simulated critical value, so that a statistic which ties with it does not reject.

Ties occur when a discrete response comes up twice.
"""


@dataclass(frozen=True)
class Critical:
    """A test's critical value."""

    value: float
    """The rooted statistic above which a simulation rejects."""
    error_range: tuple[float, float] | None = None
    """The order statistics one standard error below and above a simulated value. Any other value has None."""

    @classmethod
    def chi_squared(cls, df: int, alpha: float) -> "Critical":
        """Take the critical value from the chi-squared distribution with `df` degrees of freedom."""
        from scipy.special import chdtri

        upper_quantile = chdtri(df, alpha)
        return cls(float(rooted(upper_quantile)))

    def error_in_power(self, statistics: Array) -> float:
        """Give the standard error that this value's own error adds to the share of these statistics that exceed it."""
        if self.error_range is None:
            return 0.0
        low, high = self.error_range
        power_at_low = np.mean(statistics > low)
        power_at_high = np.mean(statistics > high)
        return float(power_at_low - power_at_high) / 2


@dataclass(frozen=True)
class Rejections:
    """The decisions of one study. Each array has a value for each simulation."""

    rejected: Mask
    """Whether each simulation rejected the null hypothesis."""
    refitted: Mask
    """Whether each simulation was refitted. The decisions of the others were predicted."""
    faults: Counter[Outcome]
    """How many simulations ended with each failure or warning."""
    verified: bool
    """Whether the method measured the error of its predictions, or made none."""
    error_from_critical: float
    """The standard error that a simulated critical value adds to the power."""

    @property
    def n_failed(self) -> int:
        """The number of simulations that could not be fitted or tested."""
        return sum(count for outcome, count in self.faults.items() if isinstance(outcome, Failed))


def null_simulations(n_simulations: int, alpha: float) -> int:
    """Tell how many simulations under the null find the critical value, if `n_simulations` find the power."""
    needed = max(n_simulations, math.ceil(_FEWEST_IN_TAIL / alpha))
    limits.require(needed, limits.RESAMPLES, "The simulations for so small an alpha", 'Use test="lrt".')
    return needed


@dataclass(frozen=True)
class Study:
    """One size of a design, whose responses can be simulated and tested."""

    model: PlansStudies
    """The user's model, which tells the kind of fit. Its own design is not the study's."""
    design: Design
    """The design at the study's size."""
    tested: list[str]
    """The names of the coefficients that the null hypothesis puts at 0."""
    statistic_kind: str
    """The kind of the test's statistic, which is `"lrt"` or `"wald"`."""
    settings: Settings

    def simulated(self, truth: Array, n_simulations: int) -> Draws:
        """Simulate responses from a truth. Every truth has the same random numbers, which makes a curve smooth."""
        simulator = self.model.simulator(truth, self.design)
        return simulated_draws(simulator, n_simulations, len(self.design.data), self.settings.key)

    def _start(self, draws: Draws) -> Run:
        """Begin a run whose one parameter is the statistic of each of these responses."""
        with one_blas_thread():
            problem = decision_problem(self.model, self.design, self.tested, self.statistic_kind, draws)
        return self.settings.start(problem, draws)

    def critical(self, null_truth: Array, n: int, alpha: float) -> Critical:
        """Find the statistic that a share `alpha` of n simulations exceed. Those that fail count as below it."""
        run = self._start(self.simulated(null_truth, n))
        rank = math.ceil((n + 1) * (1 - alpha)) - 1  # Ranks count from 0.
        rank_error = round(math.sqrt(n * alpha * (1 - alpha)))  # This is the SD of a binomial count.
        last_rank = n - 1
        low_rank = np.clip(rank - rank_error, 0, last_rank)
        high_rank = np.clip(rank + rank_error, 0, last_rank)
        rank = min(rank, last_rank)

        # The order statistic is exact once every prediction near it has been refitted. But those refits may move it, so
        # they are repeated until it stays where it is.
        candidate = Critical.chi_squared(len(self.tested), alpha).value
        while True:
            statistics = _settled_statistics(run, candidate)
            ordered = _with_failures_first(statistics)
            at_rank = ordered[rank]
            if at_rank == candidate:
                return Critical(at_rank + _TIED, error_range=(ordered[low_rank], ordered[high_rank]))
            candidate = at_rank

    def rejections(self, draws: Draws, critical: Critical) -> Rejections:
        """Test each of these responses. One that fails has no statistic, and so does not reject."""
        run = self._start(draws)
        statistics = _settled_statistics(run, critical.value)
        has_fault = run.status != OK
        return Rejections(
            rejected=statistics > critical.value,
            refitted=run.refitted,
            faults=Counter(run.status[has_fault]),
            verified=run.verified,
            error_from_critical=critical.error_in_power(statistics),
        )


def _with_failures_first(statistics: Array) -> Array:
    """Sort the statistics, with each failed simulation first, as a 0. An infinite one becomes the largest float.

    If so many fail that the critical value is one of those zeros, every simulation that has a statistic rejects.
    """
    has_failed = np.isnan(statistics)
    of_failures = np.zeros(has_failed.sum())
    of_others = np.sort(np.nan_to_num(statistics[~has_failed]))
    return np.concatenate([of_failures, of_others])


def _settled_statistics(run: Run, critical_value: float) -> Array:
    """Refit every simulation whose side of the critical value is in doubt, and give all their statistics."""
    # The run's only parameter is the statistic itself.
    run.verify(Goal.of_sides(statistics=lambda params: params, thresholds=np.array([critical_value])))
    return run.params.ravel()
