"""Fitting a mixed model to its original data, from several starts, since a small sample can have several modes.

`starts` lists those. A *value* is a negative log-likelihood, up to a constant. A *state* is a row of all the
parameters, on the scale at which the compiled kernels work. A *limit* is an optimum at which a parameter is infinite.
Searches run in batches, so the data is searched as a batch of *copies* of itself, one for each start. The *centre* of a
`Search` is the state where it measures the curvature.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core import Array, rows_of, tolerances as tol
from ...engine.convergence import BETTER, LocalOptima, are_modes, best_optima
from ...engine.outcomes import Failed
from . import starts
from .deviance import BatchDeviance, Deviance
from .escapes import AtLimits
from .search import Purpose, Search
from .states import States


@dataclass(frozen=True)
class OriginalFit:
    """The optimum of the original data."""

    search: Search
    """The search for the data's resamples, whose centre is the optimum."""
    deviance: float
    """The deviance at the optimum."""
    is_singular: bool
    """Whether the optimum is on a bound, or at a limit."""


class _Best(NamedTuple):
    """What the searches so far have found."""

    optimum: LocalOptima
    """The best optimum, as the only row."""
    has_modes: bool
    """Whether the searches also met another mode."""

    @property
    def has_converged(self) -> bool:
        return bool(self.optimum.converged.item())

    @property
    def value(self) -> float:
        return float(self.optimum.values.item())

    @property
    def is_singular(self) -> bool:
        return bool(self.optimum.on_bound.item())

    @property
    def failure(self) -> Failed:
        """Tell why there is no optimum, if no search has converged."""
        return self.optimum.failure(row=0)


def fit_original(deviance: Deviance, given_start: States | None = None) -> OriginalFit:
    """Find the best optimum of the original data, or raise ValueError. A start that is given is tried as well."""
    layout = deviance.layout
    first_start = layout.first_start()
    first_starts = first_start.followed_by(starts.usual_starts(deviance, first_start, has_modes=False))
    plain_copies = deviance.unchanged(copies=len(first_starts))
    copies = AtLimits.of(plain_copies, layout).deviances  # If the data is separated, these are taken at its limit.

    best = _from_first_starts(Search(deviance, first_start), copies, first_starts)
    if best.has_converged and copies.newton is None:
        search = Search(deviance, _state_of(deviance, best))
        best = _from_opposite_sides(search, copies, best)
        best = _from_further_starts(search, best, given_start)
        best = _searched_once_more(deviance, copies, best)
    if not best.has_converged:
        raise ValueError(f"The model could not be fitted ({best.failure.reason}). {deviance.advice}")

    centre = _state_of(deviance, best)
    if best.has_modes:
        search = Search(deviance.without_short_cuts(), centre, multistart=True, has_modes=True)
    else:
        multistart = starts.second_modes_are_likely(deviance, centre, best.value)
        search = Search(deviance, centre, multistart=multistart)
    return OriginalFit(search, deviance=2 * best.value, is_singular=best.is_singular)


def _from_first_starts(search: Search, copies: BatchDeviance, first_starts: States) -> _Best:
    """Search a copy of the data from each start, and keep the best."""
    optima = search.descend(copies, np.arange(len(first_starts)), first_starts, Purpose.FIRST_FIT)
    values = _converged_values(optima)
    most_levels = max((factor.n_levels for factor in search.deviance.data.factors), default=0)
    has_modes = bool(are_modes(values.min(), values, most_levels).any())
    return _Best(_lowest(optima, values), has_modes)


def _from_opposite_sides(search: Search, copies: BatchDeviance, best: _Best) -> _Best:
    """Search from starts with the best variances so far, and coefficients that are negated or begun afresh."""
    restarts = starts.for_original_fit(search.curvature)
    optimum, second_mode = best_optima(best.optimum, partial(search.descend_again, copies), restarts)
    return _Best(optimum, best.has_modes or bool(second_mode.item()))


def _from_further_starts(search: Search, best: _Best, given_start: States | None) -> _Best:
    """Search from any start that was given, and from those that may lead to other limits."""
    deviance = search.deviance
    further = starts.scattered_starts(deviance, _state_of(deviance, best))
    if given_start is not None:
        further = given_start.followed_by(further)
    if not len(further):
        return best
    copies = deviance.unchanged(copies=len(further))
    optima = search.descend(copies, np.arange(len(further)), further)
    values = _converged_values(optima)
    has_modes = best.has_modes or bool(are_modes(best.value, values).any())
    if values.min() < best.value - tol.INNER_ERROR:
        return _Best(_lowest(optima, values), has_modes)
    return _Best(best.optimum, has_modes)


def _searched_once_more(deviance: Deviance, copies: BatchDeviance, best: _Best) -> _Best:
    """Search from the best optimum with more care, using the curvature there. A worse result is dropped."""
    centre = _state_of(deviance, best)
    first_copy = np.array([0])
    optimum = Search(deviance, centre).descend(copies, first_copy, centre, Purpose.LAST_FIT)
    again = _Best(optimum, best.has_modes)
    if again.has_converged and again.value < best.value + BETTER:
        return again
    return best


def _state_of(deviance: Deviance, best: _Best) -> States:
    return deviance.layout.as_states(best.optimum.points)


def _lowest(optima: LocalOptima, values: Array) -> LocalOptima:
    """Give the one of the `optima` that has the lowest of the `values`, as a record with one row."""
    return rows_of(optima, np.array([values.argmin()]))


def _converged_values(optima: LocalOptima) -> Array:
    """Give the value where each search ended, or infinity if it did not converge."""
    return np.where(optima.converged, optima.values, np.inf)
