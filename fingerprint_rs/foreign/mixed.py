"""What a bridge needs to build a mixed model, to prove that it is a foreign fit's, and to exchange its parameters.

Foreign parameters are in lme4's form. A *random term* is some effects of one grouping factor that are correlated with
each other. *Theta* has the lower triangle of the Cholesky factor of each term's covariance, column by column, and
relative to sigma where the model's is. *Psi* has the entries of those covariances themselves, in our model's order.
*Beta* is the fixed effects. A family's *further* parameters are those beyond its mean, such as a dispersion.
"""

from typing import NamedTuple, Protocol, cast, runtime_checkable

import numpy as np

from ..adapters.adoption import NO_KNOWN_CAUSE, Evidence, RefusalError, adopt, refusal
from ..api.fits import Fit, MixedFit
from ..core import Array, Indices, tolerances as tol
from ..models.base import Model
from ..models.capabilities import HasRestrictedLikelihood
from ..models.glmm.further import Further
from ..models.glmm.model import GeneralisedMixedModel
from ..models.glmm.quadrature import Quadrature
from ..models.lmm.model import LinearMixedModel
from ..models.mixed.model import MixedModel
from ..models.mixed.states import COVARIANCE, FAMILY, FIXED
from ..models.parameter_names import Component, constant_name
from ..models.prediction_capabilities import HasRandomEffects
from ..models.regression.least_squares import LeastSquaresModel

__all__ = [
    "NO_KNOWN_CAUSE",
    "Evidence",
    "Fit",
    "GeneralisedMixedModel",
    "HasRestrictedLikelihood",
    "LeastSquaresModel",
    "LinearMixedModel",
    "MixedFit",
    "MixedModel",
    "Points",
    "Quadrature",
    "RandomTerm",
    "RefusalError",
    "adopt",
    "as_fit",
    "constant_name",
    "from_lme4_parameters",
    "refusal",
    "to_lme4_parameters",
]


class RandomTerm(NamedTuple):
    """The names of one random term."""

    group: str
    """The name of the term's grouping factor."""
    effects: list[str]
    """The names of the term's effects."""


class Points(NamedTuple):
    """Some values of a model's parameters, with a row for each, as `MixedModel.logliks` takes them."""

    coefficients: Array
    """The fixed effects, and then any further parameters of the family."""
    psi: Array
    """The entries of the random effects' covariances."""


@runtime_checkable
class _HasFurtherParameters(Protocol):
    """A model that can convert its family's further parameters from the form in which glmmTMB has them."""

    further: Further


def as_fit(model: Model) -> Fit:
    """Wrap a model as users get it. A mixed model has more methods, such as those for its random effects."""
    if isinstance(model, HasRandomEffects):
        return MixedFit(cast("MixedModel", model))
    return Fit(model)


def from_lme4_parameters(model: MixedModel, terms: list[RandomTerm], table: Array, *, is_ordered: bool) -> Points:
    """Convert a table whose rows have theta, beta and then any further parameters, the last as glmmTMB has them.

    Beta has an entry for each column of the design's fixed effects. The exception is a response that `is_ordered`: its
    thresholds stand for the intercept, which is the design's first column, and so its beta has none for that.
    """
    n_theta = sum(_size_of_triangle(term) for term in terms)
    _, n_beta = model.design.predictors.fixed.shape
    if is_ordered:
        n_beta -= 1
    first_further = n_theta + n_beta

    psi = _psi_from_theta(model, terms, table[:, :n_theta])
    beta = table[:, np.arange(n_theta, first_further)]
    coefficients = _kept_fixed_effects(model, beta, is_ordered=is_ordered)
    if model.family_names and isinstance(model, _HasFurtherParameters):
        further = model.further.from_glmmtmb(table[:, first_further:], model.design.predictors)
        coefficients = np.hstack([coefficients, further])
    return Points(coefficients, psi)


def _size_of_triangle(term: RandomTerm) -> int:
    """Count a term's entries in theta."""
    n_effects = len(term.effects)
    return n_effects * (n_effects + 1) // 2


def _psi_from_theta(model: MixedModel, terms: list[RandomTerm], theta: Array) -> Array:
    """Convert rows of theta to rows of Psi. A term whose Cholesky factor is L has the covariance L L'."""
    params = np.zeros((len(theta), len(model.params)))
    start = 0
    for term in terms:
        triangle = _triangle_of(model, term)
        n_effects = len(term.effects)
        end = start + _size_of_triangle(term)
        roots = np.zeros((len(theta), n_effects, n_effects))
        roots[:, triangle.rows, triangle.columns] = theta[:, start:end]
        for row, column, place in zip(triangle.rows, triangle.columns, triangle.places, strict=True):
            params[:, place] = np.sum(roots[:, row] * roots[:, column], axis=1)
        start = end
    return params[:, model.layout.in_params[COVARIANCE]]


def _kept_fixed_effects(model: MixedModel, beta: Array, *, is_ordered: bool) -> Array:
    """Convert rows of the foreign beta to the coefficients of those columns of the design that our model keeps.

    It drops any column that follows from the others, and the intercept if the response `is_ordered`.
    """
    x = model.design.predictors.fixed
    kept = model.scaling.fixed.kept
    if is_ordered:
        places_without_intercept = [column - 1 for column in kept]
        return beta[:, places_without_intercept]
    has_coefficient_for_each_column = len(model.fixed_names) == x.shape[1]
    if has_coefficient_for_each_column:
        return beta[:, kept]
    # glmmTMB may keep a column that follows from others. Its effect is shared out among the columns that we keep.
    shares, _residuals, _rank, _singular_values = np.linalg.lstsq(x[:, kept], x, rcond=None)
    return np.asarray(beta @ shares.T)


def to_lme4_parameters(model: MixedModel, terms: list[RandomTerm], params: Array) -> Array:
    """Convert rows of a model's parameters to rows of theta, beta and any parameters of its family."""
    layout = model.layout
    theta_columns = []
    for term in terms:
        triangle = _triangle_of(model, term)
        n_effects = len(term.effects)
        covariances = np.zeros((len(params), n_effects, n_effects))
        entries = params[:, triangle.places]
        if layout.covariance.is_relative:
            entries = entries / layout.sigma_in(params) ** 2
        covariances[:, triangle.rows, triangle.columns] = entries
        theta_columns.extend(_cholesky_columns(covariances))
    beta = params[:, layout.in_params[FIXED]]
    of_family = params[:, layout.in_params[FAMILY]]
    return np.hstack([*theta_columns, beta, of_family])


def _cholesky_columns(covariances: Array) -> list[Array]:
    """Factorise n covariances of q effects, given as n x q x q, of which only the lower triangles are read.

    It returns the factors' columns from the diagonal down, so that the j-th is n x (q - j). A singular covariance has a
    column of 0 for each effect whose variance the earlier ones explain.
    """
    remainder = covariances.copy()
    columns = []
    for j in range(covariances.shape[1]):
        unexplained = remainder[:, j, j]
        has_own_variance = unexplained > tol.CANCELLED * covariances[:, j, j]
        own_deviations = np.sqrt(unexplained[has_own_variance])
        from_diagonal = remainder[:, j:, j]
        column = np.zeros(from_diagonal.shape)
        column[has_own_variance] = from_diagonal[has_own_variance] / own_deviations[:, None]
        remainder[:, j:, j:] -= column[:, :, None] * column[:, None, :]
        columns.append(column)
    return columns


class _Triangle(NamedTuple):
    """The entries in the lower triangle of one term's covariance, in theta's order."""

    rows: Indices
    columns: Indices
    places: Indices
    """The place of each entry among the model's parameters."""


def _triangle_of(model: MixedModel, term: RandomTerm) -> _Triangle:
    """Find the entries of a term's covariance among a model's parameters."""
    # The upper triangle row by row is the transpose of the lower one column by column.
    columns, rows = np.triu_indices(len(term.effects))
    places = []
    for row, column in zip(rows, columns, strict=True):
        component = Component(term.group, term.effects[row], term.effects[column])
        places.append(model.components.place_of(component))
    return _Triangle(rows, columns, np.array(places))
