"""Where each entry of the random effects' sparse Cholesky factor is stored. `cholesky` does the arithmetic.

Here a *level* is one of a grouping factor's. The Cholesky factor has a column for each effect of each level, in the
order that `elimination` chooses. Neighbouring columns with nearly the same rows form a *supernode*, which is stored as
one dense matrix, column after column. Each column has first the entries of its *pivot block*, the square on the
diagonal that it passes through, and then one for each of the supernode's rows below. An entry's *depth* is its place in
that column.

The *leading* grouping factor, which has the most effects, goes first. Its supernodes have a pivot block for each level,
and any other has a single one. So fully crossed factors end as a few large blocks for LAPACK, and partly nested ones
stay sparse. Z is the random effects' design, and Psi is their covariance over sigma^2.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core import Array, Indices, dense
from ...kernels.compiled import kernel
from ...kernels.pointers import Pointer, at
from .elimination import eliminate, node_nanoseconds
from .scaled import Scaled


class Supernodes(NamedTuple):
    """The pattern of a Cholesky factor, whose numbers are stored apart in one vector.

    If a <= b are places in `rows` that belong to one supernode, then the factor's entry (rows[b], rows[a]) is stored at
    bases[a] + links[cursors[a] + b]. That is how a supernode finds the entries of later ones.
    """

    firsts: Indices
    """Each supernode's first column, and then the number of columns."""
    pivots: Indices
    """The order of each supernode's pivot blocks."""
    starts: Indices
    """The place where each supernode's `rows` begin, and then the length of `rows`."""
    rows: Indices
    """The sorted rows below the pivot blocks, for one supernode after another."""
    columns: Indices
    """The offset at which each column is stored, and then the size of the whole storage."""
    diagonals: Indices
    """The offset at which each column's diagonal entry is stored."""
    bases: Indices
    """The base of each place a in `rows`: where column rows[a] is stored, less any shift that its links need."""
    cursors: Indices
    """The cursor of each place a in `rows`: what is added to a place b >= a to find the pair's entry of `links`."""
    links: NDArray[np.int32]
    """The offsets of entries from their `bases`."""
    slots: Indices
    """The row of Psi that is for each column's effect."""
    rest: Indices
    """The number of columns that each column's level has from that column on."""
    places: Indices
    """The column of each effect, in the order of `Scaled.random_design`."""
    room: int
    """The size of the scratch space that factorising and inverting need."""


def nanoseconds(nodes: Supernodes) -> float:
    """Estimate the time that it takes to factorise and invert."""
    return float(np.sum(node_nanoseconds(np.diff(nodes.firsts), nodes.pivots, np.diff(nodes.starts))))


def work(nodes: Supernodes) -> float:
    """Give the total of the work that `cholesky.factorise` reports as its progress. Inverting reports twice as much."""
    lengths = np.diff(nodes.starts) + nodes.pivots
    return float(np.diff(nodes.firsts) @ lengths**2)


def analyse(data: Scaled) -> Supernodes:
    """Work out the pattern of the Cholesky factor for this data. Raise ValueError if it would not fit in memory."""
    n_effects = np.array([factor.n_effects for factor in data.factors], dtype=np.intp)
    n_levels = np.array([factor.n_levels for factor in data.factors], dtype=np.intp)
    leading = int(np.argmax(n_effects * n_levels))
    factor_of_level = np.repeat(np.arange(len(n_levels)), n_levels)
    elimination = eliminate(data, n_effects[factor_of_level], factor_of_level == leading)

    # These arrays have an entry for each level, in the order of elimination.
    groupings = factor_of_level[elimination.order]
    widths = n_effects[groupings]
    ends = np.cumsum(widths)
    n_columns = widths.sum()

    # These arrays have an entry for each supernode.
    _, first_levels = np.unique(elimination.nodes, return_index=True)
    first_columns = (ends - widths)[first_levels]
    firsts = np.append(first_columns, n_columns)
    is_leading = first_columns < n_effects[leading] * n_levels[leading]
    pivots = np.where(is_leading, n_effects[leading], np.diff(firsts))
    starts = np.append(0, np.cumsum(elimination.n_below))
    lengths = pivots + elimination.n_below
    # This bounds the scratch space that each needs: its rows below squared, and two copies of its own entries.
    rooms = lengths * (elimination.n_below + 2 * np.diff(firsts))

    # These arrays have an entry for each column.
    numbers = np.arange(n_columns)
    level_of_column = np.repeat(elimination.order, widths)
    owners = np.repeat(elimination.nodes, widths)
    columns = np.append(0, np.cumsum(lengths[owners]))
    diagonal_depths = (numbers - firsts[owners]) % pivots[owners]
    rest = np.repeat(ends, widths) - numbers
    ends_in_psi = np.repeat(np.cumsum(n_effects)[groupings], widths)

    links = _link(firsts, pivots, starts, elimination.rows, columns, owners)
    return Supernodes(
        firsts=firsts,
        pivots=pivots,
        starts=starts,
        rows=elimination.rows,
        columns=columns,
        diagonals=columns[numbers] + diagonal_depths,
        bases=links.bases,
        cursors=links.cursors,
        links=links.links,
        slots=ends_in_psi - rest,
        rest=rest,
        places=np.argsort(level_of_column, kind="stable"),
        room=int(rooms.max()),
    )


class _Links(NamedTuple):
    """The fields of `Supernodes` by which a supernode finds the entries of later ones."""

    bases: Indices
    cursors: Indices
    links: NDArray[np.int32]


@kernel
def _depth(row: int, first: int, end: int, pivot: int, rows: Pointer, n_rows: int) -> int:
    """Find the depth of a row in a supernode, which must have that row.

    The supernode has the columns from `first` to before `end`, pivot blocks of order `pivot`, and `n_rows` `rows`.
    """
    if row < end:
        return (row - first) % pivot
    # The rows are distinct sorted integers, so the distances to the first and the last narrow the bisection.
    last = n_rows - 1
    low = max(last - (rows[last] - row), 0)
    high = min(row - rows[0], last)
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return pivot + low


@kernel
def _link(
    firsts: Indices, pivots: Indices, starts: Indices, rows: Indices, columns: Indices, owners: Indices
) -> _Links:
    """Make the links of `Supernodes`, from its fields of these names and the supernode that owns each column.

    The *target* of a place a in `rows` is the supernode that owns column rows[a]. The links for a are the depths there
    of rows[a] and of the rows that follow it in its own supernode. Places with the same target share their links.

    The links begin with a copy of `rows`. That serves every target whose rows have no gap, as far as they are needed.
    """
    bases = np.empty_like(rows)
    cursors = np.zeros_like(rows)
    n_new_links = np.zeros_like(rows)  # This counts the links that each place adds.
    n_links = len(rows)
    for node in range(len(pivots)):
        last = starts[node + 1] - 1
        for a in range(starts[node], last + 1):
            target = owners[rows[a]]
            first = firsts[target]
            n_rows = starts[target + 1] - starts[target]
            target_rows = at(rows, starts[target])
            last_depth = _depth(rows[last], first, firsts[target + 1], pivots[target], target_rows, n_rows)
            bases[a] = columns[rows[a]]
            if last_depth == rows[last] - first:  # There is no gap, so each depth is the row less `first`.
                bases[a] -= first
            elif a > starts[node] and rows[a - 1] >= first:  # The place before has the same target.
                cursors[a] = cursors[a - 1]
            else:
                cursors[a] = n_links - a
                n_new_links[a] = last + 1 - a
                n_links += n_new_links[a]

    links = np.empty(n_links, np.int32)
    for a in range(len(rows)):
        links[a] = rows[a]
        target = owners[rows[a]]
        target_rows = at(rows, starts[target])
        n_rows = starts[target + 1] - starts[target]
        for b in range(a, a + n_new_links[a]):
            depth = _depth(rows[b], firsts[target], firsts[target + 1], pivots[target], target_rows, n_rows)
            links[cursors[a] + b] = depth
    return _Links(bases, cursors, links)


class RowEffects(NamedTuple):
    """The entries of Z, in two tables of rows x effects."""

    columns: NDArray[np.int32]
    """The column of the Cholesky factor that is for each entry's effect."""
    z: Array
    """The value of each entry."""


def row_effects(nodes: Supernodes, data: Scaled) -> RowEffects:
    """Give Z by rows, with its columns numbered as those of the Cholesky factor are."""
    columns = [nodes.places[in_design].astype(np.int32) for in_design in data.design_columns()]
    values = [factor.z for factor in data.factors]
    return RowEffects(np.ascontiguousarray(np.hstack(columns)), dense(np.hstack(values)))


def cross_products(nodes: Supernodes, columns: NDArray[np.int32], z: Array) -> Array:
    """Compute Z'Z from what `row_effects` gives, and store it as the Cholesky factor is stored.

    Each level's own block is whole, and not only its lower triangle.
    """
    n_columns = len(nodes.diagonals)
    products = np.zeros(nodes.columns[n_columns])
    _add_products(nodes, _owners(nodes.firsts), columns, z, products)
    return products


def _owners(bounds: Indices) -> Indices:
    """Give the supernode of each item, where supernode j has the items from bounds[j] to before bounds[j + 1]."""
    return np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))


@kernel
def _add_products(nodes: Supernodes, owners: Indices, columns: NDArray[np.int32], z: Array, products: Array) -> None:
    """Add z[i, a] z[i, b] to the entry (columns[i, b], columns[i, a]) of `products`, for each row i of the data.

    Pairs are left out if b's level comes before a's. `owners` has the supernode of each column of `products`.
    """
    firsts = nodes.firsts
    starts = nodes.starts
    rest = nodes.rest
    for i in range(len(z)):
        for a in range(z.shape[1]):
            column = columns[i, a]
            node = owners[column]
            rows = at(nodes.rows, starts[node])
            n_rows = starts[node + 1] - starts[node]
            # b is the first effect of each grouping factor in turn. Its level's other effects are stored just after it.
            b = 0
            while b < z.shape[1]:
                row = columns[i, b]
                end_of_level = row + rest[row]
                if end_of_level > column:
                    depth = _depth(row, firsts[node], firsts[node + 1], nodes.pivots[node], rows, n_rows)
                    for effect in range(rest[row]):
                        products[nodes.columns[column] + depth + effect] += z[i, a] * z[i, b + effect]
                b += rest[row]


def pair_places(nodes: Supernodes, columns: NDArray[np.int32]) -> NDArray[np.uint32]:
    """Find where the Cholesky factor stores each pair of a row's effects, from the `columns` of `row_effects`.

    The result is pairs x rows of the data. The pairs are in the order of `np.tril_indices`.
    """
    owners = _owners(nodes.firsts)
    n_columns = len(owners)
    # Each pair of a supernode and a row below gets a key. The keys are sorted, so one search serves all the supernodes.
    keys = _owners(nodes.starts) * n_columns + nodes.rows
    first_effects, second_effects = np.tril_indices(columns.shape[1])
    first_columns = columns.T[first_effects]
    second_columns = columns.T[second_effects]
    places = np.empty(first_columns.shape, np.uint32)
    for pair in range(len(places)):
        row = np.maximum(first_columns[pair], second_columns[pair])
        column = np.minimum(first_columns[pair], second_columns[pair])
        node = owners[column]
        place_in_rows = np.searchsorted(keys, node * n_columns + row)
        depth_if_below = nodes.pivots[node] + place_in_rows - nodes.starts[node]
        depth_if_in_pivot = (row - nodes.firsts[node]) % nodes.pivots[node]
        is_in_pivot = row < nodes.firsts[node + 1]
        places[pair] = nodes.columns[column] + np.where(is_in_pivot, depth_if_in_pivot, depth_if_below)
    return places
