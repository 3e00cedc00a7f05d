"""The order in which the levels of crossed factors are eliminated, and which of them share a supernode.

Two levels are *neighbours* if they share a row of the data. A level's *width* is the number of its effects, and so of
its columns in the Cholesky factor. The *leading* factor is the one with the most effects. It goes first, since its
levels are not neighbours of each other. The other levels follow in the order of COLAMD (column approximate minimum
degree), which keeps the Cholesky factor sparse.

A *supernode* is a run of levels whose columns have nearly the same rows, and are stored as one dense matrix. Its *pivot
blocks* are its squares on the diagonal. In the *elimination tree*, the parent of a level or a supernode is the one that
has the first of its rows below the diagonal.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ...kernels.compiled import kernel
from .scaled import Scaled

MAX_ENTRIES = 5 * 10**7
"""The most entries in a Cholesky factor: a few GB in all, or a second crossed factor of about 10,000 effects."""

# A level is crowded if its neighbours in the leading factor outnumber this share of all the other factors' levels. It
# then goes last, since to order it would take longer than that saves.
_CROWDED_SHARE = 0.2
_CROWDED_COUNT = 1000  # A level is also crowded if it has more neighbours than this in the leading factor.
_MOST_UNORDERED = 24  # This many levels or fewer make about one dense supernode, so their order does not matter.
_TINY_ENTRY = tol.RANK  # An entry this small is seen by COLAMD, and is then dropped by an incomplete factorisation.

# The time to factorise and invert a supernode has three parts.
_FOR_A_NODE = 100.0  # Every supernode takes this many nanoseconds, whatever its size.
_FOR_SCATTERING = 1.0  # Scattering a supernode's update takes this many nanoseconds, times the square of its rows.
_FOR_A_COLUMN = 0.1  # Each column of a supernode takes this many nanoseconds, times the square of its rows.
_EXTRA_ROWS = 16.0  # The estimate of the whole time takes each column to be longer by this many rows.

# A supernode is closed once it has a certain number of columns. Narrow pivot blocks leave the most to matrix products,
# and a request to stop is noticed only between supernodes.
_LEADING_WIDTH = 256  # A supernode of the leading factor is closed at this many columns.
_PIECES_OF_A_GROUP = 8  # Any other group of levels is cut into about this many supernodes.
_NARROWEST = 24  # No such piece is closed before it has this many columns, unless its group ends.
_WIDEST = 96  # Every such piece is closed once it has this many columns.

_NONE = -1  # An array of the numbers of levels or supernodes has this where there is none, since it cannot hold None.


class Elimination(NamedTuple):
    """The levels in order, and their supernodes. Levels are numbered through all the factors, one after another."""

    order: Indices
    """The numbers of the levels, in the order of elimination."""
    nodes: Indices
    """The supernode of each level in that order."""
    n_below: Indices
    """The number of rows that each supernode has below its own."""
    rows: Indices
    """The numbers in the Cholesky factor of the supernodes' rows below, for one supernode after another."""


class _Graph(NamedTuple):
    """Which levels are neighbours. Those of level j are neighbours[bounds[j]:bounds[j + 1]]."""

    bounds: Indices
    neighbours: Indices
    widths: Indices
    """The width of each level."""


class _Tree(NamedTuple):
    """The elimination tree of some supernodes."""

    parents: Indices
    """The parent of each supernode, or `_NONE` for a root."""
    n_below: Indices
    """The number of rows that each supernode has below its own."""
    n_entries: int
    """A lower bound on the number of entries in the Cholesky factor."""


class _Groups(NamedTuple):
    """The groups of levels that are worth storing together. Each is known by the number of its last level."""

    of_level: Indices
    """The group of each level."""
    n_columns: Indices
    """The number of columns in each group, at the place of its last level."""


def node_nanoseconds(widths: Indices, pivots: Indices, n_below: Indices) -> Array:
    """Estimate the time to factorise and invert each supernode, from its columns, pivot size and rows below."""
    lengths = n_below + pivots + _EXTRA_ROWS
    return np.asarray(_FOR_A_NODE + _FOR_SCATTERING * n_below**2 + _FOR_A_COLUMN * widths * lengths**2)


def eliminate(data: Scaled, widths: Indices, is_leading: Mask) -> Elimination:
    """Order the levels and form their supernodes. `widths` and `is_leading` have an entry for each level.

    Raise ValueError if the Cholesky factor would be too large.
    """
    shared_rows = _shared_rows(data)
    graph = _Graph(shared_rows.indptr.astype(np.intp), shared_rows.indices.astype(np.intp), widths)
    order = _sparse_order(shared_rows, is_leading)
    n_leading = int(np.count_nonzero(is_leading))

    each_alone = np.arange(len(order))
    level_tree = _tree(graph, order, each_alone)
    groups = _group(level_tree.parents, level_tree.n_below, widths[order], n_leading)
    by_group = np.argsort(groups.of_level, kind="stable")
    order = order[by_group]
    nodes = _split(groups.of_level[by_group], groups.n_columns, widths[order], n_leading)

    n_below = _tree(graph, order, nodes).n_below
    rows = np.empty(n_below.sum(), np.intp)
    starts = np.cumsum(n_below) - n_below
    _climb(graph, order, _by_level(nodes, order), starts, rows, writes_rows=True)
    return Elimination(order, nodes, n_below, rows)


def _shared_rows(data: Scaled) -> Any:
    """Make the sparse matrix, levels x levels, that counts the rows which each two levels share."""
    from scipy import sparse

    counts = np.array([factor.n_levels for factor in data.factors], dtype=np.intp)
    first_levels = np.cumsum(counts) - counts
    levels = np.column_stack([factor.codes for factor in data.factors]) + first_levels
    bounds = np.arange(len(levels) + 1) * len(counts)
    ones = np.ones(levels.size, np.float32)
    has_level = sparse.csr_array((ones, levels.ravel(), bounds), (len(levels), counts.sum()))
    return has_level.T.tocsr() @ has_level


def _sparse_order(shared_rows: Any, is_leading: Mask) -> Indices:
    """Order the levels to keep the Cholesky factor sparse: the leading ones, then the uncrowded, then the crowded."""
    leading = np.flatnonzero(is_leading)
    others = np.flatnonzero(~is_leading)
    if len(others) <= _MOST_UNORDERED:
        return np.concatenate([leading, others])
    crossing = shared_rows[others][:, leading].sign()  # It has 1 for neighbours, and 0 elsewhere.
    # Count the paths from each of the other levels, through a leading one, to any of the other levels.
    n_paths = crossing @ crossing.sum(axis=0)
    by_paths = np.argsort(n_paths, kind="stable")
    n_leading_neighbours = crossing.sum(axis=1)[by_paths]
    is_crowded = n_leading_neighbours > min(_CROWDED_SHARE * len(others), _CROWDED_COUNT)
    crowded = by_paths[is_crowded]
    uncrowded = by_paths[~is_crowded]
    if len(uncrowded) > _MOST_UNORDERED:
        uncrowded = uncrowded[_colamd_order(crossing[uncrowded])]
    return np.concatenate([leading, others[uncrowded], others[crowded]])


def _colamd_order(crossing: Any) -> Indices:
    """Order the rows of `crossing` by COLAMD. It is some levels x the leading levels, with 1 for neighbours.

    COLAMD takes each row of its matrix for a set of columns that all touch, as a leading level's neighbours do once it
    is eliminated. SciPy offers it only with the factorisation of a square matrix, which costs little if it drops every
    entry. So the transpose of `crossing` is made tiny, and put in the corner of an identity.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    n_levels, n_leading = crossing.shape
    upper_blocks = [sparse.identity(n_leading), crossing.T * _TINY_ENTRY]
    lower_blocks = [None, sparse.identity(n_levels)]
    square = sparse.bmat([upper_blocks, lower_blocks], "csc", np.float64)
    incomplete_lu = spilu(square, drop_tol=1, fill_factor=1, permc_spec="COLAMD", options={"SymmetricMode": True})
    return np.argsort(incomplete_lu.perm_c[n_leading:])


def _by_level(nodes: Indices, order: Indices) -> Indices:
    """Rearrange the levels' supernodes from the `order` of elimination to that of the levels' own numbers."""
    return nodes[np.argsort(order)]


def _tree(graph: _Graph, order: Indices, nodes: Indices) -> _Tree:
    """Build the elimination tree, or refuse one that is too large. `nodes` has each level's supernode, in `order`."""
    n_nodes = nodes.max() + 1
    starts = np.zeros(n_nodes, np.intp)
    rows = np.empty(0, np.intp)  # A kernel cannot take None, so `writes_rows` says that this is not used.
    tree = _climb(graph, order, _by_level(nodes, order), starts, rows, writes_rows=False)
    if tree.n_entries > MAX_ENTRIES:
        raise ValueError(
            "The crossed factors have too many levels: their Cholesky factor would not fit in memory. "
            "Merge rare levels, or leave out one of the factors."
        )
    return tree


@kernel
def _climb(graph: _Graph, order: Indices, node_of: Indices, starts: Indices, rows: Indices, writes_rows: bool) -> _Tree:
    """Build the elimination tree of the supernodes, and find the rows that each has below its own.

    `node_of` gives each level's supernode, by the level's number. A level's effects are rows of every supernode on the
    paths that lead up the tree from its earlier neighbours to itself. If `writes_rows`, each supernode's rows are
    written to `rows`, from its entry of `starts` on.

    The work stops, and leaves the tree unfinished, once the number of entries passes `MAX_ENTRIES`.
    """
    bounds = graph.bounds
    neighbours = graph.neighbours
    widths = graph.widths
    n_nodes = len(starts)
    parents = np.full(n_nodes, _NONE)
    n_below = np.zeros(n_nodes, np.intp)
    last_visitor = np.full(n_nodes, _NONE)
    least_widths = np.zeros(n_nodes, np.intp)  # A supernode is at least as wide as its last level.
    first_row = 0
    n_entries = 0
    for level in order:
        home = node_of[level]
        width = widths[level]
        least_widths[home] = width
        for link in range(bounds[level], bounds[level + 1]):
            node = node_of[neighbours[link]]
            while node < home and last_visitor[node] != level:
                if writes_rows:
                    place = starts[node] + n_below[node]
                    for effect in range(width):
                        rows[place + effect] = first_row + effect
                n_below[node] += width
                n_entries += least_widths[node] * width
                last_visitor[node] = level
                if parents[node] == _NONE:
                    parents[node] = home
                node = parents[node]
        first_row += width
        if n_entries > MAX_ENTRIES:
            break
    return _Tree(parents, n_below, n_entries)


@kernel
def _group(parents: Indices, n_below: Indices, widths: Indices, n_leading: int) -> _Groups:
    """Put the levels into groups that are worth storing together. Levels are numbered in the order of elimination.

    A level *follows* its parent if its rows below are just the parent's own and those below the parent, and it is then
    always in the parent's group. Any other chain of followers joins its parent's group if that costs less than a
    supernode of its own. A leading level that would join does so with its siblings instead.
    """
    n = len(parents)
    follower = np.full(n, _NONE)
    columns = widths.copy()  # This counts the columns of each level, and of all that have joined it.
    for j in range(n_leading, n):
        parent = parents[j]
        if parent == _NONE or follower[parent] != _NONE:
            continue
        if n_below[j] == n_below[parent] + widths[parent]:
            follower[parent] = j
            columns[parent] += columns[j]

    groups = np.full(n, _NONE)
    siblings = np.full(n, _NONE)  # Each group has here the group of the leading levels that would have joined it.
    for j in range(n - 1, -1, -1):
        groups[j] = j
        if parents[j] == _NONE:
            continue
        host = groups[parents[j]]
        if follower[parents[j]] == j:
            groups[j] = host
            continue
        cost_joined = _FOR_A_COLUMN * columns[j] * (columns[host] + n_below[host]) ** 2
        cost_alone = _FOR_A_NODE + (_FOR_SCATTERING + _FOR_A_COLUMN * columns[j]) * n_below[j] ** 2
        if cost_joined >= cost_alone:
            continue
        if j >= n_leading:
            groups[j] = host
        else:
            if siblings[host] == _NONE:  # The loop runs backwards, so this is the last of them.
                siblings[host] = j
            groups[j] = siblings[host]
        if groups[j] != j:
            columns[groups[j]] += columns[j]
    return _Groups(groups, columns)


@kernel
def _split(groups: Indices, group_widths: Indices, widths: Indices, n_leading: int) -> Indices:
    """Cut the groups into supernodes, and return that of each level. The levels must be sorted by their `groups`."""
    nodes = np.empty(len(groups), np.intp)
    node = 0
    width = 0
    for j in range(len(groups)):
        if j < n_leading:
            full_width = _LEADING_WIDTH
        else:
            piece = group_widths[groups[j]] // _PIECES_OF_A_GROUP
            full_width = min(max(piece, _NARROWEST), _WIDEST)
        if j > 0 and (groups[j] != groups[j - 1] or width >= full_width):
            node += 1
            width = 0
        nodes[j] = node
        width += widths[j]
    return nodes
