"""A mixed model's deviance as sums over clusters, so that one evaluation serves every resample."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core import Array, Function
from ...engine.protocol import Cost
from ...engine.surrogate.sums import Searching, Sums
from ...optimise.objective import unbounded
from .layout import Layout
from .states import FIXED, RESIDUAL, ByBlock, Profiled, States


@dataclass(frozen=True)
class ClusterSums:
    """The fields of the engine's `Sums` that depend on the kind of deviance. Its points are the search's."""

    terms: Function
    n_terms: int = 1
    profile: Callable[[Array, Array], Array] | None = None
    """What it profiles out is the states of the layout's `profiled_blocks`, side by side."""

    def about(self, layout: Layout, state: States, root: Array, n_clusters: int, cost: Cost, calls: float) -> Sums:
        """Make the engine's `Sums` about one state.

        The columns of `root` are steps of about a standard error. One step of a refit takes so many `calls`.
        """
        centre = layout.points(state)[0]
        bounds = unbounded(len(centre))  # The deviance is smooth through a zero in Psi's factor.
        searching = Searching(calls, calls)
        report = partial(_report, layout)
        return Sums(self.terms, n_clusters, centre, root, bounds, cost, searching, report, self.n_terms, self.profile)


def _report(layout: Layout, points: Array, profiled_table: Array) -> Array:
    """Give the user's parameters at some points, from what `ClusterSums.profile` gave there."""
    by_block = ByBlock(profiled_table, layout.in_profiled)
    n = len(points)
    coefficients = by_block[FIXED] if layout.fixed.is_profiled else np.zeros((n, layout.coefficients.size))
    sigma = by_block[RESIDUAL].ravel() if layout.has_sigma else np.ones(n)
    return layout.params(layout.states_at(points, Profiled(coefficients, sigma)))
