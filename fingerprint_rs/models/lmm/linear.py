"""What the deviances of linear mixed models have in common, however they eliminate the random effects."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...core import Array, Indices, Mask, dense
from ..mixed.deviance import Deviance, Values
from ..mixed.layout import Layout
from ..mixed.scaled import Scaled
from ..mixed.states import Endings, Profiled
from .optima import Optima
from .profile import absent_columns, profile, profile_many

Engine = Callable[[Scaled, Layout, bool], "LinearDeviance"]
"""Makes the deviance, by REML or not."""


def as_values(results: Array, factors: Array, gradient: Array | None = None) -> Values:
    """From rows of what `profile` writes and returns."""
    return Values(results[:, 0], Profiled.from_table(results[:, 1:]), gradient, factors[:, :-1, :-1])


def profiled_values(log_det: float, c: Array, absent: Mask, n_obs: float, basis: Array, reml: bool) -> Values:
    """Profile one resample, from its log det V and C = [X y]'V^-1 [X y]. The result has one row.

    `absent` marks the fixed effects that it lacks, and `basis` takes the kernels' beta to changes in the user's.
    """
    results = np.empty((1, len(basis) + 2))
    factor = profile(log_det, c, absent, n_obs, basis, reml, results[0])
    return as_values(results, factor[None])


def many_profiled_values(log_dets: Array, c: Array, n_obs: Array, basis: Array, reml: bool) -> Values:
    """Profile many resamples at once, up to the deviance's constant. One that lacks a fixed effect is not finite."""
    results = profile_many(log_dets, c, n_obs, basis, reml)
    return Values(results[:, 0], Profiled.from_table(results[:, 1:]))


def as_endings(layout: Layout, optima: Optima) -> Endings:
    """Report the optima of a Newton search, in a model that has no added block."""
    states = layout.as_states(np.empty((len(optima.psi), layout.n_params)))
    states.coefficients[:] = optima.beta
    states.psi[:] = optima.psi
    states.sigma[:] = optima.sigma
    return Endings(states, optima.deviance, optima.remaining, optima.codes, optima.evaluations)


def gaussian_terms(log_dets: Array, products: Array, sizes: Array, beta: Array, sigma: float) -> Array:
    """Each cluster's negative log-likelihood, from its log det V and its C."""
    combination = np.append(-beta, 1.0)
    return (2 * sizes * np.log(sigma) + log_dets + products @ combination @ combination / sigma**2) / 2


def cluster_products(left: Array, right: Array, clusters: Indices, n_clusters: int) -> Array:
    """Clusters x columns x columns: the sums of left' right over each cluster's rows."""
    if n_clusters == 1:
        return (left.T @ right)[None]
    sums = np.array([[np.bincount(clusters, a * b, n_clusters) for b in right.T] for a in left.T])
    return dense(np.moveaxis(sums.reshape(left.shape[1], right.shape[1], n_clusters), 2, 0))


class LinearDeviance(Deviance):
    def __init__(self, data: Scaled, layout: Layout, reml: bool, engine: Engine | None = None) -> None:
        """`engine` makes the deviance of other data, whose factors need not be nested as these are."""
        super().__init__(data, layout)
        self.reml, self.sizes, self.engine = reml, data.sizes, engine or type(self)

    def on(self, data: Scaled) -> Deviance:
        return self.engine(data, self.layout, self.reml)

    @cached_property
    def products(self) -> Array:
        """Each cluster's [X y]'[X y]."""
        columns = np.column_stack([self.data.x, self.data.y])
        return cluster_products(columns, columns, self.data.clusters, len(self.sizes))

    def totals(self, weights: Array, responses: Array | None) -> tuple[Array, Array, Mask]:
        """For the arguments of `of`: each resample's [X y]'[X y], its rows, and the fixed effects that it lacks."""
        totals = np.tensordot(weights, self.products, 1)
        if responses is not None:
            totals = np.repeat(totals, len(responses), axis=0)
            totals[:, -1, :-1], totals[:, -1, -1] = responses @ self.data.x, np.einsum("ni,ni->n", responses, responses)
        n_obs = np.resize(weights @ self.sizes, len(totals))
        return totals, n_obs, absent_columns(totals, n_obs)

    @abstractmethod
    def solutions(self, responses: Array, points: Array) -> tuple[Array, Array]:
        """The spherical modes, and the change in the user's beta, for each response at its own point."""

    def modes(self, point: Array) -> Array:
        return self.solutions(self.data.y[None], point[None])[0][0]

    def fitted(self, responses: Array, points: Array) -> Array:
        """X beta + Z b, for each response at its own point."""
        (modes, beta), roots = self.solutions(responses, points), self.layout.roots(points)
        fitted, first, slot = beta @ self.layout.fixed.inverse_basis.T @ self.data.x.T, 0, 0
        for factor in self.data.factors:
            q = factor.z.shape[1]
            own = modes[:, first : (first := first + q * factor.n_levels)].reshape(len(modes), -1, q)
            effects = own @ roots[:, slot : slot + q, slot : (slot := slot + q)].transpose(0, 2, 1)
            fitted += np.einsum("nia,ia->ni", effects[:, factor.codes], factor.z)
        return fitted
