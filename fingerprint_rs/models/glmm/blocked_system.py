"""The linear algebra of Newton's method for the random effects of any grouping factors.

There are n rows, each with q random effects, and m effects in all. The vector u has those m spherical effects. For
lme4's nAGQ = 0 they are followed by the p fixed effects, which are then *profiled*: found together with the modes.
Otherwise p is 0. Row i's predictor moves by [s_i x_i]'u, where s_i = Lambda'z_i is zero but for the row's own q effects
and x_i has the profiled columns. Here z_i is the row's design of random effects, and Lambda the root of their
covariance, so that the spherical ones are standard normal.

`work` is the working array of `rows`, with a column for each row and a *line* for each quantity. The lines from
`EFFECTS` on have those q entries of s.

With a curvature w_i for each row, the matrix of the system is

    [A  B]        A = I + sum w_i s_i s_i',    B = sum w_i s_i x_i',    C = sum w_i x_i x_i'.
    [B' C]

An effect belongs to one cluster, whose weight in the resample multiplies the whole of its equation, and so is left out.
The profiled coefficients are shared by all clusters, so the sums in their equations do have the weights.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import cholesky, cholesky_solve, copy, fill
from ..mixed.nested import Places
from . import factors, rows
from .factors import Pattern
from .rows import EFFECTS, W

_PRODUCT = rows.SPARE  # The line of the working array in which `factorise` keeps w times one column of [s x].


class Structure(NamedTuple):
    """How the random effects, and any profiled fixed effects, enter the rows."""

    pattern: Pattern
    """Where the entries of the sparse factor of A are stored. Its `nodes.places` has an entry for each effect."""
    z: Array
    """The design of the random effects, as q x rows."""
    effects: Places
    """The place in u of each of a row's effects, as q x rows."""
    pairs: Places
    """The place in the factor of A of each pair of a row's effects, as pairs x rows. `pair_number` numbers them."""
    entries: Indices
    """The row and the column of each free entry of Lambda. In each column, the diagonal's comes first."""
    clusters: Indices
    """The cluster of each row, and then of each effect."""
    profiled: Array
    """The columns whose coefficients are found with the modes, as p x rows."""
    w_is_observed: bool
    """Whether Laplace's log det A takes the observed curvatures, as Newton's steps do, and so shares their factor."""


class Factored(NamedTuple):
    """The system's matrix in factored form, with what is needed to factorise it and to solve with it."""

    values: Array
    """The sparse factor of A."""
    crossing: Array
    """The matrix B', which is p x m."""
    solved_crossing: Array
    """The matrix B'A^-1, which is p x m."""
    schur: Array
    """The Cholesky factor of C - B'A^-1 B, which is p x p."""
    weights: Array
    """The resample's weight for each row, and then for each effect."""
    scratch: Array
    pulse: Indices
    """The two integers by which a running factorisation is watched and told to stop."""


@kernel
def new_factored(structure: Structure, weights: Array, scratch: Array, pulse: Indices) -> Factored:
    """Allocate room for one factorisation. Several can share the `weights`, the `scratch` space and the `pulse`."""
    nodes = structure.pattern.nodes
    n_entries = nodes.columns[-1]  # That array has where each column starts, and then where the last one ends.
    m = len(nodes.places)
    p = len(structure.profiled)
    return Factored(
        values=np.empty(n_entries),
        crossing=np.empty((p, m)),
        solved_crossing=np.empty((p, m)),
        schur=np.empty((p, p)),
        weights=weights,
        scratch=scratch,
        pulse=pulse,
    )


@kernel
def pair_number(a: int, b: int) -> int:
    """Number a pair of a row's effects, given in either order, by counting along the rows of the lower triangle."""
    later = max(a, b)
    return later * (later + 1) // 2 + min(a, b)


@summing_kernel
def weighted_sum(weights: Array, values: Array) -> float:
    """Return the sum of the values times their weights."""
    total = 0.0
    for i in range(len(values)):
        total += weights[i] * values[i]
    return total


@kernel
def spread(structure: Structure, u: Array, work: Array, line: int) -> None:
    """Add each row's [s x]'u to a line of `work`."""
    effects = structure.effects
    x = structure.profiled
    q, n = effects.shape
    m = len(u) - len(x)
    for a in range(q):
        for i in range(n):
            work[line, i] += work[EFFECTS + a, i] * u[effects[a, i]]
    for j in range(len(x)):
        coefficient = u[m + j]
        for i in range(n):
            work[line, i] += coefficient * x[j, i]


@summing_kernel
def _collect_for_effects(effects: Places, work: Array, line: int, sums: Array) -> None:
    """Write to `sums`, which has an entry for each effect, the sum over rows of s times a line of `work`."""
    q, n = effects.shape
    fill(sums, 0.0)
    for a in range(q):
        for i in range(n):
            sums[effects[a, i]] += work[line, i] * work[EFFECTS + a, i]


@summing_kernel
def collect(structure: Structure, weights: Array, work: Array, line: int, sums: Array) -> None:
    """Write to `sums` the sum over rows of [s x] times a line of `work`. Only those for x have the rows' weights."""
    x = structure.profiled
    m = len(structure.pattern.nodes.places)
    p, n = x.shape
    _collect_for_effects(structure.effects, work, line, sums[:m])
    for j in range(p):
        total = 0.0
        for i in range(n):
            total += weights[i] * work[line, i] * x[j, i]
        sums[m + j] = total


@summing_kernel
def factorise(structure: Structure, work: Array, curvatures: Array, into: Factored) -> bool:
    """Build and factorise the matrix that has these curvatures for the rows. Tell whether A is positive definite."""
    pairs = structure.pairs
    values = into.values
    q, n = structure.z.shape
    fill(values, 0.0)
    for diagonal in structure.pattern.nodes.diagonals:
        values[np.uintp(diagonal)] = 1.0
    for a in range(q):
        for i in range(n):
            work[_PRODUCT, i] = curvatures[i] * work[EFFECTS + a, i]
        for b in range(a + 1):
            pair = pair_number(a, b)
            for i in range(n):
                values[pairs[pair, i]] += work[_PRODUCT, i] * work[EFFECTS + b, i]
    if not factors.factorise(structure.pattern, values, into.scratch, into.pulse):
        return False
    if len(structure.profiled) > 0:
        _factorise_profiled(structure, work, curvatures, into)
    return True


@summing_kernel
def _factorise_profiled(structure: Structure, work: Array, curvatures: Array, into: Factored) -> None:
    """Write B', B'A^-1 and the factor of C - B'A^-1 B, once A has been factorised."""
    x = structure.profiled
    weights = into.weights
    crossing = into.crossing
    solved_crossing = into.solved_crossing
    schur = into.schur
    p, n = x.shape
    m = crossing.shape[1]
    for j in range(p):
        for i in range(n):
            work[_PRODUCT, i] = curvatures[i] * x[j, i]
        _collect_for_effects(structure.effects, work, _PRODUCT, crossing[j])
        copy(crossing[j], solved_crossing[j])
        factors.solve(structure.pattern, into.values, solved_crossing[j], into.scratch)
        for k in range(j + 1):
            total = 0.0
            for i in range(n):
                total += weights[i] * work[_PRODUCT, i] * x[k, i]
            for e in range(m):
                total -= weights[n + e] * solved_crossing[j, e] * crossing[k, e]
            schur[j, k] = total
    total_information = weighted_sum(weights[:n], work[W])
    # A column whose pivot is no larger is not determined by this resample, and its part of any solution is 0.
    least_pivot = tol.NO_SPREAD * total_information
    schur_factor, _ = cholesky(schur, least_pivot)
    copy(schur_factor, schur)


@summing_kernel
def solve(pattern: Pattern, factored: Factored, vector: Array) -> None:
    """Overwrite a vector of length m + p with the inverse of the factored matrix times it.

    This is block elimination: solve with A, then with C - B'A^-1 B for the last p entries, and correct the first m.
    """
    crossing = factored.crossing
    solved_crossing = factored.solved_crossing
    weights = factored.weights
    p, m = crossing.shape
    n = len(weights) - m
    factors.solve(pattern, factored.values, vector[:m], factored.scratch)
    if p == 0:
        return
    for j in range(p):
        for e in range(m):
            vector[m + j] -= weights[n + e] * crossing[j, e] * vector[e]
    coefficients = cholesky_solve(factored.schur, vector[m:])
    copy(coefficients, vector[m:])
    for j in range(p):
        for e in range(m):
            vector[e] -= solved_crossing[j, e] * vector[m + j]
