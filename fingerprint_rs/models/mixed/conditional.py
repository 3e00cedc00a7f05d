"""Draws of the fitted clusters' random effects, given the data, at each of many parameters.

They are exact for a linear model. Any other's likelihood is taken as quadratic. Given the parameters, only the rows
that are linked to a cluster by shared levels tell of its effects, so no others are used. Where that would still be very
many, the smaller factors' effects are drawn first, and then a cluster of the largest needs only its own rows.
"""

import numpy as np

from ...core import Array, Indices, limits
from ..design import Grouping
from ..prediction_capabilities import Normals
from .effect_system import Levels, RowEvidence
from .fitted import FittedModel
from .summed_out import SummedEvidence, factor_to_sum_out

_CELLS = 2**21  # Of draws x random numbers at a time.


def conditional_effects(model: FittedModel, params: Array, wanted: list[Indices], normals: Normals) -> list[Array]:
    """For each factor, draws x its `wanted` levels x effects."""
    sizes = [len(each.effect_names) for each in model.groupings]
    cells = len(params) * sum(len(levels) * size for levels, size in zip(wanted, sizes, strict=True))
    limits.require(
        cells, limits.CELLS, "Draws x the random effects of these rows", "Predict for fewer clusters at once."
    )
    parts = _linked_parts(model.groupings)
    largest = factor_to_sum_out(model, int(np.bincount(parts).max()))
    if largest is None:
        has_wanted = np.any([np.isin(each.codes, own) for each, own in zip(model.groupings, wanted, strict=True)], 0)
        rows = np.flatnonzero(np.isin(parts, parts[has_wanted]))
        return list(_from_rows(model, params, rows, dict(enumerate(wanted)), {}, normals).values())

    others = _from_sums(model, params, largest, normals)
    effects = {factor: drawn[:, wanted[factor]] for factor, drawn in others.items()}
    effects[largest] = np.empty((len(params), 0, sizes[largest]))
    if len(wanted[largest]):
        rows = np.flatnonzero(np.isin(model.groupings[largest].codes, wanted[largest]))
        effects |= _from_rows(model, params, rows, {largest: wanted[largest]}, others, normals)
    return [effects[factor] for factor in sorted(effects)]


def _linked_parts(groupings: list[Grouping]) -> Indices:
    """A number for each row, which it has in common with all those that a chain of shared levels joins to it."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    starts = np.cumsum([0, *(len(each.labels) for each in groupings)])
    levels = np.array([start + each.codes for start, each in zip(starts, groupings, strict=False)], dtype=np.int32)
    pairs = np.tile(levels[0], len(levels)), levels.ravel()
    links = coo_array((np.ones(levels.size), pairs), shape=(starts[-1], starts[-1]))
    return np.asarray(connected_components(links, directed=False)[1][levels[0]])


def _from_rows(
    model: FittedModel, params: Array, rows: Indices, wanted: Levels, known: dict[int, Array], normals: Normals
) -> dict[int, Array]:
    """The `wanted` effects, given these rows and the `known` effects of every level of any other factors."""
    evidence = RowEvidence(model, rows, list(wanted))
    levels = evidence.system.levels
    positions = _positions(model, levels)
    places = {factor: np.searchsorted(levels[factor], wanted[factor]) for factor in wanted}
    blocks = []
    for draws in _in_blocks(len(params), len(rows) + len(positions)):
        residuals = evidence.weighted_residuals(params[draws])
        for factor, effects in known.items():
            grouping = evidence.predictors.groupings[factor]
            residuals -= evidence.weights * np.einsum("nrj,rj->nr", effects[draws][:, grouping.codes], grouping.effects)
        noise = np.sqrt(evidence.weights) * normals(draws, rows) @ evidence.z
        drawn = evidence.system.draw(params[draws], residuals @ evidence.z, noise, normals(draws, positions))
        blocks.append({factor: drawn[factor][:, places[factor]] for factor in wanted})
    return _joined(blocks)


def _from_sums(model: FittedModel, params: Array, largest: int, normals: Normals) -> dict[int, Array]:
    """The effects of every level of the other factors."""
    evidence = SummedEvidence(model, largest, np.median(params, axis=0))
    positions = _positions(model, evidence.system.levels)
    n_effects = sum(len(each.labels) * len(each.effect_names) for each in model.groupings)
    blocks = []
    for draws in _in_blocks(len(params), 2 * len(positions)):
        noise = evidence.noise(normals(draws, n_effects + positions))
        prior = normals(draws, positions)
        blocks.append(evidence.system.draw(params[draws], evidence.pulls(params[draws]), noise, prior))
    return _joined(blocks)


def _positions(model: FittedModel, levels: Levels) -> Indices:
    """Those of these levels' random numbers. Each row has a position first, and then each effect."""
    positions, first = [], model.n_obs
    for factor, grouping in enumerate(model.groupings):
        n_effects = len(grouping.effect_names)
        if factor in levels:
            positions.append((first + n_effects * levels[factor][:, None] + np.arange(n_effects)).ravel())
        first += n_effects * len(grouping.labels)
    return np.concatenate(positions)


def _in_blocks(n_draws: int, width: int) -> list[Indices]:
    n_blocks = min(-(-n_draws * width // _CELLS), n_draws)
    return np.array_split(np.arange(n_draws), n_blocks)


def _joined(blocks: list[dict[int, Array]]) -> dict[int, Array]:
    return {factor: np.concatenate([block[factor] for block in blocks]) for factor in blocks[0]}
