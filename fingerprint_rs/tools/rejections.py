"""Which of a planned study's simulations reject the null hypothesis."""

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

_IN_THE_TAIL = 100  # Simulations under the null that lie beyond the critical value, at least.
_TIED = 1e-6  # Rooted statistics this near are the same, as when a discrete response comes up twice.


@dataclass(frozen=True)
class Critical:
    """A test's critical value, as a `rooted` statistic."""

    value: float
    near: tuple[float, ...] = ()
    """If it was simulated: the order statistics one standard error below and above it."""

    @classmethod
    def chi_squared(cls, df: int, alpha: float) -> "Critical":
        from scipy.special import chdtri

        return cls(rooted(chdtri([[df]], alpha)).item())


@dataclass(frozen=True)
class Rejections:
    """Each array has a value for each simulation."""

    rejected: Mask
    refitted: Mask
    faults: Counter[Outcome]
    verified: bool
    from_critical: float
    """The standard error that a simulated critical value adds to the power."""

    @property
    def n_failed(self) -> int:
        return sum(count for status, count in self.faults.items() if isinstance(status, Failed))


def null_simulations(n: int, alpha: float) -> int:
    """How many find the critical value, beside `n` that find the power."""
    needed = max(n, math.ceil(_IN_THE_TAIL / alpha))
    limits.require(needed, limits.RESAMPLES, "The simulations for so small an alpha", 'Use test="lrt".')
    return needed


@dataclass(frozen=True)
class Study:
    """One size of a design. `model` tells the kind of fit."""

    model: PlansStudies
    design: Design
    tested: list[str]
    statistic: str
    """`"lrt"` or `"wald"`."""
    settings: Settings

    def simulated(self, truth: Array, n: int) -> Draws:
        """Every truth has the same random numbers, which makes a curve smooth."""
        return simulated_draws(self.model.simulator(truth, self.design), n, len(self.design.data), self.settings.key)

    def _start(self, draws: Draws) -> Run:
        with one_blas_thread():
            problem = decision_problem(self.model, self.design, self.tested, self.statistic, draws)
        return self.settings.start(problem, draws)

    def critical(self, null_truth: Array, n: int, alpha: float) -> Critical:
        """The statistic that a share `alpha` of n simulations exceed. Those that fail count as below it."""
        run = self._start(self.simulated(null_truth, n))
        rank, error = math.ceil((n + 1) * (1 - alpha)) - 1, round(math.sqrt(n * alpha * (1 - alpha)))
        places = np.clip([rank, rank - error, rank + error], 0, n - 1)
        value, at_places = np.nan, np.full(3, Critical.chi_squared(len(self.tested), alpha).value)
        while at_places[0] != value:  # It is exact once every prediction near it has been refitted.
            _settle(run, value := at_places[0])
            at_places = np.sort(np.nan_to_num(run.params[:, 0], nan=0))[places]
        return Critical(value + _TIED, tuple(at_places[1:]))

    def rejections(self, draws: Draws, critical: Critical) -> Rejections:
        run = self._start(draws)
        _settle(run, critical.value)
        statistics = run.params[:, 0]
        shift = np.ptp([np.mean(statistics > each) for each in critical.near]) / 2 if critical.near else 0.0
        faults = Counter(run.status[run.status != OK])
        return Rejections(statistics > critical.value, run.refitted, faults, run.verified, float(shift))


def _settle(run: Run, critical: float) -> None:
    """Refit every simulation whose side of the critical value is in doubt."""
    run.verify(Goal(np.asarray, thresholds=np.array([critical]), unit=np.array([np.inf])))
