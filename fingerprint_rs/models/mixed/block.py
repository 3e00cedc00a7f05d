"""What a block of a mixed model's parameters must tell about itself.

A *block* is some parameters that belong together, such as the fixed effects. *Params* are on the user's scale. A
*state* is a row of all the parameters, on the scale at which the compiled kernels work. A *point* is the part of it
that a search moves, without what is *profiled out*, whose best values the deviance finds by itself.

A new kind of parameter, such as the correlation of an AR(1), is a subclass of `Block`. It needs a `key`, its `names`,
`to_params` and `from_params`, and `bounds` if it has any. The other methods then suit it, provided that its state can
be any real numbers, of which 0 is an ordinary value and 1 is a large change. docs/development.md has an example.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...core import Array, Mask
from ...optimise.objective import box_margins, unbounded
from .states import ByBlock, Profiled, States


class Snapped(NamedTuple):
    """A block's part of some states, once those that were all but on a bound have been put on it."""

    values: Array
    """The block's part of each state."""
    is_singular: Mask
    """A mask of the states that are on a bound."""


class Block(ABC):
    """Some parameters that belong together.

    Every array has a row for each resample or search. `values` is the block's own part of some states, `params` its
    part of the user's parameters, and `coordinates` its part of some points. `sigma` is a column of the user's sigma.
    """

    key: str
    """The key by which the block's part of a state, a point or the user's parameters is found."""
    names: tuple[str, ...]
    """The names of the block's parameters, as users see them."""
    is_profiled: bool = False
    """If true, the deviance finds the block's best values and reports them in `Profiled`, and a point lacks it."""
    can_run_off = True
    """If true, a search may follow the block towards infinity, and must not take the plateau there for an optimum."""
    describes_noise = True
    """If true, the block tells how rows vary about their means. Copies of a cluster that shares levels bias it."""

    @property
    def size(self) -> int:
        """Count the block's parameters."""
        return len(self.names)

    @property
    def residual_spreads(self) -> list[int]:
        """Give the places, within the block, of those parameters that make up the residuals' covariance."""
        return list(range(self.size))

    # Between states and the user's parameters.

    @abstractmethod
    def to_params(self, values: Array, sigma: Array) -> Array:
        """Take the block's part of some states to the user's scale."""

    @abstractmethod
    def from_params(self, params: Array, sigma: Array) -> Array:
        """Take the block's part of the user's parameters to the scale of states."""

    # Between states and points. These are given whole rows, since one block may move with another.

    def to_point(self, states: States) -> Array:
        """Give the block's coordinates in the points of these states."""
        return states[self.key]

    def from_point(self, points: ByBlock, profiled: Profiled) -> Array:
        """Give the block's part of the states at these points, where the deviance reported `profiled`."""
        return points[self.key]

    def tangents(self, point: ByBlock, steps: ByBlock) -> Array:
        """Give the change in the block's part of the state, to first order, for each of some steps from one point."""
        return steps[self.key]

    # Bounds.

    @property
    def bounds(self) -> Array:
        """Give the bounds on the user's scale as (lower, upper) x parameters, without any that ties two together."""
        return unbounded(self.size)

    def margins(self, params: Array, sigma: Array) -> Array:
        """Give a column for each bound, which is positive inside it, zero on it and negative beyond."""
        return box_margins(params, self.bounds)

    def check_truth(self, params: Array, sigma: Array) -> None:
        """Raise ValueError if no data could be simulated from the one row of `params`."""
        (truth,) = params
        lowers, uppers = self.bounds
        for name, value, lower, upper in zip(self.names, truth, lowers, uppers, strict=True):
            if value <= lower:
                raise ValueError(f"The true value of {name} must be above {lower:g}.")
            if value >= upper:
                raise ValueError(f"The true value of {name} must be below {upper:g}.")

    def projected(self, values: Array) -> Array:
        """Give the nearest values that are not beyond a bound."""
        return values

    def snapped(self, values: Array) -> Snapped:
        """Put on a bound those optima that a search has left all but on it."""
        return Snapped(values, np.zeros(len(values), dtype=bool))

    def are_near_bounds(self, values: Array) -> Mask:
        """Tell which optima are so near a bound that a search may have stopped there for want of slope."""
        return np.zeros(len(values), dtype=bool)

    def clear_of_bounds(self, coordinates: Array) -> Array:
        """Give the nearest coordinates from which a search can get away."""
        return coordinates

    # Starts. The module `starts` decides when they are used.

    def first_start(self) -> Array:
        """Give the values from which the original data is first searched."""
        return np.zeros(self.size)

    def own_starts(self) -> Array:
        """Give rows of values from which a search may find another mode, with the other blocks as they are."""
        return np.empty((0, self.size))

    def usual_spread(self, values: Array) -> Array | None:
        """Tell about how far a resample's optimum may be from the one row of `values`.

        None leaves that to the standard errors which the search measures.
        """
        return None
