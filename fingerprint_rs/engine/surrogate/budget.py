"""What a surrogate costs and what it saves. Costs are declared, and errors are the surrogate's own estimates."""

from dataclasses import dataclass

import numpy as np

from ...core import Array, quietly, tolerances as tol
from ..pilot import PilotSample
from ..protocol import Fingerprints
from ..verified import start_up_size
from .interpolation import n_monomials
from .minima import Minima
from .run import FEWEST_REFITS
from .sums import Sums

MOST_POINTS = 2000
"""The algebra for more would outlast the refits of a quick function."""
MOST_CELLS = 2 * 10**7
"""160 MB of the units' values."""
ROUGH = np.full(1, 0.3)
"""The doubt of fingerprints that predict nothing well enough."""
_USUAL_RESAMPLES = 2000  # The size is chosen for this many, so that adding resamples to a run does not change it.
_GROWTH, _MOST_GROWTHS = 1.25, 4  # Sizes are powers of the first apart, and a stage goes up by at most that many.
_STAGE = 1e8  # Nanoseconds to tune the axes and to solve the pilot sample.
_BAND = 4.0  # An error band, in doubts.
# A step of a search shrinks its error by the first, down to the second. One from another start takes the third.
_CONTRACTION, _LAST_STEP, _RESTART_STEPS = 4.0, 3e-3, 8


@dataclass(frozen=True)
class Budget:
    """In nanoseconds."""

    sums: Sums
    pilot: PilotSample
    scale: float = 1.0
    """Of the cloud of optima, in standard errors."""

    @property
    def sizes(self) -> list[int]:
        """The numbers of calls to choose from. None is above half of one step for each resample."""
        k, width = len(self.sums.centre), self.sums.n_units * self.sums.n_terms
        most = min(MOST_POINTS, MOST_CELLS // width, self.pilot.draws.n_resamples * self.sums.searching.worth / 2)
        return [n for step in range(40) if (n := round((2 * n_monomials(k) + 8) * _GROWTH**step)) <= most]

    def refits(self, doubt: Array, n_first: int = FEWEST_REFITS) -> float:
        """With errors like these, a resample is refitted if its band reaches any of the 2k endpoints of 95% intervals.

        There the density of the replicates is about 0.06.
        """
        bands, k = _BAND * doubt / self.scale, len(self.sums.centre)
        share = -np.expm1(-2 * k * 0.06 * 2 * np.maximum(bands - self.pilot.tolerance / 2, 0))
        calls = np.mean((n_first + _USUAL_RESAMPLES * share) * _steps(doubt)) * self.sums.searching.worth
        return float(calls * self.sums.cost.nanoseconds)

    def algebra(self, n: int) -> float:
        """Of solving every resample on `n` points."""
        return _USUAL_RESAMPLES * n * (150 + 0.05 * (self.sums.n_units * self.sums.n_terms + 2 * n))

    def next_size(self, n: int, doubt: Array) -> int | None:
        """With `n` calls made, which leave this `doubt`. None if no more would pay.

        Each degree of a polynomial takes 1 + k/4 times the points, and leaves about a sixth of the error. Before any
        call the doubt is that of derivatives, which are about as good as the fewest points.
        """
        k = len(self.sums.centre)
        if not k or not (sizes := [each for each in self.sizes if each > n]):
            return None
        gains = (np.array(sizes) / (n or sizes[0])) ** (np.log(6) / np.log1p(k / 4))
        calls = [(size - n) * self.sums.cost.nanoseconds + _STAGE + 0.05 * size**3 for size in sizes]
        costs = np.add(
            calls, [self.algebra(size) + self.refits(doubt / gain) for size, gain in zip(sizes, gains, strict=True)]
        )
        if costs.min() >= self.algebra(n) + self.refits(doubt, FEWEST_REFITS if n else start_up_size(k)):
            return None
        return sizes[min(int(costs.argmin()), _MOST_GROWTHS - 1 if n else 1)]


@quietly()
def taylor_doubt(found: Fingerprints | None, n_units: int) -> Array:
    """The next term of a series is about the last times its ratio to the first. Few units leave some in any case."""
    if found is None:
        return ROUGH
    length = np.linalg.norm(found.features, axis=1)
    doubt = np.maximum(found.correction**2 / length, 0.2 * length**2 / n_units)
    return np.where(np.isfinite(found.guess.sum(axis=1) + doubt), doubt, 1)


@quietly()
def refit_calls(sums: Sums, cloud: Minima, taylor: Fingerprints | None) -> float:
    """About how many calls a search from a `taylor` guess makes, with those from other starts where it is atypical."""
    optima = sums.report(cloud.points, cloud.profiled)
    moves = (np.nan if taylor is None else sums.clipped(taylor.guess) - optima) / np.maximum(
        optima.std(axis=0), tol.TINY
    )
    errors = (
        np.linalg.norm(np.broadcast_to(moves, optima.shape), axis=1) * np.std(cloud.points / sums.spread, axis=0).max()
    )
    steps = _steps(errors) + _RESTART_STEPS * sums.searching.n_restarts * ~cloud.typical
    return 1 + float(steps.mean()) * sums.searching.calls


def _steps(errors: Array) -> Array:
    """Of a search that starts this many standard errors from its optimum. NaN means that it has no guess."""
    return 1 + np.log1p(np.fmin(errors, 2) / _LAST_STEP) / np.log(_CONTRACTION)
