"""Where each grouping factor's part lies in the arrays that cover all the factors.

A factor has n levels, each with q random effects. Psi is the covariance of one level's effects from every factor, over
sigma^2, so it is block diagonal. A *slot* is a row or column of Psi.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, Indices
from ..mixed.scaled import Scaled


@dataclass(frozen=True)
class Span:
    """The size of one grouping factor, and its places."""

    q: int
    n_levels: int
    slots: slice
    """The factor's q rows of Psi."""
    effects: slice
    """The factor's q n places in a vector over all the random effects."""
    cells: slice
    """The factor's q (q + 1) n places in a table, which holds each level's q x q information G and its score s."""

    def information(self, tables: Array) -> Array:
        """Give a view of this factor's G in some tables, as tables x q x q x levels."""
        return self._unflattened(tables)[:, :, : self.q]

    def scores(self, tables: Array) -> Array:
        """Give a view of this factor's s in some tables, as tables x q x levels."""
        return self._unflattened(tables)[:, :, self.q]

    def _unflattened(self, tables: Array) -> Array:
        """Give a view of this factor's [G s] in some tables, as tables x q x (q + 1) x levels."""
        return tables[:, self.cells].reshape(-1, self.q, self.q + 1, self.n_levels)


def factor_shapes(data: Scaled) -> Indices:
    """Give a row (q, n) for each factor. Its design `z` has a column for each of the q effects."""
    return np.array([(factor.z.shape[1], factor.n_levels) for factor in data.factors], dtype=np.intp)


def factor_spans(shapes: Indices) -> list[Span]:
    """Lay the factors end to end, from a row (q, n) for each."""
    spans = []
    first_slot = 0
    first_effect = 0
    first_cell = 0
    for q, n_levels in shapes.tolist():
        slots = slice(first_slot, first_slot + q)
        effects = slice(first_effect, first_effect + q * n_levels)
        cells = slice(first_cell, first_cell + q * (q + 1) * n_levels)
        spans.append(Span(q, n_levels, slots, effects, cells))
        first_slot = slots.stop
        first_effect = effects.stop
        first_cell = cells.stop
    return spans
