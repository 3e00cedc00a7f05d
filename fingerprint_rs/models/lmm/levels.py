"""An approximation to the deviance at every Psi, from one factorisation, and its minimum. Names follow `expansion`.

Each level is treated as a cluster of its own, with the information G = R'R and the score s = R'U that it has where the
factor was made. After a change E in Psi, with M = I + R E R',

    log det V rises by sum w log det M,    Q rises by sum U'M^-1 U - U'U.

That has the exact gradient at E = 0, and is exact everywhere for one factor and no fixed effects. What links the levels
is added as a quadratic: the exact average information, less that of the levels alone. It levels off once a variance has
changed by about itself. Minimising all this is a scoring step that knows the bounds, and how the curvature changes.
"""

import math

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import copy, dot, fill
from ...kernels.pointers import add, at, inner
from .deviance import cluster_products, whiten
from .profile import fixed_effects
from .roots import pivoted_root, root_step, snapped, square, symmetric

_MAX_ITERATIONS = 60
_LEAST_SHARE = 0.1  # Of Q. Nested levels claim the same part of it twice, so below this its logarithm is a straight line.
_NO_INFORMATION = 1e-9  # A pivot of G that is only rounding error, as a share of its diagonal entry.
_CLOSE = 1e-3  # Newton's method stops at this share of the fall so far, which the next step squares.

LENGTH, COUPLING, SINGULAR = range(3)
"""The columns of what `minimise` tells of each step: its squared length in standard errors; the share of the curvature
that links the levels; and whether it ends on a bound."""


@kernel
def minimise(
    shapes: Indices, entries: Indices, basis: Array, weights: Array, blocks: Array, loadings: Array, scores: Array,
    information: Array, factors: Array, centres: Array, results: Array, starts: Array, damping: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """The states at the minima from `starts`; what is told of each step; and the step beyond that the bounds forbid.

    Each array has a row for each resample, but the levels' `weights`, `blocks` and `loadings` (B') may have one for all.
    `damping` times the Fisher information is added to the curvature.
    """
    (n, k), p = starts.shape, len(basis)
    states, told, beyond = np.empty((n, p + k + 2)), np.empty((n, 3)), np.empty((n, k))
    tables = np.empty((3, blocks.shape[1] + scores.shape[1]))  # [R U], M^-1/2 [R U], and [G s] after the change.
    for i in range(n):
        _factor_levels(shapes, blocks[i % len(blocks)], scores[i], tables[0])
        factor, psi, left = factors[i].copy(), starts[i].copy(), factors[i, p, p] ** 2
        dof = left / results[i, -1] ** 2
        fall, left = _search(
            shapes, entries, weights[i % len(weights)], tables, information[i], left, dof, damping[i], centres[i], psi,
            told[i], beyond[i],
        )  # fmt: skip
        _move_fixed(shapes, entries, tables[2], loadings[i % len(loadings)], psi - centres[i], factor[p])
        fixed_effects(factor, basis, states[i, :p])
        copy(psi, states[i, p:-2])
        states[i, -2], states[i, -1] = math.sqrt(left / dof), results[i, 0] - fall
    return states, told, beyond


@kernel
def _search(
    shapes: Indices, entries: Indices, weights: Array, tables: Array, information: Array, left: float, dof: float,
    damping: float, centre: Array, psi: Array, told: Array, beyond: Array,
) -> tuple[float, float]:  # fmt: skip
    """Move `psi` to the minimum. Returns the fall in the deviance, and Q there."""
    k, q = len(entries), entries[-1, 0] + 1
    step, slopes, curves, gradient = np.zeros(k), np.empty((3, k)), np.empty((2, k, k)), np.empty(k)
    base = _change(shapes, entries, weights, step, tables)[1]
    _derivatives(shapes, entries, weights, tables, slopes, curves)
    quadratics, hessian, pulls = np.empty((3, k, k)), np.empty((k, k)), np.empty((3, k))
    told[COUPLING] = 0.0
    for e in range(k):
        for f in range(k):
            link, fisher = dof / left * (information[e, f] - curves[1, e, f]), curves[0, e, f]
            quadratics[0, e, f], quadratics[1, e, f], quadratics[2, e, f] = link, fisher / slopes[2, e], fisher
            told[COUPLING] = max(told[COUPLING], abs(link) / math.sqrt(curves[0, e, e] * curves[0, f, f] + tol.TINY))

    root, order = pivoted_root(symmetric(psi, entries, q))
    shift, best, first, gain, length, last, singular = np.zeros((q, q)), np.inf, np.inf, 0.0, 1.0, False, False
    for iteration in range(_MAX_ITERATIONS + 1):
        trial = square(root, shift, length)
        if last or iteration == _MAX_ITERATIONS:
            trial, singular = snapped(trial if last else square(root, shift, 0.0))
        for e in range(k):
            psi[e] = trial[entries[e, 0], entries[e, 1]]
            step[e] = psi[e] - centre[e]
        for j in range(3):
            for e in range(k):
                pulls[j, e] = dot(quadratics[j, e], step)
        far, size = 1.0 / (1.0 + dot(pulls[1], step)), dot(pulls[2], step) / 2.0
        link = dot(pulls[0], step) / 2.0 * far
        log_det, squares = _change(shapes, entries, weights, step, tables)
        share = 1.0 + (squares - base) / left
        bounded = max(share, _LEAST_SHARE)
        value = log_det + dof * (math.log(bounded) + (share - bounded) / bounded) + link
        if last or iteration == _MAX_ITERATIONS:
            break
        if not value + damping * size <= best - tol.NEWTON_DECREASE * length * gain + tol.ROUNDING * 10 * dof:
            length *= 0.4
            continue
        best = value + damping * size
        first = best if iteration == 0 else first
        root, order = pivoted_root(trial)
        _derivatives(shapes, entries, weights, tables, slopes, curves)
        precision = dof / (left * bounded)
        for e in range(k):
            pulls[0, e] = far * (pulls[0, e] - 2.0 * link * pulls[1, e])
            gradient[e] = slopes[0, e] - precision * slopes[1, e] + pulls[0, e] + damping * pulls[2, e]
        for e in range(k):
            for f in range(k):
                total = 2.0 * precision * curves[1, e, f] - curves[0, e, f] + damping * quadratics[2, e, f]
                total -= (share == bounded) * precision**2 / dof * slopes[1, e] * slopes[1, f]
                total += far * (quadratics[0, e, f] - 2.0 * link * quadratics[1, e, f])
                hessian[e, f] = total - 2.0 * far * (pulls[0, e] * pulls[1, f] + pulls[1, e] * pulls[0, f])
            beyond[e] = gradient[e] * (1.0 if entries[e, 0] == entries[e, 1] else 0.5)
        gain, length = root_step(root, order, symmetric(beyond, entries, q), hessian, entries, shift)
        last = not gain > min(_CLOSE * (first - best), 1e-4) + tol.CONVERGED / 1000
    for e in range(k):
        pulls[0, e] = dot(curves[0, e], beyond)
    reach = -dot(gradient, beyond) / (dot(pulls[0], beyond) + tol.TINY) * singular
    for e in range(k):
        beyond[e] *= reach
    told[LENGTH], told[SINGULAR] = size, singular
    _derivatives(shapes, entries[:0], weights, tables, slopes, curves)
    return -value, left * max(share + 2.0 * link / dof, _LEAST_SHARE)


@summing_kernel
def _factor_levels(shapes: Indices, blocks: Array, scores: Array, table: Array) -> None:
    """Write [R U] to `table`: for each factor, effects x (effects + 1) x levels."""
    fill(table, 0.0)
    first, offset = 0, 0
    for q, n in shapes:
        for a in range(q):
            row, own = at(table, first + offset + a * (q + 1) * n), at(blocks, offset + a * q * n)
            add(at(row, a * n), 1.0, at(own, a * n), (q - a) * n)
            add(at(row, q * n), 1.0, at(scores, first + a * n), n)
            for c in range(a):
                earlier = at(table, first + offset + c * (q + 1) * n)
                for b in range(a, q + 1):
                    for level in range(n):
                        row[b * n + level] -= earlier[a * n + level] * earlier[b * n + level]
            for b in range(q, a - 1, -1):
                for level in range(n):
                    pivot = row[a * n + level]
                    known = pivot > _NO_INFORMATION * abs(own[a * n + level]) + tol.TINY
                    row[b * n + level] *= 1.0 / math.sqrt(pivot) if known else 0.0
        first, offset = first + q * n, offset + q * q * n


@summing_kernel
def _change(shapes: Indices, entries: Indices, weights: Array, step: Array, tables: Array) -> tuple[float, float]:
    """sum w log det M and sum U'M^-1 U."""
    change, log_det, squares, slot, offset, first = symmetric(step, entries, entries[-1, 0] + 1), 0.0, 0.0, 0, 0, 0
    for q, n in shapes:
        end, log_dets = offset + q * (q + 1) * n, np.empty((1, n))
        between, white = tables[0, offset:end].reshape((1, q, q + 1, n)), tables[1, offset:end].reshape((1, q, q + 1, n))
        whiten(between, change[slot : slot + q, slot : slot + q].copy(), white, log_dets)
        for level in range(n):
            log_det += log_dets[0, level] * weights[first + level]
        for a in range(q):
            u = at(tables, tables.shape[1] + offset + (a * (q + 1) + q) * n)
            squares += inner(u, u, n)
        slot, offset, first = slot + q, end, first + q * n
    return log_det, squares


@summing_kernel
def _derivatives(shapes: Indices, entries: Indices, weights: Array, tables: Array, slopes: Array, curves: Array) -> None:
    """After `_change`, and summed over the levels for each entry E or pair E, F of Psi:

    `slopes` gets w tr(GE), s'Es and w; `curves` gets w tr(GEGF) and s'EGFs.
    """
    fill(curves, 0.0)
    slot, offset, first, e = 0, 0, 0, 0
    for q, n in shapes:
        end, begin, w = offset + q * (q + 1) * n, e, at(weights, first)
        shape = q, q + 1, n
        cluster_products(tables[1, offset:end].reshape(shape), np.ones((1, 1)), tables[2, offset:end].reshape(shape))
        table, stride = at(tables, 2 * tables.shape[1] + offset), (q + 1) * n
        while e < len(entries) and entries[e, 0] < slot + q:
            a, b = entries[e, 0] - slot, entries[e, 1] - slot
            g_a, g_b, half = at(table, a * stride), at(table, b * stride), 0.5 if a == b else 1.0
            s_a, s_b = at(g_a, q * n), at(g_b, q * n)
            slopes[0, e], slopes[1, e] = 2.0 * half * inner(w, at(g_a, b * n), n), 2.0 * half * inner(s_a, s_b, n)
            slopes[2, e] = inner(w, w, n)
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
        slot, offset, first = slot + q, end, first + q * n


@summing_kernel
def _move_fixed(shapes: Indices, entries: Indices, table: Array, loadings: Array, step: Array, row: Array) -> None:
    """Take B'E s, with the scores after the change, from the response's `row` of C's Cholesky factor."""
    change, slot, offset, first = symmetric(step, entries, entries[-1, 0] + 1), 0, 0, 0
    for q, n in shapes:
        for fixed in range(len(loadings)):
            for a in range(q):
                own = at(loadings, fixed * loadings.shape[1] + first + a * n)
                for b in range(q):
                    row[fixed] -= change[slot + a, slot + b] * inner(own, at(table, offset + (b * (q + 1) + q) * n), n)
        slot, offset, first = slot + q, offset + q * (q + 1) * n, first + q * n
