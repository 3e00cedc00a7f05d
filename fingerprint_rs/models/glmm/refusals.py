"""The checks by which a generalised model is refused before it is fitted, with advice on what to change.

Data are *separated* if some direction of the fixed effects fits some rows ever better and none worse, so that the
optimum is at infinity. A *screen* is a quick regression that flags data which may be separated. A cluster is *pure* if
all its responses are at the same end of their range.
"""

from dataclasses import replace

import numpy as np

from ...core import Array
from ...engine.outcomes import OK
from ...families.base import Family
from ..conditioning import Basis, full_rank_basis, orthogonalise
from ..design import Design
from ..mixed.scaled import Factor, Scaled
from ..mixed.scaling import clusters_of
from .cones import find_separation
from .separation import PURE, SEPARATED, Screen
from .thresholds import ONE_CATEGORY, Categories

MOST_NODES = 100
"""The most nodes of quadrature that may be asked for. More would cost time and gain no accuracy."""
_MEAN_AND_DISPERSION = slice(0, 2)  # The places of their designs. Any zero-inflation's comes after them.
_AFTER_INTERCEPT = slice(1, None)  # The columns of an ordered response's design that are not its intercept.
_NO_OPTIMUM = "The model has no finite optimum, because of"
_SHARE_TO_BLAME = 0.5
"""A term is named as a cause of separation if it moves the predictor by this share of the most that any term does."""


def check_nodes(n_agq: int, family: Family, design: Design) -> None:
    """Raise ValueError if the model cannot be fitted with this number of quadrature nodes."""
    n_effects = sum(len(grouping.effect_names) for grouping in design.predictors.groupings)
    if n_agq > 1 and n_effects > 1:
        raise ValueError("n_agq above 1 needs a single random effect, such as (1 | group). Use n_agq=1 for this model.")
    if n_agq > MOST_NODES:
        raise ValueError(f"n_agq can be at most {MOST_NODES}. Use fewer nodes, such as 25.")
    if n_agq == 0 and len(family.parameters) > 1:
        raise ValueError(
            f"n_agq=0 is for a family with no parameter of its own, as in lme4. Use n_agq=1 for the {family.name}."
        )


def checked_basis(design: Design, family: Family) -> Basis:
    """Return the orthogonal basis of the fixed effects, or raise ValueError if the model has no finite optimum."""
    predictors = design.predictors
    y = design.response.values
    weights = design.response.weights
    basis, names = full_rank_basis(predictors.fixed[weights > 0], predictors.fixed_names)
    factors = tuple(Factor(grouping.codes, grouping.effects) for grouping in predictors.groupings)
    no_offset = np.zeros(len(y))
    data = Scaled(basis(predictors.fixed), y, no_offset, weights, factors, clusters_of(predictors))
    if family.continuous and (y == 0).any():
        _check_positive_rows(design)

    screen = Screen(data, family.canonical, basis.to_original)
    direction = _ordered_separation(data) if family.ordered else _separation(data, screen)
    if direction is not None:
        ranges = np.ptp(predictors.fixed[:, basis.kept], axis=0)
        moves = np.abs(basis.to_original @ direction) * ranges
        is_to_blame = moves >= _SHARE_TO_BLAME * moves.max()
        terms = ", ".join(np.array(names)[is_to_blame])
        raise ValueError(f"{_NO_OPTIMUM} {SEPARATED.reason}. Leave out or merge the terms that cause it: {terms}.")
    each_cluster_once = np.ones((1, data.n_clusters))
    (is_pure,) = screen.are_pure(each_cluster_once, y[None])
    if is_pure:
        raise ValueError(f"{_NO_OPTIMUM} {PURE.reason}. Fit one row for each cluster, without the random effect.")
    return basis


def _check_positive_rows(design: Design) -> None:
    """Raise ValueError unless the rows with a positive response determine the mean's and the dispersion's coefficients.

    In a continuous response a zero comes from the zero-inflation, and tells nothing of those.
    """
    is_positive = (design.response.values > 0) & (design.response.weights > 0)
    for x, labels in design.predictors.matrices[_MEAN_AND_DISPERSION]:
        independent_in_all = set(orthogonalise(x).kept)
        independent_in_positive = set(orthogonalise(x[is_positive]).kept)
        lost_columns = independent_in_all - independent_in_positive
        if lost_columns:
            raise ValueError(
                f"Where the response is not 0, {labels[min(lost_columns)]} is constant or follows from other terms, so "
                "it has no estimate. Leave it out, or keep it for zi= alone."
            )


def _separation(data: Scaled, screen: Screen) -> Array | None:
    """Return a direction in the coefficients of the data's columns that separates them, or None if there is none."""
    each_cluster_once = np.ones((1, data.n_clusters))
    (fault,) = screen(each_cluster_once, data.y[None]).faults
    if fault != SEPARATED:
        return None
    is_used = data.weights > 0
    sides = screen.ends.sides(data.y[is_used])  # The infinity, if any, at which each row's predictor is best.
    separation = find_separation(data.x[is_used], sides)
    return None if separation is None else separation.direction


def _ordered_separation(data: Scaled) -> Array | None:
    """Return a direction that separates an ordered response, or None. Raise ValueError if it has only one category.

    The data's first column is an intercept. The thresholds take its place, so its entry in the direction is 0.
    """
    each_cluster_once = np.ones((1, data.n_clusters))
    without_intercept = replace(data, x=data.x[:, _AFTER_INTERCEPT])
    n_thresholds = int(data.y.max())
    origin = np.zeros(n_thresholds)  # Nothing has been fitted yet, and screening needs only the number of thresholds.
    categories = Categories.of(origin, without_intercept, each_cluster_once, data.y[None])
    (fault,) = categories.screen(without_intercept, each_cluster_once, data.y[None])
    if fault == ONE_CATEGORY:
        raise ValueError(f"{_NO_OPTIMUM} {fault.reason}. Use data that has at least two categories.")
    if fault == OK:
        return None

    is_used = data.weights > 0
    x = without_intercept.x[is_used]
    # Each row is below one threshold and above another. Those facts are separated just when the response is.
    facts = categories.facts(resample=0, x=x, y=data.y[is_used])
    separation = find_separation(facts.design, facts.sides)
    if separation is None:
        return None
    of_slopes = separation.direction[: x.shape[1]]  # The thresholds' entries follow.
    return np.append(0, of_slopes)
