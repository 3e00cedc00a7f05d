"""An approximation to the deviance at every Psi, from one factorisation, and its minimum. Names follow `expansion`.

Each level is treated as a cluster of its own, with the information G = R'R and the score s = R'U that it has where the
factor was made. After a change E in Psi, with M = I + R E R',

    log det V rises by sum w log det M,    Q rises by sum U'M^-1 U - U'U.

That has the exact gradient at E = 0, and is exact everywhere for one factor and no fixed effects. What links the levels
is added as a quadratic: the exact average information, less that of the levels alone. It levels off once a variance has
changed by about itself. Minimising all this is a scoring step that knows the bounds, and how the curvature changes.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, dense, tolerances as tol
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import copy, dot, fill, vector_sum
from ...kernels.pointers import assign, at, inner
from .deviance import cluster_products, whiten
from .profile import fixed_effects
from .roots import pivoted_root, root_step, snapped, square, symmetric

_MAX_ITERATIONS = 60
_LEAST_SHARE = 0.1  # Of Q. Nested levels claim one part of it twice, so below this its logarithm is a straight line.
_NO_INFORMATION = 1e-9  # A pivot of G that is only rounding error, as a share of its diagonal entry.
_CLOSE = 1e-3  # Newton's method stops at this share of the fall so far, which the next step squares.

LENGTH, SINGULAR, LOG_DET = range(3)


class Approximation(NamedTuple):
    """Each array has a row for each resample, but the first two may have one for all."""

    weights: Array
    """Of the levels, once for each of their effects."""
    fisher: Array
    """sum w tr(GEGF). Steps are measured by it."""
    tables: Array
    psi: Array
    """Where the `tables` hold."""
    left: Array
    """Q there."""
    dof: Array
    tilts: Array
    """What links the levels adds this gradient ..."""
    links: Array
    """... and this Hessian."""


class Minima(NamedTuple):
    psi: Array
    tables: Array
    """[G s] there."""
    left: Array
    fall: Array
    """In the deviance."""
    told: Array
    """The step's squared LENGTH in standard errors, whether it ends SINGULAR, and the rise in the levels' LOG_DET."""
    beyond: Array
    """About the further step in Psi that the bounds forbid."""


def minima(shapes: Indices, entries: Indices, near: Approximation, starts: Array, damping: Array) -> Minima:
    """`damping` times the Fisher information is added to the curvature."""
    n, near = len(starts), Approximation(*map(dense, near))
    psi, tables = np.array(starts, order="C"), np.empty_like(near.tables)
    found = Minima(psi, tables, np.empty(n), np.empty(n), np.empty((n, 3)), np.empty_like(psi))
    _minimise(shapes, entries, near, damping, found)
    return found


@kernel
def _minimise(shapes: Indices, entries: Indices, near: Approximation, damping: Array, found: Minima) -> None:
    k, q, work = len(entries), entries[-1, 0] + 1, np.empty((2, near.tables.shape[1]))  # [R U] and M^-1/2 [R U].
    step, slopes, curves, gradient = np.empty(k), np.empty((2, k)), np.empty((2, k, k)), np.empty(k)
    hessian, pulls, shift = np.empty((k, k)), np.empty((2, k)), np.empty((q, q))
    for i in range(len(found.psi)):
        weights, fisher, links = near.weights[i % len(near.weights)], near.fisher[i % len(near.fisher)], near.links[i]
        psi, beyond, tilts, dof = found.psi[i], found.beyond[i], near.tilts[i], near.dof[i]
        base, sizes = _factor_levels(shapes, near.tables[i], work[0]), _counts(shapes, entries, weights)
        root, order = pivoted_root(symmetric(psi, entries, q))
        best, first, gain, length, last, singular = np.inf, np.inf, 0.0, 0.0, False, False
        fill(shift, 0.0)
        for iteration in range(_MAX_ITERATIONS + 1):
            trial = square(root, shift, length if last or iteration < _MAX_ITERATIONS else 0.0)
            last |= iteration == _MAX_ITERATIONS
            if last:
                trial, singular = snapped(trial)
            for e in range(k):
                psi[e] = trial[entries[e, 0], entries[e, 1]]
                step[e] = psi[e] - near.psi[i, e]
            far = 1.0
            for e in range(k):
                pulls[0, e], pulls[1, e] = dot(links[e], step), dot(fisher[e], step)
                far += pulls[1, e] * step[e] / sizes[e]
            size, link = dot(pulls[1], step) / 2.0, dot(pulls[0], step) / 2.0 / far
            log_det, squares = _change(shapes, entries, weights, step, work)
            share = 1.0 + (squares - base) / near.left[i]
            bounded = max(share, _LEAST_SHARE)
            value = log_det + dof * (math.log(bounded) + (share - bounded) / bounded) + link + dot(tilts, step)
            fell = value + damping[i] * size <= best - tol.NEWTON_DECREASE * length * gain + 10 * tol.ROUNDING * dof
            if not (fell or last):
                length *= 0.4
                continue
            _unwhiten(shapes, work[1], found.tables[i])
            if last:
                found.left[i], found.fall[i] = near.left[i] * bounded, -value
                found.told[i, LENGTH], found.told[i, SINGULAR], found.told[i, LOG_DET] = size, singular, log_det
                break
            best = value + damping[i] * size
            first = best if iteration == 0 else first
            root, order = pivoted_root(trial)
            level_sums(shapes, entries, weights, found.tables[i], slopes, curves)
            precision = dof / (near.left[i] * bounded)
            for e in range(k):
                pulls[0, e] = (pulls[0, e] - 2.0 * link * pulls[1, e] / sizes[e]) / far
                gradient[e] = (
                    slopes[0, e] - precision * slopes[1, e] + tilts[e] + pulls[0, e] + damping[i] * pulls[1, e]
                )
                beyond[e] = gradient[e] * (1.0 if entries[e, 0] == entries[e, 1] else 0.5)
            for e in range(k):
                for f in range(k):
                    total = 2.0 * precision * curves[1, e, f] - curves[0, e, f] + damping[i] * fisher[e, f]
                    total -= (share == bounded) * precision**2 / dof * slopes[1, e] * slopes[1, f]
                    bend = link * fisher[e, f] + pulls[1, e] * pulls[0, f]
                    bend = bend / sizes[e] + pulls[0, e] * pulls[1, f] / sizes[f]
                    hessian[e, f] = total + (links[e, f] - 2.0 * bend) / far
            gain, length = root_step(root, order, symmetric(beyond, entries, q), hessian, entries, shift)
            last = not gain > min(_CLOSE * (first - best), tol.SAME_VALUE) + tol.CONVERGED / 1000
        for e in range(k):
            step[e] = dot(curves[0, e], beyond)
        reach = -dot(gradient, beyond) / (dot(step, beyond) + tol.TINY)
        for e in range(k):
            beyond[e] = reach * beyond[e] if singular else 0.0


@kernel
def _counts(shapes: Indices, entries: Indices, weights: Array) -> Array:
    """The weighted number of levels for each of Psi's entries."""
    counts, slot, first = np.empty(len(entries)), 0, 0
    for q, n in shapes:
        total = vector_sum(weights[first : first + n])
        for e in range(len(entries)):
            counts[e] = total if entries[e, 0] >= slot else counts[e]
        slot, first = slot + q, first + q * n
    return counts


@summing_kernel
def _factor_levels(shapes: Indices, table: Array, roots: Array) -> float:
    """From [G s], write [R U]. Returns sum U'U."""
    copy(table, roots)
    offset, squares = 0, 0.0
    for q, n in shapes:
        for a in range(q):
            row, own = at(roots, offset + a * (q + 1) * n), at(table, offset + (a * (q + 1) + a) * n)
            assign(row, 0.0, row, a * n)
            for c in range(a):
                earlier = at(roots, offset + c * (q + 1) * n)
                for b in range(a, q + 1):
                    for level in range(n):
                        row[b * n + level] -= earlier[a * n + level] * earlier[b * n + level]
            for b in range(q, a - 1, -1):
                for level in range(n):
                    pivot = row[a * n + level]
                    known = pivot > _NO_INFORMATION * abs(own[level]) + tol.TINY
                    row[b * n + level] *= 1.0 / math.sqrt(pivot) if known else 0.0
            squares += inner(at(row, q * n), at(row, q * n), n)
        offset += q * (q + 1) * n
    return squares


@summing_kernel
def _change(shapes: Indices, entries: Indices, weights: Array, step: Array, tables: Array) -> tuple[float, float]:
    """sum w log det M and sum U'M^-1 U."""
    change, log_det, squares, slot, offset, first = symmetric(step, entries, entries[-1, 0] + 1), 0.0, 0.0, 0, 0, 0
    for q, n in shapes:
        end, log_dets = offset + q * (q + 1) * n, np.empty((1, n))
        between = tables[0, offset:end].reshape((1, q, q + 1, n))
        white = tables[1, offset:end].reshape((1, q, q + 1, n))
        whiten(between, change[slot : slot + q, slot : slot + q].copy(), white, log_dets)
        for level in range(n):
            log_det += log_dets[0, level] * weights[first + level]
        for a in range(q):
            u = at(tables, tables.shape[1] + offset + (a * (q + 1) + q) * n)
            squares += inner(u, u, n)
        slot, offset, first = slot + q, end, first + q * n
    return log_det, squares


@kernel
def _unwhiten(shapes: Indices, white: Array, table: Array) -> None:
    offset, one = 0, np.ones((1, 1))
    for q, n in shapes:
        end, shape = offset + q * (q + 1) * n, (q, q + 1, n)
        cluster_products(white[offset:end].reshape(shape), one, table[offset:end].reshape(shape))
        offset = end


@kernel
def sums(shapes: Indices, entries: Indices, weights: Array, tables: Array) -> tuple[Array, Array]:
    """`level_sums` for each of `tables`."""
    slopes, curves = np.empty((len(tables), 2, len(entries))), np.empty((len(tables), 2, len(entries), len(entries)))
    for i in range(len(tables)):
        level_sums(shapes, entries, weights[i % len(weights)], tables[i], slopes[i], curves[i])
    return slopes, curves


@summing_kernel
def level_sums(shapes: Indices, entries: Indices, weights: Array, tables: Array, slopes: Array, curves: Array) -> None:
    """For each entry E or pair E, F of Psi: `slopes` gets w tr(GE) and s'Es, and `curves` w tr(GEGF) and s'EGFs."""
    fill(curves, 0.0)
    slot, offset, first, e = 0, 0, 0, 0
    for q, n in shapes:
        begin, w, table, stride = e, at(weights, first), at(tables, offset), (q + 1) * n
        while e < len(entries) and entries[e, 0] < slot + q:
            a, b = entries[e, 0] - slot, entries[e, 1] - slot
            g_a, g_b, half = at(table, a * stride), at(table, b * stride), 0.5 if a == b else 1.0
            s_a, s_b = at(g_a, q * n), at(g_b, q * n)
            slopes[0, e], slopes[1, e] = 2.0 * half * inner(w, at(g_a, b * n), n), 2.0 * half * inner(s_a, s_b, n)
            for f in range(begin, e + 1):
                c, d = entries[f, 0] - slot, entries[f, 1] - slot
                ac, ad, bc, bd = at(g_a, c * n), at(g_a, d * n), at(g_b, c * n), at(g_b, d * n)
                s_c, s_d, fisher, average = at(table, c * stride + q * n), at(table, d * stride + q * n), 0.0, 0.0
                for i in range(n):
                    fisher += w[i] * (bc[i] * ad[i] + ac[i] * bd[i])
                    average += s_a[i] * (bc[i] * s_d[i] + bd[i] * s_c[i]) + s_b[i] * (ad[i] * s_c[i] + ac[i] * s_d[i])
                both = half * (0.5 if c == d else 1.0)
                curves[0, e, f] = curves[0, f, e] = 2.0 * both * fisher
                curves[1, e, f] = curves[1, f, e] = both * average
            e += 1
        slot, offset, first = slot + q, offset + q * stride, first + q * n


@summing_kernel
def fixed_effects_at(
    shapes: Indices, entries: Indices, basis: Array, loadings: Array, factors: Array, steps: Array, tables: Array
) -> Array:
    """After each of `steps` from where B' (the `loadings`) and C's `factors` hold, with the scores there.

    The response's row of the factor falls by B'E s.
    """
    found, (_, p, m) = np.empty((len(steps), len(basis))), loadings.shape
    for i in range(len(steps)):
        change, factor = symmetric(steps[i], entries, entries[-1, 0] + 1), factors[i].copy()
        slot, offset, first = 0, 0, 0
        for q, n in shapes:
            for fixed in range(p):
                for a in range(q):
                    own = at(loadings, (i % len(loadings) * p + fixed) * m + first + a * n)
                    for b in range(q):
                        scores = at(tables, i * tables.shape[1] + offset + (b * (q + 1) + q) * n)
                        factor[p, fixed] -= change[slot + a, slot + b] * inner(own, scores, n)
            slot, offset, first = slot + q, offset + q * (q + 1) * n, first + q * n
        fixed_effects(factor, basis, found[i])
    return found
