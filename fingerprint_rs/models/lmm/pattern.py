"""How A = I + Lambda'Z'Z Lambda is put together for nested factors, on the places of `nested`."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...core import Array
from ..mixed.layout import Layout
from ..mixed.nested import Places, lower_triangle
from ..mixed.scaled import Scaled


class Pattern(NamedTuple):
    starts: Places
    rows: Places
    below: Places
    """The (place, row, column) of each entry below the diagonal, by columns."""
    places: Places
    """For each of `products`: the place in A that it is added to, and the two entries of Lambda that multiply it."""
    products: Array
    clusters: Places
    """Of each random effect, ..."""
    slots: Places
    """... its position in Psi, ..."""
    rest: Places
    """... and how many of its level's effects are left, with itself."""
    widest: int


def analyse(data: Scaled, layout: Layout) -> Pattern:
    from scipy import sparse

    z = data.random_design()
    m, widths = z.shape[1], [factor.z.shape[1] for factor in data.factors]
    slots, rest, first = np.empty(m, np.intp), np.empty(m, np.intp), 0
    for factor, q, end in zip(data.factors, widths, np.cumsum(widths), strict=True):
        own = slice(first, first := first + q * factor.n_levels)
        slots[own] = np.tile(np.arange(end - q, end), factor.n_levels)
        rest[own] = end - slots[own]
    starts, rows, columns = lower_triangle(z)
    keys, off = columns * m + rows, np.flatnonzero(rows > columns)

    # Entry (a, b) of Lambda carries row or column a of each level's Z'Z to b.
    cross, q = sparse.coo_array(z.T @ z), layout.covariance.n_effects
    places, products = [np.empty((0, 3), np.intp)], [np.empty(0)]
    for a, b in layout.covariance.entries:
        left = np.flatnonzero(slots[cross.row] == a)
        for c, d in layout.covariance.entries:
            chosen = left[(slots[cross.col[left]] == c) & (cross.row[left] - a + b >= cross.col[left] - c + d)]
            place = np.searchsorted(keys, (cross.col[chosen] - c + d) * m + cross.row[chosen] - a + b)
            places.append(np.column_stack(np.broadcast_arrays(place, a * q + b, c * q + d)))
            products.append(cross.data[chosen])
    below = np.column_stack([off, rows[off], columns[off]])
    narrow = partial(np.ascontiguousarray, dtype=np.uint32)
    return Pattern(
        narrow(starts), narrow(rows), narrow(below), narrow(np.vstack(places)), np.concatenate(products),
        narrow(data.effect_clusters()), narrow(slots), narrow(rest), max(widths, default=0),
    )  # fmt: skip
