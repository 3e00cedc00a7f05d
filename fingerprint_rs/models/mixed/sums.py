"""A mixed model's deviance as sums over clusters, so that one evaluation serves every resample.

A resample's sums are its weights times the clusters' terms, and the engine interpolates those as a *surrogate*. A
*state* is a row of all the parameters, on the scale at which the compiled kernels work. A *point* is the part of it
that a search moves, without what is *profiled out*, whose best values the deviance finds by itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ...core import Array, Function
from ...engine.protocol import Cost
from ...engine.surrogate.sums import Searching, Sums
from ...optimise.objective import unbounded
from .layout import Layout
from .states import FIXED, RESIDUAL, ByBlock, Profiled, States


@dataclass(frozen=True)
class ClusterSums:
    """The fields of the engine's `Sums` that depend on the kind of deviance."""

    terms: Function
    """The function from a point to each cluster's negative log-likelihood, or to a table of clusters x `n_terms`."""
    n_terms: int = 1
    """The number of sums over clusters that the deviance depends on."""
    profile: Callable[[Array, Array], Array] | None = None
    """The function from a batch and its sums to a table: the negative log-likelihood, and then the states of the
    layout's `profiled_blocks`. It is None if the one sum is itself the negative log-likelihood."""

    def about(self, layout: Layout, state: States, root: Array, n_clusters: int, cost: Cost, calls: float) -> Sums:
        """Make the engine's `Sums` about one state.

        The columns of `root` are steps of about a standard error. `cost` is that of one evaluation, and `calls` is
        the number of evaluations in one step of a refit.
        """
        (centre,) = layout.points(state)
        bounds = unbounded(len(centre))  # The deviance is smooth through a variance of 0.
        return Sums(
            terms=self.terms,
            n_units=n_clusters,
            centre=centre,
            root=root,
            bounds=bounds,
            cost=cost,
            searching=Searching(calls=calls, worth=calls),
            report=partial(_report, layout),
            n_terms=self.n_terms,
            profile=self.profile,
        )


def _report(layout: Layout, points: Array, profiled_table: Array) -> Array:
    """Give the user's parameters at some points, from what `ClusterSums.profile` gave there."""
    by_block = ByBlock(profiled_table, layout.in_profiled)
    profiled = Profiled.unknown(len(points), layout.coefficients.size)
    if layout.has_sigma:
        profiled = profiled._replace(sigma=by_block[RESIDUAL].ravel())
    if not layout.fixed.is_profiled:
        return layout.params(layout.assembled_states(points, profiled))
    profiled = profiled._replace(coefficients=by_block[FIXED])
    return layout.params(layout.states_at(points, profiled))
