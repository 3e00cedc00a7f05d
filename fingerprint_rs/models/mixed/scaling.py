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
from typing import Any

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

_MOST_WITH_FEW_ROWS = 12  # Correlated effects. With more, the search along flat directions takes minutes to hours.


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
    """The reach of each of those."""

    @classmethod
    def of_mean(cls, beta: Array, information: float, reach: float) -> "Baseline":
        """Make the baseline of a family that has no further predictor."""
        return cls(beta, information, reach, np.empty(0), np.empty(0))


@dataclass(frozen=True)
class Scaling:
    """The way from a model's predictors and response to its `Scaled` data."""

    fixed: Basis
    baseline: Baseline
    effects: list[list[Basis]]
    """For each factor, the basis of each of its terms."""
    weights: Array
    layout: Layout
    linear: bool
    """If true, the kernels see the baseline's residuals, and each row times the root of its weight."""
    units: Indices | None = None
    """Given in a generalised model with no factor: the number of each row's unit, which the bootstrap draws."""
    others: Callable[[Predictors], Array] | None = None
    """Given if the deviance needs further columns. It makes them, as `Scaled.others`."""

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
        effect_basis = block_diagonal([basis.to_original for bases in effects for basis in bases])
        fixed_effects = FixedEffects(
            names=tuple(design.predictors.fixed_names[column] for column in fixed.kept),
            origin=fixed.to_original @ baseline.beta,
            basis=fixed.to_original * baseline.reach,
            is_profiled=profiles_fixed,
        )
        layout = Layout((fixed_effects, Covariance(terms, effect_basis, is_relative)))
        if residual is not None:
            layout = layout.with_block(residual)
        units = None if groupings or linear else design.unit_codes
        return cls(fixed, baseline, effects, design.response.weights, layout, linear, units)

    def with_block(self, block: Block, columns: Callable[[Predictors], Array] | None = None) -> "Scaling":
        """Make the scaling whose layout also has this block.

        If the deviance must know more of each row to use the block, `columns` makes that, as `Scaled.others`.
        """
        others = self.others if columns is None else columns
        return replace(self, layout=self.layout.with_block(block), others=others)

    def response_map(self, predictors: Predictors) -> tuple[Any, Any]:
        """Give the centre and the gain of each row, such that (y - centre) * gain is on the kernels' scale."""
        if not self.linear:
            return 0.0, 1.0
        centre = self.fixed(predictors.fixed) @ self.baseline.beta + predictors.offset
        return centre, np.sqrt(self.weights) / self.layout.unit

    def apply(self, predictors: Predictors, y: Array) -> Scaled:
        """Put some predictors and a response on the kernels' scale."""
        x = self.fixed(predictors.fixed)
        offset = predictors.offset + x @ self.baseline.beta
        weights = self.weights
        gain: Array | float = 1.0
        if self.linear:
            root_weights = np.sqrt(self.weights)
            gain = root_weights[:, None]
            y = (y - offset) * root_weights / self.layout.unit
            offset = np.zeros(len(y))
            weights = np.ones(len(y))
        x *= gain * self.baseline.reach / self.layout.unit
        factors = []
        for grouping, bases in zip(predictors.groupings, self.effects, strict=True):
            factors.append(Factor(grouping.codes, gain * _scaled_columns(grouping, bases)))
        clusters = clusters_of(predictors) if self.units is None else self.units
        others = None if self.others is None else self.others(predictors)
        return Scaled(x, y, offset, weights, tuple(factors), clusters, others)


def clusters_of(predictors: Predictors) -> Indices:
    """Give each row's level of the outermost factor, or 0 for all if there is none."""
    outer = predictors.outermost
    return np.zeros(len(predictors.offset), dtype=np.intp) if outer is None else outer.codes


def _scaled_columns(grouping: Grouping, bases: list[Basis]) -> Array:
    """Give a factor's columns of the design, as rows x effects, after each term's have been put in its basis."""
    term_columns = [columns for columns, _ in grouping.terms]
    return np.hstack([basis(columns) for basis, columns in zip(bases, term_columns, strict=True)])


def _terms(groupings: list[Grouping]) -> tuple[Term, ...]:
    """List the terms of all the factors, and refuse too many effects."""
    terms = []
    for grouping in groupings:
        for _, names in grouping.terms:
            terms.append(Term(grouping.name, tuple(names)))
    sizes = [len(term.effects) for term in terms]
    advice = "Use fewer, or make them uncorrelated with ||."
    limits.require(max(sizes, default=0), limits.CORRELATED_EFFECTS, "One term's correlated random effects", advice)
    limits.require(sum(sizes), limits.RANDOM_EFFECTS, "The number of random effects", "Use fewer.")
    return tuple(terms)


def _bases(grouping: Grouping, information: float) -> list[Basis]:
    """Give the basis of each of a factor's terms, for rows whose mean working weight is `information`."""
    n_levels = len(grouping.labels)
    if n_levels < 2:
        raise ValueError(f"The data has only one cluster of {grouping.name}. At least two are needed.")
    # Each orthogonal column has a mean square of 1, so an average level's Z'WZ is `information` times its rows.
    scale = math.sqrt(n_levels / (information * len(grouping.codes)))
    bases = []
    for columns, names in grouping.terms:
        basis = orthogonalise(columns)
        _check_term(grouping, names, basis)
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
        warn(f"{counts} may not identify them.")
