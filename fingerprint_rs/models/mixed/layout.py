"""The layout of a mixed model's parameters: a list of blocks, and where each lies in a row of numbers.

A *block* is a set of parameters that belong together: the fixed effects, the random effects' covariance Psi, the
residuals' sigma, the family's further parameters, or any that a model adds. Each owns its names, its transforms, its
bounds and its starts. The same parameters are held in three ways:

- *params* are what users see, in the order of the list of blocks.
- A *state* has them all on the kernels' scale, where the fit without random effects is the origin. See `States`.
- A *point* is what a search moves, and what a deviance is evaluated at. It lacks the blocks that are *profiled out*,
  whose best values the deviance finds by itself.

The *coefficients* are the fixed effects together with the family's further parameters, such as a dispersion. A
parameter's *place* is its position in a row.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ...core import Array, Indices, Mask
from ..scales import VarianceComponents
from .block import Block
from .coefficients import Coefficients, FamilyParameters, FixedEffects
from .covariance import Covariance
from .residual import Residual
from .states import COEFFICIENTS, COVARIANCE, FAMILY, FIXED, RESIDUAL, ByBlock, Columns, Profiled, States

_KERNEL_ORDER = (FIXED, FAMILY, COVARIANCE, RESIDUAL)
"""The order of the built-in blocks in states and points. Any added blocks follow them. The kernels of generalised
models take all the coefficients as one vector, so those two blocks come first and side by side."""


@dataclass(frozen=True, eq=False)
class Layout:
    """A model's blocks. Every model has fixed effects and a covariance, though either may be empty."""

    blocks: tuple[Block, ...]
    """The blocks, in the order in which users see their parameters."""

    def with_block(self, block: Block) -> "Layout":
        """Make the layout that also has this block, whose parameters users see last."""
        if block.key in self._by_key:
            raise ValueError(
                f"The layout already has a block with the key {block.key!r}. Give the new one another key."
            )
        return replace(self, blocks=(*self.blocks, block))

    # The blocks.

    @cached_property
    def _by_key(self) -> dict[str, Block]:
        """Give the blocks by their keys."""
        return {block.key: block for block in self.blocks}

    @cached_property
    def fixed(self) -> FixedEffects:
        """Give the block of the fixed effects."""
        return cast(FixedEffects, self._by_key[FIXED])

    @cached_property
    def covariance(self) -> Covariance:
        """Give the block of the random effects' variances and covariances."""
        return cast(Covariance, self._by_key[COVARIANCE])

    @cached_property
    def residual(self) -> Residual | None:
        """Give the block of the residuals' sigma, or None if the model has none."""
        return cast(Residual | None, self._by_key.get(RESIDUAL))

    @cached_property
    def family(self) -> FamilyParameters | None:
        """Give the block of the family's further parameters, or None if the model has none."""
        return cast(FamilyParameters | None, self._by_key.get(FAMILY))

    @cached_property
    def added_blocks(self) -> list[Block]:
        """List the blocks that are none of the four built-in ones."""
        return [block for block in self.blocks if block.key not in _KERNEL_ORDER]

    @cached_property
    def _in_kernel_order(self) -> list[Block]:
        """List all the blocks, in the order of a state."""
        built_in = [self._by_key[key] for key in _KERNEL_ORDER if key in self._by_key]
        return [*built_in, *self.added_blocks]

    @cached_property
    def searched_blocks(self) -> list[Block]:
        """List the blocks that make up a point, in its order."""
        return [block for block in self._in_kernel_order if not block.is_profiled]

    @cached_property
    def profiled_blocks(self) -> list[Block]:
        """List the blocks that are profiled out, in the order of a state."""
        return [block for block in self._in_kernel_order if block.is_profiled]

    @cached_property
    def coefficients(self) -> Coefficients:
        """Give the origin and the basis of all the coefficients together."""
        if self.family is None:
            return Coefficients(self.fixed.origin, self.fixed.basis)
        return self.family.with_fixed_effects

    @property
    def has_sigma(self) -> bool:
        """Tell whether the model has a block for the residuals' sigma."""
        return self.residual is not None

    @property
    def unit(self) -> float:
        """Give the factor that takes the kernels' sigma to the user's. It is 1 in a model without sigma."""
        return 1.0 if self.residual is None else self.residual.unit

    # Where each block lies.

    @cached_property
    def in_params(self) -> Columns:
        """Tell where each block lies in a row of the user's parameters."""
        return _side_by_side(self.blocks)

    @cached_property
    def in_state(self) -> Columns:
        """Tell where each block lies in a state, and where the coefficients do."""
        return _with_coefficients(self._in_kernel_order)

    @cached_property
    def in_point(self) -> Columns:
        """Tell where each block lies in a point, and where the coefficients do."""
        return _with_coefficients(self.searched_blocks)

    @cached_property
    def in_profiled(self) -> Columns:
        """Tell where each block lies in a row that has only the blocks which are profiled out."""
        return _side_by_side(self.profiled_blocks)

    @cached_property
    def n_params(self) -> int:
        """Give the length of a row of params, and of a state."""
        return sum(block.size for block in self.blocks)

    @cached_property
    def n_coordinates(self) -> int:
        """Give the length of a point."""
        return sum(block.size for block in self.searched_blocks)

    def places(self, key: str) -> Indices:
        """Give the places of one block's parameters among the user's."""
        return np.arange(self.n_params)[self.in_params[key]]

    @cached_property
    def coefficient_places(self) -> Indices:
        """Give the place of each coefficient among the user's parameters."""
        return np.concatenate([self.places(FIXED), self.places(FAMILY)])

    def _part(self, params: Array, block: Block) -> Array:
        """Give one block's columns of some rows of the user's parameters."""
        return params[:, self.in_params[block.key]]

    def as_states(self, table: Array) -> States:
        """Give names to the columns of states that the engine has held as a plain array."""
        return States(table, self.in_state)

    def as_points(self, table: Array) -> ByBlock:
        """Give names to the columns of points, or of steps between points."""
        return ByBlock(table, self.in_point)

    def joined_points(self, by_key: Mapping[str, Array]) -> Array:
        """Make points, or gradients at points, from each searched block's part of them."""
        return np.concatenate([by_key[block.key] for block in self.searched_blocks], axis=1)

    # What users see.

    @property
    def names(self) -> list[str]:
        """List the names of the user's parameters."""
        return [name for block in self.blocks for name in block.names]

    @property
    def bounds(self) -> Array:
        """Give the bounds, as (lower, upper) x the user's parameters."""
        return np.hstack([block.bounds for block in self.blocks])

    @property
    def components(self) -> VarianceComponents:
        """Tell where the variance components are among the user's parameters."""
        by_place = zip(self.places(COVARIANCE).tolist(), self.covariance.components, strict=True)
        return VarianceComponents(dict(by_place))

    @property
    def residual_spreads(self) -> list[int]:
        """Give the places of the user's parameters that make up the residuals' covariance."""
        places = []
        for block in self.blocks:
            of_block = self.places(block.key)
            places += of_block[block.residual_spreads].tolist()
        return places

    # Between params and states.

    def sigma_in(self, params: Array) -> Array:
        """Give the user's sigma, along a last axis of length 1, from one vector of params or from rows of them.

        In a model without sigma, the random effects' covariance is Psi itself, and so sigma counts as 1.
        """
        if self.residual is None:
            leading_shape = params.shape[:-1]
            return np.ones((*leading_shape, 1))
        return self.residual.sigma_in(params[..., self.in_params[RESIDUAL]])

    def params(self, states: States) -> Array:
        """Take states to rows of the user's parameters."""
        sigma = states.sigma[:, None] * self.unit
        return np.concatenate([block.to_params(states[block.key], sigma) for block in self.blocks], axis=1)

    def states(self, params: Array) -> States:
        """Take rows of the user's parameters to states. A coefficient that is undetermined is put at its origin."""
        sigma = self.sigma_in(params)
        values = [block.from_params(self._part(params, block), sigma) for block in self._in_kernel_order]
        return self.as_states(np.concatenate(values, axis=1))

    def first_start(self) -> States:
        """Give the one state in which every block is at its first start."""
        values = np.concatenate([block.first_start() for block in self._in_kernel_order])
        return self.as_states(values[None])

    def coefficients_in(self, params: Array) -> Array:
        """Give the coefficients in rows of the user's parameters, with each positive one as its logarithm."""
        beta = params[:, self.in_params[FIXED]]
        if self.family is None:
            return beta
        further = self.family.to_logs(self._part(params, self.family))
        return np.hstack([beta, further])

    def put_coefficients(self, params: Array, coefficients: Array) -> None:
        """Write coefficients into rows of the user's parameters, so that `coefficients_in` would give them back."""
        params[:, self.coefficient_places] = coefficients
        if self.family is not None:
            columns = self.in_params[FAMILY]
            params[:, columns] = self.family.from_logs(params[:, columns])

    # Between states and points.

    def points(self, states: States) -> Array:
        """Take states to the points at which a deviance is evaluated."""
        return np.concatenate([block.to_point(states) for block in self.searched_blocks], axis=1)

    def states_at(self, points: Array, profiled: Profiled) -> States:
        """Give the states at points where the deviance reported `profiled`. An undetermined coefficient is NaN."""
        states = self.assembled_states(points, profiled)
        states.coefficients[~np.isfinite(profiled.coefficients)] = np.nan
        return states

    def assembled_states(self, points: Array, profiled: Profiled) -> States:
        """Put states together, reading the searched blocks from `points`, and only the others from `profiled`."""
        by_block = self.as_points(points)
        values = [block.from_point(by_block, profiled) for block in self._in_kernel_order]
        return self.as_states(np.concatenate(values, axis=1))

    def tangents(self, point: Array, steps: Array) -> States:
        """Give the change in the state, to first order, for each of some steps from one point.

        It is given as 0 for the blocks that are profiled out.
        """
        changes = self.as_states(np.zeros((len(steps), self.n_params)))
        for block in self.searched_blocks:
            changes[block.key][:] = block.tangents(self.as_points(point[None]), self.as_points(steps))
        return changes

    def roots(self, points: Array) -> Array:
        """Give each point's Cholesky factor of Psi, as a matrix."""
        return self.covariance.triangles(points[:, self.in_point[COVARIANCE]])

    def squares(self, points: Array) -> Array:
        """Give each point's Psi, as a matrix."""
        return self.covariance.squares(points[:, self.in_point[COVARIANCE]])

    # Bounds.

    def margins(self, params: Array) -> Array:
        """Give a column for each bound of each block, which is positive inside it, zero on it and negative beyond."""
        sigma = self.sigma_in(params)
        margins = [block.margins(self._part(params, block), sigma) for block in self.blocks]
        return np.concatenate(margins, axis=1)

    def projected(self, params: Array) -> Array:
        """Give rows of the user's parameters, with each that is beyond a bound moved to the nearest that is on it."""
        is_beyond = self.margins(params) < 0
        beyond = np.flatnonzero(is_beyond.any(axis=1))
        if len(beyond) == 0:
            return params
        states = self.states(params[beyond])
        for block in self.searched_blocks:
            states[block.key][:] = block.projected(states[block.key])
        projected = params.copy()
        projected[beyond] = self.params(states)
        return projected

    def snap(self, states: States) -> Mask:
        """Put on a bound those optima that are all but on it, in place, and tell which are then singular."""
        is_singular = np.zeros(len(states), dtype=bool)
        for block in self.searched_blocks:
            snapped = block.snapped(states[block.key])
            states[block.key][:] = snapped.values
            is_singular |= snapped.is_singular
        return is_singular

    def are_near_bounds(self, states: States) -> Mask:
        """Tell which optima are so near a bound that a search may have stopped there for want of slope."""
        are_near = np.zeros(len(states), dtype=bool)
        for block in self.searched_blocks:
            are_near |= block.are_near_bounds(states[block.key])
        return are_near

    def points_clear_of_bounds(self, states: States) -> Array:
        """Take states to the nearest points from which a search can get away."""
        coordinates = [block.clear_of_bounds(block.to_point(states)) for block in self.searched_blocks]
        return np.concatenate(coordinates, axis=1)

    def check_truth(self, truth: Array) -> None:
        """Raise ValueError if no data could be simulated from this one vector of the user's parameters.

        The covariance is checked last, because it cannot be judged unless sigma is positive.
        """
        params = truth[None]
        sigma = self.sigma_in(params)
        others = [block for block in self.blocks if block.key != COVARIANCE]
        for block in [*others, self.covariance]:
            block.check_truth(self._part(params, block), sigma)


def _side_by_side(blocks: Iterable[Block]) -> dict[str, slice]:
    """Give each block the next columns of a row. A built-in one that is not among them gets none."""
    columns = dict.fromkeys(_KERNEL_ORDER, slice(0, 0))
    start = 0
    for block in blocks:
        columns[block.key] = slice(start, start + block.size)
        start += block.size
    return columns


def _with_coefficients(blocks: list[Block]) -> Columns:
    """Give columns to blocks in the kernels' order, and add a key for the coefficients, which then come first."""
    columns = _side_by_side(blocks)
    n_coefficients = sum(block.size for block in blocks if block.key in (FIXED, FAMILY))
    columns[COEFFICIENTS] = slice(0, n_coefficients)
    return columns
