"""Draws of the fitted clusters' random effects, given the data, at each of many parameters.

They are exact for a linear model. Any other's likelihood is taken as quadratic. Given the parameters, only the rows
that are *linked* to a cluster by a chain of shared levels tell of its effects, so no others are used. Where that would
still be very many, the smaller factors' effects are drawn first, and then a cluster of the largest needs only its own
rows.

Each *draw* is for one row of parameters. Factors are known by their numbers in the model. Every standard normal number
that a draw uses has a fixed *position*, so that it does not depend on which clusters are asked for. `normals(draws,
positions)` gives those numbers. The positions run through the data's rows, then through all the effects, and then
through the effects again for noise that is summed.

A draw is the solution of a linear system (see `effect_system`) with three parts on its right. The *pulls* are Z'W times
the residuals, where Z is the effects' design and W has the rows' weights. The *noise* has the covariance Z'WZ, and the
*prior* is standard normal.
"""

import math

import numpy as np

from ...core import Array, Indices, limits
from ..design import Grouping
from ..prediction_capabilities import Normals
from .effect_system import Levels, RowEvidence
from .fitted import FittedModel
from .summed_out import SummedEvidence, factor_to_sum_out

_NORMALS_IN_A_CHUNK = 2**21  # About this many random numbers are held at a time, which bounds the memory.

Draws = dict[int, Array]
"""The drawn effects of some factors, by each factor's number, as draws x levels x effects."""


def conditional_effects(model: FittedModel, params: Array, wanted: list[Indices], normals: Normals) -> list[Array]:
    """Draw the effects of each factor's `wanted` levels, once for each row of `params`.

    The result has an array of draws x wanted levels x effects for each factor.
    """
    n_wanted = 0
    for grouping, levels in zip(model.groupings, wanted, strict=True):
        n_wanted += len(levels) * len(grouping.effect_names)
    advice = "Predict for fewer clusters at once."
    limits.require(len(params) * n_wanted, limits.CELLS, "Draws x the random effects of these rows", advice)

    linked_sets = _linked_sets(model.groupings)
    most_linked_rows = int(np.bincount(linked_sets).max())
    largest = factor_to_sum_out(model, most_linked_rows)
    if largest is None:
        rows = _linked_rows(model.groupings, linked_sets, wanted)
        wanted_by_factor = dict(enumerate(wanted))
        effects = _from_rows(model, params, rows, wanted_by_factor, known={}, normals=normals)
    else:
        effects = _in_two_stages(model, params, wanted, largest, normals)
    return [effects[factor] for factor in sorted(effects)]


def _linked_sets(groupings: list[Grouping]) -> Indices:
    """Give each row a number, which it has in common with just those rows that are linked to it."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # Number the levels through all the factors. Then join each row's level of the first factor to its other levels.
    n_rows = len(groupings[0].codes)
    levels = np.empty((len(groupings), n_rows), dtype=np.int32)
    n_levels = 0
    for factor, grouping in enumerate(groupings):
        levels[factor] = n_levels + grouping.codes
        n_levels += len(grouping.labels)
    of_first_factor = levels[0]
    link_starts = np.tile(of_first_factor, len(groupings))
    link_ends = levels.ravel()
    links = coo_array((np.ones(levels.size), (link_starts, link_ends)), shape=(n_levels, n_levels))
    _, set_of_level = connected_components(links, directed=False)
    return np.asarray(set_of_level[of_first_factor])


def _linked_rows(groupings: list[Grouping], linked_sets: Indices, wanted: list[Indices]) -> Indices:
    """Find the rows that are linked to any wanted level."""
    has_wanted_level = np.zeros(len(linked_sets), dtype=bool)
    for grouping, levels in zip(groupings, wanted, strict=True):
        has_wanted_level |= np.isin(grouping.codes, levels)
    return np.flatnonzero(np.isin(linked_sets, linked_sets[has_wanted_level]))


def _in_two_stages(model: FittedModel, params: Array, wanted: list[Indices], largest: int, normals: Normals) -> Draws:
    """Draw the other factors' effects with the `largest` summed out, and then its wanted levels given those."""
    others = _from_sums(model, params, largest, normals)
    effects = {factor: drawn[:, wanted[factor]] for factor, drawn in others.items()}
    grouping = model.groupings[largest]
    if len(wanted[largest]) > 0:
        rows = np.flatnonzero(np.isin(grouping.codes, wanted[largest]))
        effects |= _from_rows(model, params, rows, {largest: wanted[largest]}, known=others, normals=normals)
    else:
        effects[largest] = np.empty((len(params), 0, len(grouping.effect_names)))
    return effects


def _from_rows(
    model: FittedModel, params: Array, rows: Indices, wanted: Levels, known: Draws, normals: Normals
) -> Draws:
    """Draw the `wanted` levels' effects, given these rows and the `known` effects of every level of other factors."""
    evidence = RowEvidence(model, rows, list(wanted))
    levels = evidence.system.levels
    positions = _positions(model, levels)
    places = {factor: np.searchsorted(levels[factor], wanted[factor]) for factor in wanted}
    chunks = []
    for draws in _in_chunks(len(params), len(rows) + len(positions)):
        residuals = evidence.weighted_residuals(params[draws])
        for factor, effects in known.items():
            grouping = evidence.predictors.groupings[factor]
            by_row = effects[draws][:, grouping.codes]
            residuals -= evidence.weights * np.einsum("nrj,rj->nr", by_row, grouping.effects)
        pulls = residuals @ evidence.z
        noise = (np.sqrt(evidence.weights) * normals(draws, rows)) @ evidence.z
        prior = normals(draws, positions)
        drawn = evidence.system.draw(params[draws], pulls, noise, prior)
        chunks.append({factor: drawn[factor][:, places[factor]] for factor in wanted})
    return _joined(chunks)


def _from_sums(model: FittedModel, params: Array, largest: int, normals: Normals) -> Draws:
    """Draw the effects of every level of all factors but the `largest`, which is summed out."""
    evidence = SummedEvidence(model, largest, np.median(params, axis=0))
    positions = _positions(model, evidence.system.levels)
    n_all_effects = sum(len(grouping.labels) * len(grouping.effect_names) for grouping in model.groupings)
    chunks = []
    n_normals = 2 * len(positions)  # Each effect has one for the noise, and one for the prior.
    for draws in _in_chunks(len(params), n_normals):
        noise = evidence.noise(normals(draws, n_all_effects + positions))
        prior = normals(draws, positions)
        pulls = evidence.pulls(params[draws])
        chunks.append(evidence.system.draw(params[draws], pulls, noise, prior))
    return _joined(chunks)


def _positions(model: FittedModel, levels: Levels) -> Indices:
    """Give the positions of the random numbers for these levels' effects."""
    positions = []
    first = model.n_obs
    for factor, grouping in enumerate(model.groupings):
        n_effects = len(grouping.effect_names)
        if factor in levels:
            by_level = first + n_effects * levels[factor][:, None] + np.arange(n_effects)
            positions.append(by_level.ravel())
        first += n_effects * len(grouping.labels)
    return np.concatenate(positions)


def _in_chunks(n_draws: int, n_normals: int) -> list[Indices]:
    """Split the draws, which need `n_normals` random numbers each, into chunks that fit in memory."""
    n_chunks = math.ceil(n_draws * n_normals / _NORMALS_IN_A_CHUNK)
    return np.array_split(np.arange(n_draws), min(n_chunks, n_draws))


def _joined(chunks: list[Draws]) -> Draws:
    """Put chunks of draws end to end, for each factor."""
    by_factor: dict[int, list[Array]] = {}
    for chunk in chunks:
        for factor, effects in chunk.items():
            by_factor.setdefault(factor, []).append(effects)
    return {factor: np.concatenate(effects) for factor, effects in by_factor.items()}
