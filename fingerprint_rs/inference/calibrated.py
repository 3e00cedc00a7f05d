"""The calibrated interval of a bootstrap, and its p-values.

Each end is the outermost of the estimate and of the ends from up to two *sources*, which `calibrated_ends` describes:

- `Solved` is a quantile of the *solutions*, which are the parameters from which simulations give our estimate.
- `Corrected` is a quantile of the replicates, at a level that allows for their skewness and their *median bias*, the
  share of them below the estimate.

Both may be partly predicted. To *verify* an end is to refit what could move it, and its *prediction error* is how far
it may still be off.

A *nominal score* is the standard normal quantile of the level that is asked of an end. Ends, and whatever goes with
them, are arrays of (lower, upper) x statistics. `OUTWARDS` is -1 for the lower end and 1 for the upper. A `scale` says
how variance components are shown.
"""

import numpy as np

from ..core import Array
from ..engine.columns import Ordered
from .calibrated_ends import OUTWARDS, Corrected, EndSource, Solved, outermost, scores_of
from .calibration import LARGEST_NOMINAL_SCORE
from .endpoints import Endpoints
from .reach import USUAL_SCORE
from .replicates import Replicates

_N_HALVINGS = 24
"""The number of steps of the bisection that finds a p-value's score. They leave it within 5e-7."""


def end_sources(replicates: Replicates, scale: str) -> list[EndSource]:
    """Give the one or two sources of the ends, as they stand. They are out of date after any further refit."""
    sources: list[EndSource] = []
    correction = replicates.correction(scale)
    if correction is not None:
        values = replicates.values(scale)
        sources.append(Corrected.of(values, replicates.estimate(scale), replicates.bounds(scale), correction))
    solutions = replicates.solutions(scale)
    if solutions is not None:
        sources.append(Solved(Ordered(solutions)))
    return sources


def verified_endpoints(replicates: Replicates, scale: str, tails: tuple[float, float]) -> Endpoints:
    """Verify and give the ends whose levels are `tails`, such as (0.025, 0.975).

    Each end has the errors of the source that it came from, and none if it is the estimate itself.
    """
    estimate = replicates.estimate(scale)
    nominal = scores_of(tails, len(estimate))
    errors_by_source = [source.verify(replicates, scale, nominal) for source in end_sources(replicates, scale)]
    sources = end_sources(replicates, scale)  # The sources are made again, to take in the new refits.
    ends = outermost(estimate, sources, nominal)
    monte_carlo_errors = np.zeros_like(ends)
    prediction_errors = np.zeros_like(ends)
    for source, source_errors in zip(sources, errors_by_source, strict=True):
        is_chosen = source.ends(nominal) == ends
        monte_carlo_errors = np.where(is_chosen, source.monte_carlo_errors(nominal), monte_carlo_errors)
        prediction_errors = np.where(is_chosen, source_errors, prediction_errors)
    return Endpoints(ends, monte_carlo_errors, prediction_errors)


def tail_areas(replicates: Replicates, scale: str, null: Array) -> Array:
    """Give the one-sided p-values against a `null` value for each statistic, as (lower, upper) x statistics.

    They are the least tail at which the lower end is above the null, and the least at which the upper end is below it.
    """
    from scipy.special import ndtr

    if replicates.can_improve:
        _verify_at_null(replicates, scale, null)
    estimate = replicates.estimate(scale)
    # The interval leaves the null out only once every source does.
    areas_by_source = []
    for source in end_sources(replicates, scale):
        outward_scores = OUTWARDS * _scores_at_null(source, null)
        areas_by_source.append(ndtr(-outward_scores))
    areas = np.max(areas_by_source, axis=0)
    # An end goes at least as far as the estimate. So it cannot leave out a null that lies in the other direction.
    null_is_behind = np.isfinite(estimate) & (OUTWARDS * (null - estimate) <= 0)
    return np.where(null_is_behind, np.maximum(areas, 0.5), areas)


def _verify_at_null(replicates: Replicates, scale: str, null: Array) -> None:
    """Refit what is needed to tell the levels at which each source's ends pass the null."""
    from scipy.special import ndtri

    n_resamples = len(replicates.state.status)
    outermost_score = -ndtri(1 / (n_resamples + 1))
    for source in end_sources(replicates, scale):
        scores = _scores_at_null(source, null)
        # A null that is beyond every draw needs no refit, but a goal must have a score for every statistic. Such a
        # statistic gets the scores of a 95% interval, whose ends are usually verified already.
        is_among_draws = np.abs(scores) < outermost_score
        scores = np.where(is_among_draws, scores, OUTWARDS * USUAL_SCORE)
        source.verify(replicates, scale, scores)


def _scores_at_null(source: EndSource, null: Array) -> Array:
    """Find by bisection the nominal score at which each of a source's ends is just far enough out to hold the null."""
    # The ends hold the null at the scores `including`, and not at `excluding`. The two start far apart.
    including = np.tile(OUTWARDS * LARGEST_NOMINAL_SCORE, (1, len(null)))
    excluding = -including
    for _ in range(_N_HALVINGS):
        middle = (excluding + including) / 2
        includes = OUTWARDS * (source.ends(middle) - null) >= 0
        excluding = np.where(includes, excluding, middle)
        including = np.where(includes, middle, including)
    return including
