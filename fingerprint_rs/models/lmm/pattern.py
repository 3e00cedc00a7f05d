"""How A = I + Lambda'Z'Z Lambda is put together, in a linear mixed model with nested factors.

Z is the random effects' design, whose m columns go by factor, then level, then effect. Lambda is the Cholesky factor of
their covariance over sigma^2. It is held as one small matrix for one level of every factor, and a *slot* is a row of
that, of which there are q. A's lower triangle is stored by columns, as `mixed.nested` describes, and a *place* is a
position in that store. An entry of A is a sum of *terms*: entries of Z'Z, each multiplied by two entries of Lambda.

Indices are unsigned, so that kernels need not allow for counting from the end.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core import Array, Indices
from ..mixed.covariance import Covariance
from ..mixed.layout import Layout
from ..mixed.nested import Places, lower_triangle
from ..mixed.scaled import Scaled
from .spans import factor_shapes, factor_spans

# These are the columns of `Pattern.below`.
PLACE = 0
ROW = 1
COLUMN = 2
# `Pattern.terms` has the column PLACE too, and then these.
LEFT_ENTRY = 1
RIGHT_ENTRY = 2
_N_TERM_COLUMNS = 3


class Pattern(NamedTuple):
    """Where A has entries, and the terms that add up to them."""

    starts: Places
    """The place of each column's diagonal entry, and then the number of places."""
    rows: Places
    """The row of each place."""
    below: Places
    """The PLACE, ROW and COLUMN of each entry below the diagonal, by columns."""
    terms: Places
    """For each of the `products`: the PLACE that it is added to, and the LEFT_ENTRY and RIGHT_ENTRY of the flattened
    Lambda that multiply it."""
    products: Array
    """Entries of Z'Z, each as often as it is needed."""
    clusters: Places
    """The cluster of each random effect."""
    slots: Places
    """The slot of each random effect."""
    rest: Places
    """For each random effect, the number of its level's effects from that one on."""
    widest: int
    """The most effects that any level has."""


def analyse(data: Scaled, layout: Layout) -> Pattern:
    """Work out the pattern of A, which is the same for every resample and every Lambda."""
    z = data.random_design()
    m = z.shape[1]
    spans = factor_spans(factor_shapes(data))
    slots = np.empty(m, np.intp)
    rest = np.empty(m, np.intp)
    for span in spans:
        slots_of_a_level = np.arange(span.slots.start, span.slots.stop)
        slots[span.effects] = np.tile(slots_of_a_level, span.n_levels)
        rest[span.effects] = span.slots.stop - slots[span.effects]

    starts, rows, columns = lower_triangle(z)
    off_diagonal = np.flatnonzero(rows > columns)
    below = np.column_stack([off_diagonal, rows[off_diagonal], columns[off_diagonal]])
    terms, products = _terms(z, layout.covariance, slots, place_keys=columns * m + rows)
    return Pattern(
        starts=_unsigned(starts),
        rows=_unsigned(rows),
        below=_unsigned(below),
        terms=_unsigned(terms),
        products=products,
        clusters=_unsigned(data.effect_clusters()),
        slots=_unsigned(slots),
        rest=_unsigned(rest),
        widest=max((span.q for span in spans), default=0),
    )


def _terms(z: Any, covariance: Covariance, slots: Indices, place_keys: Indices) -> tuple[Indices, Array]:
    """List the terms of the lower triangle of Lambda'Z'Z Lambda, and give a `Pattern`'s `terms` and `products`.

    `z` is sparse. `place_keys` has column * m + row for each place, and so is sorted.
    """
    from scipy import sparse

    m = z.shape[1]
    q = covariance.n_effects
    gram = sparse.coo_array(z.T @ z)
    # The lists start with empty arrays, so that they can be joined even if the model has no random effects.
    terms = [np.empty((0, _N_TERM_COLUMNS), np.intp)]
    products = [np.empty(0)]
    # Lambda's entry (a, b) carries each level's row a of Z'Z to row b, and its entry (c, d) carries column c to d.
    for a, b in covariance.entries:
        in_row = np.flatnonzero(slots[gram.row] == a)
        for c, d in covariance.entries:
            column_slots = slots[gram.col[in_row]]
            sources = in_row[column_slots == c]
            rows = gram.row[sources] - a + b
            columns = gram.col[sources] - c + d
            is_lower = rows >= columns
            places = np.searchsorted(place_keys, columns[is_lower] * m + rows[is_lower])
            left_entries = np.full_like(places, a * q + b)
            right_entries = np.full_like(places, c * q + d)
            terms.append(np.column_stack([places, left_entries, right_entries]))
            products.append(gram.data[sources[is_lower]])
    return np.vstack(terms), np.concatenate(products)


def _unsigned(indices: Indices) -> Places:
    """Convert indices to the unsigned type that the kernels take."""
    return np.ascontiguousarray(indices, dtype=np.uint32)
