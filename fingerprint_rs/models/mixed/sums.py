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


@dataclass(frozen=True)
class ClusterSums:
    """The parts of `Sums` that depend on the kind of deviance. Its points are the search's."""

    terms: Function
    n_terms: int = 1
    profile: Callable[[Array, Array], Array] | None = None
    """What it profiles out is the change in the user's beta, unless that is searched, and then sigma."""

    def about(self, layout: Layout, state: Array, root: Array, n_clusters: int, cost: Cost, calls: float) -> Sums:
        centre, report = layout.points(state[None])[0], partial(_report, layout)
        bounds = unbounded(len(centre))  # The deviance is smooth through a zero in Psi's factor.
        parts = Searching(calls, calls), report, self.n_terms, self.profile
        return Sums(self.terms, n_clusters, centre, root, bounds, cost, *parts)


def _report(layout: Layout, points: Array, profiled: Array) -> Array:
    if layout.beta_searched:
        sigma = profiled[:, -1] if layout.has_sigma else np.ones(len(points))
        profiled = np.column_stack([points[:, : layout.n_fixed] @ layout.beta_basis.T, sigma])
    psi = layout.packed(layout.squares(points))
    return layout.params(np.column_stack([profiled[:, :-1], psi, profiled[:, -1], np.zeros(len(points))]))
