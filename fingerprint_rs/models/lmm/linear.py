"""What the deviances of linear mixed models have in common, however they eliminate the random effects.

The response is y = X beta + Z b + e, with the covariance sigma^2 V. The random effects are b = Lambda u, where Lambda
is a Cholesky factor of their covariance over sigma^2, and u is called *spherical*. A *point* holds Lambda's free
entries. At any point, `profile` finds the deviance, beta and sigma from log det V and C = [X y]'V^-1 [X y].

The kernels see X in another basis, and y less its fit without random effects. So what they find is a *change in the
user's beta*: the difference from that fit's coefficients, for the user's own columns.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, dense
from ..mixed.deviance import Deviance, Values
from ..mixed.layout import Layout
from ..mixed.scaled import Scaled
from ..mixed.states import Endings, Profiled
from .optima import Optima
from .profile import Criterion, Profiles, absent_columns, no_profiles, profile, profile_many
from .resamples import Totals
from .spans import factor_shapes, factor_spans

Engine = Callable[[Scaled, Layout, bool], "LinearDeviance"]
"""A function that makes a deviance from the data, the layout, and whether REML is wanted."""


class BestEffects(NamedTuple):
    """The random and fixed effects that best fit some responses, with a row for each."""

    modes: Array
    """The conditional modes of u, in the order of `Scaled.random_design`: by factor, then level, then effect."""
    beta: Array
    """The change in the user's beta."""


def as_values(profiles: Profiles, gradient: Array | None = None) -> Values:
    """Report the results of profiling in the form that all mixed models share."""
    p = profiles.beta.shape[1]
    fixed_roots = profiles.c_roots[:, :p, :p]  # The first p rows and columns of C belong to X.
    return Values(profiles.deviance, Profiled(profiles.beta, profiles.sigma), gradient, fixed_roots)


def profiled_values(log_det: float, c: Array, absent: Mask, n_obs: float, basis: Array, reml: bool) -> Values:
    """Profile one resample, from its log det V and its C. The result has one row.

    `absent` marks the fixed effects that it lacks, and `basis` takes the kernels' beta to changes in the user's.
    """
    profiles = no_profiles(1, len(basis))
    profile(log_det, c, absent, n_obs, Criterion(basis, reml), profiles, place=0)
    return as_values(profiles)


def many_profiled_values(log_dets: Array, c: Array, n_obs: Array, basis: Array, reml: bool) -> Values:
    """Profile many resamples at once, up to the deviance's constant. One that lacks a fixed effect is not finite."""
    profiles = profile_many(log_dets, c, n_obs, Criterion(basis, reml))
    return Values(profiles.deviance_less_constant, Profiled(profiles.beta, profiles.sigma))


def as_endings(layout: Layout, optima: Optima) -> Endings:
    """Report the optima of a Newton search, in a model that has no added block."""
    states = layout.as_states(np.empty((len(optima.psi), layout.n_params)))
    states.coefficients[:] = optima.beta
    states.psi[:] = optima.psi
    states.sigma[:] = optima.sigma
    return Endings(states, optima.deviance, optima.remaining, optima.codes, optima.evaluations)


def gaussian_terms(log_dets: Array, products: Array, sizes: Array, beta: Array, sigma: float) -> Array:
    """Give each cluster's negative log-likelihood, up to a constant, from its log det V, its C and its rows.

    For n rows that is n log sigma + (log det V + r'V^-1 r / sigma^2) / 2, where r = y - X beta = [X y] (-beta, 1).
    """
    to_residuals = np.append(-beta, 1.0)
    residual_squares = products @ to_residuals @ to_residuals
    return (2 * sizes * np.log(sigma) + log_dets + residual_squares / sigma**2) / 2


def cluster_products(left: Array, right: Array, clusters: Indices, n_clusters: int) -> Array:
    """Give left' right over each cluster's rows, as clusters x left's columns x right's columns."""
    if n_clusters == 1:
        return (left.T @ right)[None]
    sums = np.empty((left.shape[1], right.shape[1], n_clusters))
    for i, left_column in enumerate(left.T):
        for j, right_column in enumerate(right.T):
            sums[i, j] = np.bincount(clusters, left_column * right_column, n_clusters)
    return dense(np.moveaxis(sums, 2, 0))


class LinearDeviance(Deviance):
    """The deviance of a linear mixed model, with beta and sigma profiled out. Subclasses say how it is computed."""

    takes_short_cuts = True
    """Whether a resample's further starts may first be tried on an approximation, as `searches` describes."""

    def __init__(self, data: Scaled, layout: Layout, reml: bool, engine: Engine | None = None) -> None:
        """`engine` makes the deviance of other data, whose factors need not be nested as these are.

        By default that is of this same class.
        """
        super().__init__(data, layout)
        self.reml = reml
        self.sizes = data.sizes
        self.engine = type(self) if engine is None else engine

    def on(self, data: Scaled) -> Deviance:
        """Make the deviance of the same model for other data. It takes short cuts only if this one does."""
        other = self.engine(data, self.layout, self.reml)
        other.takes_short_cuts = self.takes_short_cuts
        return other

    def without_short_cuts(self) -> Deviance:
        """Give a copy that searches from every start on the deviance itself."""
        exact = copy.copy(self)
        exact.takes_short_cuts = False
        return exact

    @property
    def criterion(self) -> Criterion:
        """Tell the kernels whether REML is wanted, and how to report beta."""
        return Criterion(self.layout.fixed.basis, self.reml)

    @cached_property
    def products(self) -> Array:
        """Give each cluster's cross-products [X y]'[X y]."""
        columns = np.column_stack([self.data.x, self.data.y])
        return cluster_products(columns, columns, self.data.clusters, len(self.sizes))

    def totals(self, weights: Array, responses: Array | None) -> Totals:
        """Give each resample's [X y]'[X y], its number of rows, and the fixed effects that it lacks.

        The batch is resamples x clusters `weights`; or resamples x rows `responses`, with one row of weights of 1. For
        new responses, only the lower triangle of the products is right.
        """
        products = np.tensordot(weights, self.products, axes=1)
        n_obs = weights @ self.sizes
        if responses is not None:
            p = self.data.x.shape[1]
            products = np.repeat(products, len(responses), axis=0)
            n_obs = np.repeat(n_obs, len(responses))
            products[:, p, :p] = responses @ self.data.x
            products[:, p, p] = np.einsum("ni,ni->n", responses, responses)
        return Totals(products, n_obs, absent_columns(products, n_obs))

    @abstractmethod
    def best_effects(self, responses: Array, points: Array) -> BestEffects:
        """Give the conditional modes of u, and the change in the user's beta, for each response at its own point."""

    def modes(self, point: Array) -> Array:
        """Give the conditional modes of u for the original response, at one point."""
        (modes,) = self.best_effects(self.data.y[None], point[None]).modes
        return modes

    def fitted(self, responses: Array, points: Array) -> Array:
        """Give X beta + Z b, with b at its conditional modes, for each response at its own point."""
        best = self.best_effects(responses, points)
        roots = self.layout.roots(points)
        fitted = best.beta @ self.layout.fixed.inverse_basis.T @ self.data.x.T
        spans = factor_spans(factor_shapes(self.data))
        for factor, span in zip(self.data.factors, spans, strict=True):
            spherical = best.modes[:, span.effects].reshape(len(best.modes), span.n_levels, span.q)
            effects = spherical @ roots[:, span.slots, span.slots].transpose(0, 2, 1)
            fitted += np.einsum("nia,ia->ni", effects[:, factor.codes], factor.z)
        return fitted
