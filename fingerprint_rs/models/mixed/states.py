"""The records that hold a mixed model's parameters while it is being fitted.

A *block* is some parameters that belong together, such as the fixed effects. A *state* is a row of all the parameters,
on the scale at which the compiled kernels work. A *point* is the part of it that a search moves, without what is
*profiled out*, whose best values the deviance finds by itself. The *coefficients* are the fixed effects together with
the family's further parameters, such as a dispersion. The *baseline* is the fit without random effects. Psi is the
random effects' covariance over sigma^2, and its *free entries* are those in its lower triangle that the model does not
fix at 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask

# The keys of the built-in blocks.
FIXED = "fixed effects"
FAMILY = "family"
COVARIANCE = "covariance"
RESIDUAL = "residual"

COEFFICIENTS = "coefficients"
"""In states and points, the key of the fixed effects and the family's parameters together."""

Columns = Mapping[str, slice]
"""A map from each block's key to its columns in a row. A built-in block that a model lacks has no columns."""

# The engine holds only plain arrays. These are the columns of the table that `Profiled.as_table` makes for it.
_PROFILED_COEFFICIENTS = slice(None, -1)
_PROFILED_SIGMA = -1

_DEVIANCE_FEATURE = -1
"""The column that has the deviance, in the table that `as_features` makes."""


@dataclass(frozen=True, eq=False)
class ByBlock:
    """A table of numbers whose columns belong to blocks. Indexing it by a block's key gives a view of those."""

    table: Array
    columns: Columns

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, key: str) -> Array:
        return self.table[:, self.columns[key]]


class States(ByBlock):
    """A model's parameters on the kernels' scale, with a row for each resample or search. One fit has one row."""

    @property
    def coefficients(self) -> Array:
        """Give a view of the changes in the user's coefficients from the baseline's. An undetermined one is NaN."""
        return self[COEFFICIENTS]

    @property
    def psi(self) -> Array:
        """Give a view of the free entries of Psi."""
        return self[COVARIANCE]

    @property
    def sigma(self) -> Array:
        """Give a view of each row's residual standard deviation, or ones in a model that has none."""
        residual = self[RESIDUAL]
        if residual.shape[1] == 0:
            return np.ones(len(self))
        return residual.squeeze(axis=1)

    def take(self, rows: Indices | Mask | slice) -> "States":
        """Select some rows, as NumPy's indexing does."""
        return States(self.table[rows], self.columns)

    def copy(self) -> "States":
        return States(self.table.copy(), self.columns)

    def repeated(self, n: int) -> "States":
        """Make n copies of a single state, which may then be changed."""
        return States(self.table.repeat(n, axis=0), self.columns)

    def followed_by(self, *others: "States") -> "States":
        """Join these rows and those of the others."""
        return States(np.vstack([self.table, *(other.table for other in others)]), self.columns)


class Profiled(NamedTuple):
    """What a deviance tells of the parameters when it is evaluated. Each array has a row for each point."""

    coefficients: Array
    """The changes in the user's coefficients: their best values if they are profiled out, and otherwise the point's.
    One that the resample does not determine is NaN."""
    sigma: Array
    """The best residual standard deviation on the kernels' scale. A model that has none is scaled by 1."""

    @classmethod
    def unknown(cls, n_points: int, n_coefficients: int) -> "Profiled":
        """Make a record that is all NaN, to be filled in."""
        return cls(np.full((n_points, n_coefficients), np.nan), np.full(n_points, np.nan))

    def take(self, rows: Indices) -> "Profiled":
        return Profiled(self.coefficients[rows], self.sigma[rows])

    def put(self, rows: Indices, source: "Profiled") -> None:
        """Overwrite some rows with all those of `source`."""
        self.coefficients[rows] = source.coefficients
        self.sigma[rows] = source.sigma

    def as_table(self) -> Array:
        """Put the coefficients and sigma side by side, for the engine, which holds only plain arrays."""
        return np.column_stack([self.coefficients, self.sigma])

    @classmethod
    def from_table(cls, table: Array) -> "Profiled":
        """Read back what `as_table` made."""
        return cls(table[:, _PROFILED_COEFFICIENTS], table[:, _PROFILED_SIGMA])


@dataclass(frozen=True)
class Endings:
    """Where some searches stopped, with a row for each."""

    states: States
    deviance: Array
    remaining: Array
    """The squared length of the step still to go, in standard errors. It is not finite if the search gave up."""
    codes: Indices
    """The code for how each search ended, such as `INSIDE` or `ON_BOUND`, from `optimise.newton` or `search_codes`."""
    evaluations: Indices


def as_features(states: States, deviances: Array) -> Array:
    """Make the table from which the engine learns resamples' optima, out of a guessed state and its deviance for each.

    Its columns are the state without sigma, then sigma, which is 1 in a model that has none, and last the deviance.
    """
    others = np.delete(states.table, states.columns[RESIDUAL], axis=1)
    return np.column_stack([others, states.sigma, deviances])


def deviances_in(features: Array) -> Array:
    """Read the deviances back from what `as_features` made."""
    return features[:, _DEVIANCE_FEATURE]
