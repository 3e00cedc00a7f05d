"""The order in which the random effects are eliminated, and the dense blocks that their Cholesky factor then has.

The factor with the most effects goes first, since its levels do not touch each other. The other levels follow in
COLAMD's order. Neighbouring columns with nearly the same rows form a *supernode*, which is stored as one dense matrix
by columns: each column has its `pivots` entries on and about the diagonal, and then one for each of the supernode's
`rows`. A supernode of the first factor has a pivot block for each level, and any other has a single one.

So fully crossed factors end as a few large blocks for LAPACK, and partly nested ones stay sparse.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core import Array, Indices, dense, tolerances as tol
from ...kernels.compiled import kernel
from ...kernels.pointers import Pointer, at
from .scaled import Scaled

MAX_ENTRIES = 5 * 10**7
"""Of the factor: a few GB in all, or a second crossed factor of about 10,000 effects."""

# A level goes last if it meets more of the first factor's than this share of all other levels, or than this many. To
# order it would take longer than that saves.
_CROWDED, _MOST_MET = 0.2, 1000
# Nanoseconds to factorise and invert: for a supernode; for the square of its rows; and for that again in each column.
_EACH, _SCATTER, _COLUMN = 100.0, 1.0, 0.1
# Columns of a supernode. Narrow pivots leave the most to matrix products, and a stop is noticed between supernodes.
_NARROWEST, _WIDEST, _WIDEST_FIRST = 24, 96, 256


class Supernodes(NamedTuple):
    firsts: Indices
    """Each one's first column, and then the number of effects."""
    pivots: Indices
    starts: Indices
    """Where each one's `rows` begin."""
    rows: Indices
    columns: Indices
    """Where each column is stored, and then the size of the whole."""
    diagonals: Indices
    bases: Indices
    """If a <= b are places among one supernode's rows, entry (rows[b], rows[a]) is stored at ..."""
    cursors: Indices
    """... bases[a] + links[cursors[a] + b]."""
    links: NDArray[np.int32]
    slots: Indices
    """Each column's position in Psi, ..."""
    rest: Indices
    """... and how many of its level's effects are left, with itself."""
    places: Indices
    """The column of each effect, in the order of `Scaled.random_design`."""
    room: int
    """Of the scratch space that factorising and inverting need."""


def nanoseconds(nodes: Supernodes) -> float:
    """About what it takes to factorise and invert."""
    widths, rows = np.diff(nodes.firsts), np.diff(nodes.starts)
    return float(np.sum(_EACH + _SCATTER * rows**2 + _COLUMN * widths * (rows + nodes.pivots + 16.0) ** 2))


def work(nodes: Supernodes) -> float:
    """What factorising adds to a pulse. Inverting adds twice as much."""
    return float(np.diff(nodes.firsts) @ (np.diff(nodes.starts) + nodes.pivots) ** 2)


def analyse(data: Scaled) -> Supernodes:
    sizes = np.array([factor.z.shape[1] for factor in data.factors], dtype=np.intp)
    counts = np.array([factor.n_levels for factor in data.factors], dtype=np.intp)
    factors, leading = np.repeat(np.arange(len(sizes)), counts), int(np.argmax(sizes * counts))
    graph, widths = _neighbours(data, counts), sizes[factors]
    order = _elimination_order(graph, factors == leading)
    parents, below, _ = _structure(graph, order, np.arange(len(order)), widths)
    groups, group_widths = _group(parents, below, widths[order], counts[leading])
    by_group = np.argsort(groups, kind="stable")
    order, groups = order[by_group], groups[by_group]
    members = _split(groups, group_widths, widths[order], counts[leading])
    _, below, rows = _structure(graph, order, members, widths, with_rows=True)

    ends = np.cumsum(widths := widths[order])
    firsts = np.append((ends - widths)[np.flatnonzero(np.diff(members, prepend=-1))], ends[-1])
    pivots = np.where(firsts[:-1] < sizes[leading] * counts[leading], sizes[leading], np.diff(firsts))
    owners, starts = np.repeat(members, widths), np.append(0, np.cumsum(below))
    columns, everything = np.append(0, np.cumsum((pivots + below)[owners])), np.arange(ends[-1])
    diagonals = columns[:-1] + (everything - firsts[owners]) % pivots[owners]
    rest = np.repeat(ends, widths) - everything
    slots = np.repeat(np.cumsum(sizes)[factors[order]], widths) - rest
    places = np.argsort(np.repeat(order, widths), kind="stable")
    room = int(np.max((below + pivots) * (below + 2 * np.diff(firsts))))
    links = _link(firsts, pivots, starts, rows, columns, owners)
    return Supernodes(firsts, pivots, starts, rows, columns, diagonals, *links, slots, rest, places, room)


def _neighbours(data: Scaled, counts: Indices) -> Any:
    """Levels x levels: which share a row."""
    from scipy import sparse

    levels = np.column_stack([factor.codes for factor in data.factors]) + (np.cumsum(counts) - counts)
    bounds = np.arange(len(levels) + 1) * len(counts)
    present = sparse.csr_array((np.ones(levels.size, np.float32), levels.ravel(), bounds), (len(levels), counts.sum()))
    return present.T.tocsr() @ present


def _elimination_order(graph: Any, leading: NDArray[np.bool_]) -> Indices:
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    first, others = np.flatnonzero(leading), np.flatnonzero(~leading)
    if len(others) <= _NARROWEST:
        return np.concatenate([first, others])
    crossing = graph[others][:, first].sign()
    others_by_degree = np.argsort(crossing @ crossing.sum(axis=0), kind="stable")  # With each path counted.
    crowded = crossing.sum(axis=1)[others_by_degree] > min(_CROWDED * len(others), _MOST_MET)
    thin = others_by_degree[~crowded]
    if len(thin) > _NARROWEST:
        # COLAMD takes each row for a set of columns that all touch, as a first level's neighbours do once it is gone.
        # SciPy offers it only with the factorisation of a square matrix, which costs little if it drops every entry.
        blocks = [[sparse.identity(len(first)), crossing[thin].T * tol.RANK], [None, sparse.identity(len(thin))]]
        square = sparse.bmat(blocks, "csc", np.float64)
        factor = spilu(square, 1, 1, permc_spec="COLAMD", options={"SymmetricMode": True})
        thin = thin[np.argsort(factor.perm_c[len(first) :])]
    return np.concatenate([first, others[thin], others[others_by_degree[crowded]]])


def _structure(
    graph: Any, order: Indices, members: Indices, widths: Indices, with_rows: bool = False
) -> tuple[Indices, Indices, Indices]:
    """For the sets `members` of the ordered levels: each one's parent in the elimination tree, and its rows."""
    walk = graph.indptr.astype(np.intp), graph.indices.astype(np.intp), order, members[np.argsort(order)], widths
    below, rows = np.zeros(members[-1] + 1, np.intp), np.empty(0, np.intp)
    parents = _climb(*walk, below, rows)
    if not len(parents):
        raise ValueError("The crossed factors have too many levels: their Cholesky factor would not fit in memory.")
    if with_rows:
        _climb(*walk, np.cumsum(below) - below, rows := np.empty(below.sum(), np.intp))
    return parents, below, rows


@kernel
def _climb(
    bounds: Indices, neighbours: Indices, order: Indices, sets: Indices, widths: Indices, ends: Indices, rows: Indices
) -> Indices:
    """A level's effects are rows of each set on the paths from its earlier neighbours up to itself.

    They are counted in `ends`, and written there in `rows` if that has room. Returns no parents if there are too many.
    """
    parents, seen, row, entries = np.full(len(ends), -1), np.full(len(ends), -1), 0, 0
    narrowest = np.zeros(len(ends), np.intp)
    for level in order:
        own = sets[level]
        narrowest[own] = widths[level]
        for neighbour in range(bounds[level], bounds[level + 1]):
            node = sets[neighbours[neighbour]]
            while node < own and seen[node] != level:
                for effect in range(widths[level] if len(rows) else 0):
                    rows[ends[node] + effect] = row + effect
                seen[node], entries = level, entries + narrowest[node] * widths[level]
                ends[node] += widths[level]
                if parents[node] < 0:
                    parents[node] = own
                node = parents[node]
        row += widths[level]
        if entries > MAX_ENTRIES:
            return parents[:0]
    return parents


@kernel
def _group(parents: Indices, below: Indices, widths: Indices, n_leading: int) -> tuple[Indices, Indices]:
    """Each level's group, named by its last level; and each group's columns.

    A chain of levels with the same rows joins its parent's group if that costs less than a supernode of its own. Levels
    of the first factor join their siblings instead.
    """
    n = len(parents)
    groups, siblings, follower, chain = np.full(n, -1), np.full(n, -1), np.full(n, -1), widths.copy()
    for j in range(n_leading, n):
        parent = parents[j]
        if parent >= 0 and follower[parent] < 0 and below[j] == below[parent] + widths[parent]:
            follower[parent] = j
            chain[parent] += chain[j]
    for j in range(n - 1, -1, -1):
        groups[j] = j
        if parents[j] >= 0:
            host = groups[parents[j]]
            merged = _COLUMN * chain[j] * (chain[host] + below[host]) ** 2
            if follower[parents[j]] == j:
                groups[j] = host
            elif merged < _EACH + (_SCATTER + _COLUMN * chain[j]) * below[j] ** 2:
                if j < n_leading:
                    siblings[host] = max(siblings[host], j)
                groups[j] = host if j >= n_leading else siblings[host]
                chain[groups[j]] += chain[j] * (groups[j] != j)
    return groups, chain


@kernel
def _split(groups: Indices, group_widths: Indices, widths: Indices, n_leading: int) -> Indices:
    """The supernode of each level, from the sorted groups."""
    members, node, width = np.empty(len(groups), np.intp), -1, 0
    for j in range(len(groups)):
        most = _WIDEST_FIRST if j < n_leading else min(max(group_widths[groups[j]] // 8, _NARROWEST), _WIDEST)
        if j == 0 or groups[j] != groups[j - 1] or width >= most:
            node, width = node + 1, 0
        members[j], width = node, width + widths[j]
    return members


@kernel
def _depth(row: int, first: int, end: int, pivot: int, rows: Pointer, n_rows: int) -> int:
    """Where a row is in each column of a supernode that has the columns from `first` to `end`."""
    if row < end:
        return (row - first) % pivot
    low, high = max(n_rows - 1 - (rows[n_rows - 1] - row), 0), min(row - rows[0], n_rows - 1)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
    return pivot + low


@kernel
def _link(
    firsts: Indices, pivots: Indices, starts: Indices, rows: Indices, columns: Indices, owners: Indices
) -> tuple[Indices, Indices, NDArray[np.int32]]:
    """The links begin with the rows themselves, which serve wherever the column's own rows have no gap."""
    bases, cursors, links = np.empty_like(rows), np.zeros_like(rows), np.empty(0, np.int32)
    for writing in (False, True):
        used = len(rows)
        for node in range(len(pivots)):
            for a in range(starts[node], starts[node + 1]):
                target, last = owners[rows[a]], starts[node + 1] - 1
                first, end, own = firsts[target], firsts[target + 1], at(rows, starts[target])
                n_rows = starts[target + 1] - starts[target]
                bases[a] = columns[rows[a]]
                if _depth(rows[last], first, end, pivots[target], own, n_rows) == rows[last] - first:
                    bases[a] -= first
                elif a > starts[node] and rows[a - 1] >= first:
                    cursors[a] = cursors[a - 1]
                else:
                    cursors[a], used = used - a, used + last + 1 - a
                    for b in range(a, last + 1 if writing else a):
                        links[cursors[a] + b] = _depth(rows[b], first, end, pivots[target], own, n_rows)
        if not writing:
            links = np.empty(used, np.int32)
    for a in range(len(rows)):
        links[a] = rows[a]
    return bases, cursors, links


def row_effects(nodes: Supernodes, data: Scaled) -> tuple[NDArray[np.int32], Array]:
    """Z by rows: the column of each of a row's effects, and its value. Both are rows x effects."""
    columns, first = [], 0
    for factor in data.factors:
        q = factor.z.shape[1]
        columns.append(nodes.places[first + q * factor.codes[:, None] + np.arange(q)].astype(np.int32))
        first += q * factor.n_levels
    return np.ascontiguousarray(np.hstack(columns)), dense(np.hstack([factor.z for factor in data.factors]))


def cross_products(nodes: Supernodes, columns: NDArray[np.int32], z: Array) -> Array:
    """Z'Z, stored as the factor is. Each level's own block is whole, and not only its lower triangle."""
    products, owners = np.zeros(nodes.columns[-1]), np.repeat(np.arange(len(nodes.pivots)), np.diff(nodes.firsts))
    _add_products(nodes, owners, columns, z, products)
    return products


@kernel
def _add_products(nodes: Supernodes, owners: Indices, columns: NDArray[np.int32], z: Array, products: Array) -> None:
    firsts, starts, rest = nodes.firsts, nodes.starts, nodes.rest
    for i in range(len(z)):
        for a in range(z.shape[1]):
            column, b = columns[i, a], 0
            node = owners[column]
            rows, n_rows = at(nodes.rows, starts[node]), starts[node + 1] - starts[node]
            while b < z.shape[1]:
                row = columns[i, b]
                if row + rest[row] > column:
                    depth = _depth(row, firsts[node], firsts[node + 1], nodes.pivots[node], rows, n_rows)
                    for effect in range(rest[row]):
                        products[nodes.columns[column] + depth + effect] += z[i, a] * z[i, b + effect]
                b += rest[row]


def pair_places(nodes: Supernodes, columns: NDArray[np.int32]) -> NDArray[np.uint32]:
    """Pairs x rows: where the factor has each pair of a row's effects. Pairs run along the lower triangle's rows."""
    owners = np.repeat(np.arange(len(nodes.pivots)), np.diff(nodes.firsts))
    node_of_row = np.repeat(np.arange(len(nodes.pivots)), np.diff(nodes.starts))
    keys, (a, b) = node_of_row * len(owners) + nodes.rows, np.tril_indices(columns.shape[1])
    places = np.empty((len(a), len(columns)), np.uint32)
    for place, left, right in zip(places, columns.T[a], columns.T[b], strict=True):
        row, node = np.maximum(left, right), owners[column := np.minimum(left, right)]
        below = nodes.pivots[node] + np.searchsorted(keys, node * len(owners) + row) - nodes.starts[node]
        within = (row - nodes.firsts[node]) % nodes.pivots[node]
        place[:] = nodes.columns[column] + np.where(row < nodes.firsts[node + 1], within, below)
    return places
