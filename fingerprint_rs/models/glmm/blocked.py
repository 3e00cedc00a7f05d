"""The Laplace approximation for any grouping factors, with its gradient, on their Cholesky factor.

The names and formulas are those of `one_factor` with one node, where u now has every level's effects. A row's s_i has
only its own levels' entries, so H^-1 is needed only where the factor is not zero.

For lme4's nAGQ = 0, beta is found with the modes and follows them in u. The determinant still has the effects alone.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import cholesky, cholesky_solve, copy, fill
from ..mixed.nested import Places
from . import factors, rows
from .factors import Pattern
from .rows import CURVE, EFFECTS, ETA, FISHER, FISHER_SLOPE, FIXED, LEAST, PULL, SHARE, SLOPE, VALUE, WEIGHT, Scratch

# The longest step to the modes, in an effect's standard deviations. It doubles while the curvature is definite. At an
# inflection one effect's step is vast, and the gain of all the others would let it pass.
_REACH = 2.0


class Structure(NamedTuple):
    pattern: Pattern
    z: Array
    """A row's effects x rows, ..."""
    effects: Places
    """... and where each is in u."""
    pairs: Places
    """For the lower triangle of a row's effects, by rows: where each pair is in the factor."""
    entries: Indices
    """Those of Lambda that are free."""
    clusters: Indices
    """Of each row, and then of each effect."""
    profiled: Array
    """The columns x rows whose coefficients are found with the modes."""
    observed: bool
    """W is l''."""


class Factored(NamedTuple):
    """The curvature of h in u is [A B; B' C], where B and C are for the profiled columns."""

    values: Array
    """A's factor."""
    crossing: Array
    """B', and then B'A^-1."""
    schur: Array
    """The Cholesky factor of C - B'A^-1 B."""
    drawn: Array
    """The weight of each row, and then of each effect."""
    scratch: Array
    pulse: Indices


@kernel
def evaluate(
    loops: tuple[int, int, int, int], x: Array, offset: Array, prior: Array, columns: Array, roles: Indices,
    structure: Structure, responses: Array, least: Array, weights: Array, modes: Array, resamples: Indices,
    betas: Array, others: Array, roots: Array, slack: float, terms: Array, schurs: Array, pulse: Indices,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """As `one_factor.evaluate`, with a row of `modes` for each resample. `schurs` gets each one's, for W."""
    (address, further, n_others, n_inputs), nodes, clusters = loops, structure.pattern.nodes, structure.clusters
    (q, n), m, p = structure.z.shape, len(nodes.places), len(structure.profiled)
    work, scratch = rows.room(n, q, n_others, n_inputs)
    drawn, parts, step, adjoint = np.empty(n + m), np.empty(n + m), np.empty(m + p), np.empty(m + p)
    room, size = np.empty(max(nodes.room, m)), nodes.columns[-1]
    k = Factored(np.empty(size), np.empty((2 * p, m)), np.empty((p, p)), drawn, room, pulse)
    h = Factored(np.empty(size), np.empty((2 * p, m)), np.empty((p, p)), drawn, room, pulse)
    values, in_beta, in_others = np.full(len(resamples), np.nan), np.zeros_like(betas), np.zeros_like(others)
    in_root = np.zeros_like(roots)
    for at, row in enumerate(resamples):
        if pulse[0]:
            break
        given, u = weights[row % len(weights)], modes[row]
        y, floor = responses[row % len(responses)], least[row % len(least)]
        rows.gather(x, offset, prior, y, floor, betas[at], 0, 0, n, work)
        rows.gather_inputs(columns, roles, others[at], 0, 0, n, work)
        _prepare(structure, given, roots[at], drawn, work)
        found = _find_modes(address, structure, slack, u, step, adjoint, k, work, scratch)
        if structure.observed:
            copy(k.values, h.values)
        if not (found and (structure.observed or _factorise(structure, work, FISHER, 1.0, h))):
            fill(u, 0.0)
            continue
        copy(k.schur if structure.observed else h.schur, schurs[at])
        _differentiate(x, structure, u, step, adjoint, k, h, work, parts, in_beta[at], in_root[at])
        if n_others:
            first = _further_slopes(further, n_others, q, drawn, work, scratch, parts)
            rows.add_input_slopes(columns, roles, 0, 0, n, work, first, n_others, in_others[at])
        values[at] = _total(drawn, parts)
        for e in range(m + p):
            u[e] += step[e]
    if len(terms):
        fill(terms, 0.0 * values[-1])
        for i in range(n + m):
            terms[clusters[i]] += parts[i]
    return values, in_beta, in_others, in_root


@summing_kernel
def _total(weights: Array, values: Array) -> float:
    total = 0.0
    for i in range(min(len(weights), len(values))):
        total += weights[i] * values[i]
    return total


@kernel
def _prepare(structure: Structure, weights: Array, root: Array, drawn: Array, work: Array) -> None:
    """The weights, and s."""
    z, clusters = structure.z, structure.clusters
    for i in range(len(drawn)):
        drawn[i] = weights[np.uintp(clusters[i])]
    for i in range(z.shape[1]):
        work[WEIGHT, i] = work[WEIGHT, i] if drawn[i] > 0.0 else 0.0
    for a, b in structure.entries:
        for i in range(z.shape[1]):
            work[EFFECTS + b, i] = root[a, b] * z[a, i] + (0.0 if a == b else work[EFFECTS + b, i])


@kernel
def _spread(structure: Structure, u: Array, work: Array, row: int) -> None:
    """Add [s x]'u to a row of `work`."""
    effects, x = structure.effects, structure.profiled
    for a in range(len(effects)):
        for i in range(effects.shape[1]):
            work[row, i] += work[EFFECTS + a, i] * u[effects[a, i]]
    for j in range(len(x)):
        coefficient = u[len(u) - len(x) + j]
        for i in range(x.shape[1]):
            work[row, i] += coefficient * x[j, i]


@summing_kernel
def _collect(structure: Structure, drawn: Array, work: Array, row: int, out: Array) -> None:
    """The sum of [s x] times a row of `work`. What is for x has the rows' weights, since clusters share it."""
    effects, x = structure.effects, structure.profiled
    fill(out, 0.0)
    for a in range(len(effects)):
        for i in range(effects.shape[1]):
            out[effects[a, i]] += work[row, i] * work[EFFECTS + a, i]
    for j in range(len(out) - len(structure.pattern.nodes.places)):
        total = 0.0
        for i in range(x.shape[1]):
            total += drawn[i] * work[row, i] * x[j, i]
        out[len(out) - len(x) + j] = total


@summing_kernel
def _factorise(structure: Structure, work: Array, kind: int, sign: float, into: Factored) -> bool:
    """With the curvatures in a row of `work`, or their sizes if `sign` is -1. False if they leave it indefinite."""
    pattern, pairs, x, values, drawn = structure.pattern, structure.pairs, structure.profiled, into.values, into.drawn
    (q, n), diagonals, crossing, p = structure.z.shape, pattern.nodes.diagonals, into.crossing, len(x)
    fill(values, 0.0)
    for place in diagonals:
        values[np.uintp(place)] = 1.0
    for a in range(q):
        for i in range(n):
            work[PULL, i] = max(work[kind, i], sign * work[kind, i]) * work[EFFECTS + a, i]
        for b in range(a + 1):
            pair = a * (a + 1) // 2 + b
            for i in range(n):
                values[pairs[pair, i]] += work[PULL, i] * work[EFFECTS + b, i]
    if not factors.factorise(pattern, values, into.scratch, into.pulse):
        return False
    for j in range(p):
        for i in range(n):
            work[PULL, i] = max(work[kind, i], sign * work[kind, i]) * x[j, i]
        _collect(structure, drawn, work, PULL, crossing[j])
        copy(crossing[j], crossing[p + j])
        factors.solve(pattern, values, crossing[p + j], into.scratch)
        for other in range(j + 1):
            total = 0.0
            for i in range(n):
                total += drawn[i] * work[PULL, i] * x[other, i]
            for e in range(len(diagonals)):
                total -= drawn[n + e] * crossing[p + j, e] * crossing[other, e]
            into.schur[j, other] = total
    if len(x):
        copy(cholesky(into.schur, tol.NO_SPREAD * _total(drawn, work[FISHER]))[0], into.schur)
    return True


@summing_kernel
def _solve(pattern: Pattern, factored: Factored, u: Array) -> None:
    """Overwrite u with the curvature's inverse times it."""
    crossing, drawn, p, m = factored.crossing, factored.drawn, len(factored.schur), factored.crossing.shape[1]
    factors.solve(pattern, factored.values, u, factored.scratch)
    if p:
        for j in range(p):
            for e in range(m):
                u[m + j] -= drawn[len(drawn) - m + e] * crossing[j, e] * u[e]
        copy(cholesky_solve(factored.schur, u[m:]), u[m:])
        for j in range(p):
            for e in range(m):
                u[e] -= crossing[p + j, e] * u[m + j]


@summing_kernel
def _find_modes(
    address: int, structure: Structure, slack: float, u: Array, step: Array, slopes: Array, k: Factored, work: Array,
    scratch: Scratch,
) -> bool:  # fmt: skip
    """Newton's method with step halving. It leaves the rows' terms, K's factor, h's slopes and the next step."""
    drawn, n, m, best = k.drawn, work.shape[1], len(structure.pattern.nodes.places), np.inf
    copy(u, step)
    tolerance, reach = rows.MODE_TOLERANCE, 2 * _REACH
    for count in range(rows.MOST_STEPS):
        for i in range(n):
            work[ETA, i] = work[FIXED, i]
        _spread(structure, u, work, ETA)
        rows.compute(address, n, work, scratch, 5, VALUE)
        value = 0.0
        for i in range(n):
            value += drawn[i] * (work[VALUE, i] - work[LEAST, i])
        for e in range(m):
            value += drawn[n + e] * u[e] * u[e] / 2
        if not value < best + tol.SAME_VALUE:
            if count >= rows.MOST_RETREATS and best == np.inf:
                if count >= 2 * rows.MOST_RETREATS:
                    return False
                fill(work[PULL], -1.0)
                _collect(structure, drawn, work, PULL, step)
                length = 2.0 ** (count - rows.MOST_RETREATS) / np.sqrt(_total(step, step) / m + tol.TINY)
                for e in range(len(u)):
                    step[e] *= length
            for e in range(len(u)):
                step[e] /= 2
                u[e] -= step[e]
            continue
        _collect(structure, drawn, work, SLOPE, slopes)
        for e in range(len(u)):
            slopes[e] += u[e] if e < m else 0.0
            step[e] = -slopes[e]
        definite = _factorise(structure, work, CURVE, 1.0, k)  # A zero-inflated or beta density is not log-concave.
        if k.pulse[0] or not (definite or _factorise(structure, work, CURVE, -1.0, k)):
            return False
        _solve(structure.pattern, k, step)
        best, gain = value, 0.0
        for e in range(len(u)):
            gain -= (drawn[n + e] if e < m else 1.0) * slopes[e] * step[e]
        if gain < tolerance:
            return definite
        tolerance = rows.loosened(tolerance, slack * gain)
        reach = longest = 2 * reach if definite else _REACH
        for e in range(m):
            longest = max(longest, abs(step[e]))
        for e in range(len(u)):
            step[e] *= reach / longest
            u[e] += step[e]
    return False


@summing_kernel
def _differentiate(
    x: Array, structure: Structure, u: Array, step: Array, adjoint: Array, k: Factored, h: Factored, work: Array,
    parts: Array, in_beta: Array, in_root: Array,
) -> None:  # fmt: skip
    """Write the gradient, and each row's and effect's part of F, both corrected for the last `step` to the modes.

    `adjoint` goes from h's slopes to a. It leaves s'H^-1 s / 2 in `SHARE`, and s'a in `PULL`.
    """
    pattern, z, effects, pairs, drawn = structure.pattern, structure.z, structure.effects, structure.pairs, k.drawn
    (q, n), m, inverse = z.shape, len(pattern.nodes.places), h.values
    solved, e = EFFECTS + q, FISHER_SLOPE
    factors.invert(pattern, inverse, parts[n:], h.scratch, h.pulse)
    for a in range(q):
        for b in range(q):
            pair = max(a, b) * (max(a, b) + 1) // 2 + min(a, b)
            for i in range(n):
                work[solved + a, i] = inverse[pairs[pair, i]] * work[EFFECTS + b, i] + (
                    work[solved + a, i] if b else 0.0
                )
        for i in range(n):
            work[SHARE, i] = work[solved + a, i] * work[EFFECTS + a, i] / 2 + (work[SHARE, i] if a else 0.0)
    for i in range(n):
        work[e, i] *= work[SHARE, i]
        parts[i], work[PULL, i] = work[VALUE, i] - work[LEAST, i], 0.0
    pull, shared = np.empty(len(u)), 0.0
    _collect(structure, drawn, work, e, pull)
    for j in range(m):
        parts[n + j] += u[j] * u[j] / 2 + (pull[j] + adjoint[j] / 2) * step[j]
    for j in range(m, len(u)):
        shared += (pull[j] + adjoint[j] / 2) * step[j]
    for i in range(n if shared != 0.0 else 0):
        if drawn[i] > 0.0:
            parts[i] += shared / drawn[i]
            break
    for j in range(len(u)):
        adjoint[j] += pull[j]
    _solve(pattern, k, adjoint)
    _spread(structure, adjoint, work, PULL)
    for i in range(n):
        work[e, i] = drawn[i] * (work[e, i] + work[SLOPE, i] - work[CURVE, i] * work[PULL, i])
    rows.add_slopes(x, 0, 0, n, work, e, in_beta)
    for a, b in structure.entries:
        total = 0.0
        for i in range(n):
            own = work[FISHER, i] * work[solved + b, i] - work[SLOPE, i] * adjoint[effects[b, i]]
            total += z[a, i] * (work[e, i] * u[effects[b, i]] + drawn[i] * own)
        in_root[a, b] = total


@kernel
def _further_slopes(
    address: int, n_others: int, q: int, drawn: Array, work: Array, scratch: Scratch, parts: Array
) -> int:
    """Add the rest of l to each row's part, and find its weight times dF/dv. Returns where that is in `work`."""
    n, rest = work.shape[1], EFFECTS + 2 * q
    rows.compute(address, n, work, scratch, 1 + 3 * n_others, rest)
    for i in range(n):
        parts[i] += work[rest, i]
    for row in range(rest + 1, rest + 1 + n_others):
        for i in range(n):
            through = work[row + 2 * n_others, i] * work[SHARE, i] - work[row + n_others, i] * work[PULL, i]
            work[row, i] = drawn[i] * (work[row, i] + through)
    return rest + 1
