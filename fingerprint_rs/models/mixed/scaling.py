"""How a mixed model's data is put on the kernels' scale, and the layout of its parameters there.

The *kernels* are the compiled functions that compute the deviance. The *baseline* is a fit without random effects, and
is their origin. Their columns are the user's, made orthogonal by a `Basis`. A *term* is some of one factor's random
effects that are correlated. For each term, an average level's Z'WZ becomes the identity, so that the effects'
covariance Psi is a ratio of signal to noise. Here Z has the random effects' columns, and W the rows' working weights.

A *layout* is a list of *blocks*, each of which is some parameters that belong together, such as the fixed effects.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...core import Array, Indices, limits, warn
from ..conditioning import Basis, block_diagonal, orthogonalise
from ..design import Design, Grouping, Predictors
from .block import Block
from .coefficients import FixedEffects
from .covariance import Covariance, Term
from .layout import Layout
from .residual import Residual
from .scaled import Factor, Scaled

_MOST_WITH_FEW_ROWS = 12
"""The most correlated effects in a term that has too few rows to identify them. With more, the search along flat
directions takes minutes to hours."""


@dataclass(frozen=True)
class Baseline:
    """A fit without random effects.

    A *reach* is a change in a predictor that alters the response's distribution by about its own spread.
    """

    beta: Array
    """A coefficient for each orthogonal column of the fixed effects."""
    information: float
    """The mean working weight."""
    reach: float
    """The reach of the linear predictor."""
    further: Array
    """A value for each of the family's further predictors, or for each threshold."""
    further_reach: Array
    """The reach of each of the family's further predictors, or of each threshold."""

    @classmethod
    def of_mean(cls, beta: Array, information: float, reach: float) -> "Baseline":
        """Make the baseline of a family that has no further predictor."""
        return cls(beta, information, reach, np.empty(0), np.empty(0))


class ResponseMap(NamedTuple):
    """The map (y - origin) * gain of responses y to the kernels' scale. A field is one number, or one for each row."""

    origin: Any
    gain: Any


@dataclass(frozen=True)
class Scaling:
    """The way from a model's predictors and response to its `Scaled` data."""

    fixed: Basis
    """The basis of the fixed effects' columns."""
    baseline: Baseline
    effects: list[list[Basis]]
    """The bases of the random effects' columns: a list for each factor, with a basis for each of its terms."""
    weights: Array
    layout: Layout
    linear: bool
    """Whether the model is linear. The kernels then see the baseline's residuals, and each row is multiplied by the
    square root of its weight."""
    drawn_clusters: Indices | None = None
    """Each row's cluster as the bootstrap draws them, in a generalised model with no factor. It is otherwise None."""
    others: Callable[[Predictors], Array] | None = None
    """The function that makes `Scaled.others`, or None if the deviance needs no further columns."""

    @classmethod
    def of(
        cls,
        design: Design,
        fixed: Basis,
        baseline: Baseline,
        *,
        linear: bool,
        residual: Residual | None,
        profiles_fixed: bool = True,
        is_relative: bool = True,
    ) -> "Scaling":
        """Make a design's scaling, with a layout of fixed effects, a covariance and any `residual`.

        `profiles_fixed` says whether the deviance finds the best fixed effects by itself, so that no search moves them.
        `is_relative` says whether the user's variances are sigma^2 times those of Psi.
        """
        groupings = design.predictors.groupings
        terms = _terms(groupings)
        effects = [_bases(grouping, baseline.information) for grouping in groupings]
        term_bases: list[Array] = []
        for bases in effects:
            term_bases.extend(basis.to_original for basis in bases)
        covariance = Covariance(terms, block_diagonal(term_bases), is_relative=is_relative)
        fixed_effects = FixedEffects(
            names=tuple(design.predictors.fixed_names[column] for column in fixed.kept),
            origin=fixed.to_original @ baseline.beta,
            basis=fixed.to_original * baseline.reach,
            is_profiled=profiles_fixed,
        )
        layout = Layout((fixed_effects, covariance))
        if residual is not None:
            layout = layout.with_block(residual)
        drawn_clusters = None
        if not linear and not groupings:
            drawn_clusters = design.unit_codes
        weights = design.response.weights
        return cls(fixed, baseline, effects, weights, layout, linear=linear, drawn_clusters=drawn_clusters)

    def with_block(self, block: Block, columns: Callable[[Predictors], Array] | None = None) -> "Scaling":
        """Make the scaling whose layout also has this block.

        If the deviance must know more of each row to use the block, `columns` makes that, as `Scaled.others`.
        """
        others = self.others if columns is None else columns
        return replace(self, layout=self.layout.with_block(block), others=others)

    def response_map(self, predictors: Predictors) -> ResponseMap:
        """Give the map of responses to the kernels' scale. It leaves those of a generalised model as they are."""
        if not self.linear:
            return ResponseMap(origin=0.0, gain=1.0)
        origin = self.fixed(predictors.fixed) @ self.baseline.beta + predictors.offset
        return ResponseMap(origin, gain=np.sqrt(self.weights) / self.layout.unit)

    def apply(self, predictors: Predictors, y: Array) -> Scaled:
        """Put some predictors and a response on the kernels' scale."""
        x = self.fixed(predictors.fixed)
        offset = predictors.offset + x @ self.baseline.beta
        factors = []
        for grouping, bases in zip(predictors.groupings, self.effects, strict=True):
            factors.append(Factor(grouping.codes, _scaled_columns(grouping, bases)))
        if self.linear:
            root_weights = np.sqrt(self.weights)
            x *= root_weights[:, None] * self.baseline.reach / self.layout.unit
            factors = [Factor(factor.codes, root_weights[:, None] * factor.z) for factor in factors]
            y = (y - offset) * root_weights / self.layout.unit
            offset = np.zeros(len(y))
            weights = np.ones(len(y))
        else:
            x *= self.baseline.reach / self.layout.unit
            weights = self.weights
        clusters = clusters_of(predictors) if self.drawn_clusters is None else self.drawn_clusters
        others = None if self.others is None else self.others(predictors)
        return Scaled(x, y, offset, weights, tuple(factors), clusters, others)


def clusters_of(predictors: Predictors) -> Indices:
    """Give each row's level of the outermost factor, or 0 for all if there is none."""
    outer = predictors.outermost
    return np.zeros(len(predictors.offset), dtype=np.intp) if outer is None else outer.codes


def _scaled_columns(grouping: Grouping, bases: list[Basis]) -> Array:
    """Give a factor's columns of the design, as rows x effects, after each term's have been put in its basis."""
    return np.hstack([basis(term.matrix) for basis, term in zip(bases, grouping.terms, strict=True)])


def _terms(groupings: list[Grouping]) -> tuple[Term, ...]:
    """List the terms of all the factors, and refuse too many effects."""
    terms = []
    for grouping in groupings:
        for term in grouping.terms:
            terms.append(Term(grouping.name, tuple(term.names)))
    sizes = [len(term.effects) for term in terms]
    advice = "Use fewer, or make them uncorrelated with ||."
    limits.require(max(sizes, default=0), limits.CORRELATED_EFFECTS, "One term's correlated random effects", advice)
    limits.require(sum(sizes), limits.RANDOM_EFFECTS, "The number of random effects", "Use fewer.")
    return tuple(terms)


def _bases(grouping: Grouping, information: float) -> list[Basis]:
    """Give the basis of each of a factor's terms, for rows whose mean working weight is `information`."""
    n_levels = len(grouping.labels)
    if n_levels < 2:
        raise ValueError(
            f"The data has only one cluster of {grouping.name}. At least two are needed. "
            "Add data from another cluster, or leave these random effects out."
        )
    # Each orthogonal column has a mean square of 1, so an average level's Z'WZ is `information` times its rows.
    scale = math.sqrt(n_levels / (information * len(grouping.codes)))
    bases = []
    for term in grouping.terms:
        basis = orthogonalise(term.matrix)
        _check_term(grouping, term.names, basis)
        bases.append(basis.times(scale))
    return bases


def _check_term(grouping: Grouping, names: list[str], basis: Basis) -> None:
    """Refuse a term whose effects repeat others. Warn of one with too few rows, or refuse it if it is large."""
    for column, name in enumerate(names):
        if column not in basis.kept or grouping.effect_names.count(name) > 1:
            raise ValueError(f"The random effect {name} repeats others in the formula. Leave it out.")
    n_rows = len(grouping.codes)
    n_effects = len(names) * len(grouping.labels)
    if len(names) > 1 and n_effects >= n_rows:
        counts = f"{n_rows:,} rows for {n_effects:,} random effects"
        if len(names) > _MOST_WITH_FEW_ROWS:
            raise ValueError(f"{counts} leave their covariance not identified. Use fewer, or write them with ||.")
        warn(f"{counts} may not identify them. Use fewer, or write them with ||.")
