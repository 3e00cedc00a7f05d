"""Laplace's approximation for any grouping factors, with its gradient, from their sparse Cholesky factor.

There are n rows, each with q random effects, and m effects in all. Row i has the negative log-likelihood l_i and the
curvature W_i, which is l_i'' or its expectation. Its designs are x_i for the fixed effects beta, and z_i for the random
ones. Those are Lambda u, where u is standard normal. So u moves the row's predictor by s_i'u, where s_i = Lambda'z_i is
zero but for the row's own effects.

The *modes* minimise h(u) = sum l_i + |u|^2 / 2, whose gradient is h' and whose curvature is K. With
H = I + sum W_i s_i s_i', half the deviance is F = h + log det H / 2 at the modes. F is a sum of *parts*, one for each
row and for each effect. Each counts with the resample's weight for its *cluster*, which is what the bootstrap draws.

A prime on l or W is a derivative in the row's first predictor, and on a vector it is a transpose. With

    g_i = W_i' s_i'H^-1 s_i / 2,
    a = K^-1 (sum g_i s_i + h'),        the *adjoint*, which carries the dependence through the modes,
    e_i = g_i + l_i' - l_i'' s_i'a,

the gradient is

    dF/dbeta = sum x_i e_i,
    dF/dLambda = sum z_i (e_i u - l_i' a + W_i H^-1 s_i)',        with only the row's own entries of each vector,
    dF/dv_i = dl_i/dv + s_i'H^-1 s_i dW_i/dv / 2 - s_i'a dl_i'/dv        for a further predictor v, like a dispersion.

So H^-1 is needed only where its factor is not zero.

For lme4's nAGQ = 0, beta is *profiled*: it is found with the modes, and follows them in u. The determinant still has
the effects alone. `arguments` describes what the kernel takes and returns, and `rows` the working array. In that array
the q lines from `EFFECTS` on have a row's own entries of s, and the next q have those of H^-1 s. A *pulse* is how a
running kernel is watched and told to stop.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, Indices
from ...core.interrupts import STOP
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import copy, fill
from . import blocked_system as system, factors, rows
from .arguments import Batch, Evaluation, Request, RowData, resample_at, zero_evaluation
from .blocked_modes import Search, find_modes
from .blocked_system import Factored, Structure
from .rows import CURVE, EFFECTS, LEAST, PRIOR, SLOPE, VALUE, W_SLOPE, RowFunctions, Stretch, W

_ONLY_POINT = 0  # A request that wants the clusters' terms has just one point.

# Lines of the working array.
_S_ADJOINT = rows.SPARE  # Each row's s_i'a.
_HALF_VARIANCE = rows.SECOND_SPARE  # Each row's s_i'H^-1 s_i / 2.
_G = W_SLOPE  # g_i overwrites W_i'.
_WEIGHTED_E = W_SLOPE  # Then e_i, times the row's weight, overwrites g_i.


class Workspace(NamedTuple):
    """The arrays in which one point after another is worked on."""

    search: Search
    h_factor: Factored
    """The factor of H, whose `values` are later overwritten with H^-1."""
    weights: Array
    """The resample's weight for each row, and then for each effect."""
    parts: Array
    """Each row's part of F, and then each effect's."""
    adjoint: Array
    """The adjoint a, which is as long as u."""


@kernel
def evaluate(
    functions: RowFunctions,
    data: RowData,
    structure: Structure,
    batch: Batch,
    request: Request,
    schurs: Array,
    pulse: Indices,
) -> Evaluation:
    """Return F and its gradient at each point of the request. The batch's `modes` have each resample's u.

    `schurs` is points x p x p, for the p profiled columns. For each point it gets the Cholesky factor of the curvature
    in beta once the effects are eliminated, with W for the rows' curvatures. F is NaN at a point that fails.
    """
    space = _new_workspace(functions, structure, pulse)
    search = space.search
    work = search.work
    all_rows = Stretch(source=0, first=0, last=work.shape[1])
    evaluation = zero_evaluation(request, batch.weights.shape[1])
    fill(evaluation.values, np.nan)

    for point, number in enumerate(request.resamples):
        if pulse[STOP]:
            break
        resample = resample_at(batch, request, point)
        u = batch.modes[number]
        rows.gather(data, resample, all_rows, work)
        rows.gather_inputs(data, resample.further, all_rows, work)
        _prepare(structure, resample.weights, request.roots[point], space.weights, work)
        has_modes = find_modes(functions.main, structure, request.slack, u, search)
        has_factor = has_modes and _factorise_h(structure, work, search.k_factor, space.h_factor)
        if not has_factor:
            fill(u, 0.0)  # The next search starts afresh.
            continue
        copy(space.h_factor.schur, schurs[point])

        _invert_h(structure, space.h_factor, work, space.parts)
        # The adjoint starts as sum g_i s_i, which are the determinant's slopes in u.
        system.collect(structure, space.weights, work, _G, space.adjoint)
        _complete_parts(u, search, space.adjoint, space.parts)
        _solve_adjoint(structure, search, space.adjoint)
        rows.add_slopes(data.x, all_rows, work, _WEIGHTED_E, evaluation.in_beta[point])
        _write_root_gradient(structure, u, space.adjoint, space.weights, work, evaluation.in_root[point])
        if functions.n_further > 0:
            line = _further_slopes(functions, len(structure.z), search, space.parts)
            rows.add_input_slopes(data, all_rows, work, line, functions.n_further, evaluation.in_further[point])
        evaluation.values[point] = system.weighted_sum(space.weights, space.parts)
        _take_last_step(search.step, u)

    if request.wants_terms:
        _sum_by_cluster(structure.clusters, space.parts, evaluation.values[_ONLY_POINT], evaluation.terms)
    return evaluation


@kernel
def _new_workspace(functions: RowFunctions, structure: Structure, pulse: Indices) -> Workspace:
    """Allocate a workspace for all the rows at once."""
    nodes = structure.pattern.nodes
    q, n = structure.z.shape
    m = len(nodes.places)
    n_unknowns = m + len(structure.profiled)
    work, scratch = rows.allocate(n, q, functions)
    weights = np.empty(n + m)
    factor_scratch = np.empty(max(nodes.room, m))
    k_factor = system.new_factored(structure, weights, factor_scratch, pulse)
    h_factor = system.new_factored(structure, weights, factor_scratch, pulse)
    slopes = np.empty(n_unknowns)
    step = np.empty(n_unknowns)
    parts = np.empty(n + m)
    adjoint = np.empty(n_unknowns)
    search = Search(work=work, scratch=scratch, slopes=slopes, step=step, k_factor=k_factor)
    return Workspace(search=search, h_factor=h_factor, weights=weights, parts=parts, adjoint=adjoint)


@kernel
def _prepare(structure: Structure, cluster_weights: Array, root: Array, weights: Array, work: Array) -> None:
    """Write each row's and each effect's weight to `weights`, and each row's s to `work`. `root` is Lambda.

    A row that was not drawn loses its prior weight, so that its formulas are 0 even where they would be undefined.
    """
    z = structure.z
    clusters = structure.clusters
    entries = structure.entries
    n = z.shape[1]
    for i in range(len(weights)):
        weights[i] = cluster_weights[np.uintp(clusters[i])]
    for i in range(n):
        # Every row is written to, so that the loop has no branch and vectorises.
        work[PRIOR, i] = work[PRIOR, i] if weights[i] > 0.0 else 0.0
    for j, b in entries:  # These are the entries of Lambda that need not be 0.
        for i in range(n):
            so_far = 0.0 if j == b else work[EFFECTS + b, i]  # A column's diagonal entry comes first.
            work[EFFECTS + b, i] = root[j, b] * z[j, i] + so_far


@kernel
def _factorise_h(structure: Structure, work: Array, k_factor: Factored, h_factor: Factored) -> bool:
    """Write the factor of H, and tell whether H is positive definite. If H is K, the factor of K is copied."""
    if not structure.w_is_observed:
        return system.factorise(structure, work, work[W], h_factor)
    copy(k_factor.values, h_factor.values)
    copy(k_factor.schur, h_factor.schur)
    return True


@summing_kernel
def _invert_h(structure: Structure, h_factor: Factored, work: Array, parts: Array) -> None:
    """Write each row's H^-1 s, `_HALF_VARIANCE` and g. Start each effect's part with its share of log det H / 2."""
    pairs = structure.pairs
    inverse = h_factor.values
    q, n = structure.z.shape
    s = EFFECTS
    solved_s = EFFECTS + q
    factors.invert(structure.pattern, inverse, parts[n:], h_factor.scratch, h_factor.pulse)
    for j in range(q):
        for b in range(q):
            pair = system.pair_number(j, b)
            for i in range(n):
                so_far = work[solved_s + j, i] if b > 0 else 0.0
                work[solved_s + j, i] = inverse[pairs[pair, i]] * work[s + b, i] + so_far
        for i in range(n):
            so_far = work[_HALF_VARIANCE, i] if j > 0 else 0.0
            work[_HALF_VARIANCE, i] = work[solved_s + j, i] * work[s + j, i] / 2 + so_far
    for i in range(n):
        work[_G, i] = work[W_SLOPE, i] * work[_HALF_VARIANCE, i]


@summing_kernel
def _complete_parts(u: Array, search: Search, determinant_slopes: Array, parts: Array) -> None:
    """Add h to the parts of F, and correct them for the last step to the modes, which the search did not take.

    That step changes the determinant's term by its slope times the step, and h by half of its own slope times the step.
    The determinant's slopes in u are sum g_i s_i.
    """
    work = search.work
    slopes = search.slopes
    step = search.step
    weights = search.k_factor.weights
    n = work.shape[1]
    m = len(weights) - n
    for i in range(n):
        parts[i] = work[VALUE, i] - work[LEAST, i]
    for j in range(m):
        parts[n + j] += u[j] * u[j] / 2 + (determinant_slopes[j] + slopes[j] / 2) * step[j]

    # The correction for the profiled coefficients belongs to no one cluster. It goes to the first row that was drawn.
    shared_correction = 0.0
    for j in range(m, len(u)):
        shared_correction += (determinant_slopes[j] + slopes[j] / 2) * step[j]
    if shared_correction == 0.0:
        return
    for i in range(n):
        if weights[i] > 0.0:
            parts[i] += shared_correction / weights[i]
            return


@summing_kernel
def _solve_adjoint(structure: Structure, search: Search, adjoint: Array) -> None:
    """Turn `adjoint` from the determinant's slopes into a, and write each row's `_S_ADJOINT` and `_WEIGHTED_E`."""
    work = search.work
    slopes = search.slopes
    weights = search.k_factor.weights
    for j in range(len(adjoint)):
        adjoint[j] += slopes[j]
    system.solve(structure.pattern, search.k_factor, adjoint)
    fill(work[_S_ADJOINT], 0.0)
    system.spread(structure, adjoint, work, _S_ADJOINT)
    for i in range(work.shape[1]):
        work[_WEIGHTED_E, i] = weights[i] * (work[_G, i] + work[SLOPE, i] - work[CURVE, i] * work[_S_ADJOINT, i])


@summing_kernel
def _write_root_gradient(
    structure: Structure, u: Array, adjoint: Array, weights: Array, work: Array, in_root: Array
) -> None:
    """Write dF/dLambda to the free entries of `in_root`, which is q x q."""
    z = structure.z
    effects = structure.effects
    entries = structure.entries
    q, n = z.shape
    solved_s = EFFECTS + q
    for j, b in entries:
        total = 0.0
        for i in range(n):
            effect = effects[b, i]
            through_s = work[W, i] * work[solved_s + b, i] - work[SLOPE, i] * adjoint[effect]
            total += z[j, i] * (work[_WEIGHTED_E, i] * u[effect] + weights[i] * through_s)
        in_root[j, b] = total


@kernel
def _further_slopes(functions: RowFunctions, q: int, search: Search, parts: Array) -> int:
    """Write each row's dF/dv, times its weight, to the working array. Return the first of those lines.

    It also adds to each row's part the terms of l that the main row function leaves out.
    """
    work = search.work
    weights = search.k_factor.weights
    n = work.shape[1]
    n_further = functions.n_further
    lines = rows.further_lines(q, n_further)
    n_outputs = rows.count_further_outputs(n_further)
    rows.compute(functions.further, n, work, search.scratch, n_outputs, lines.rest)
    for i in range(n):
        parts[i] += work[lines.rest, i]
    for v in range(n_further):
        for i in range(n):
            through_determinant = work[lines.of_w + v, i] * work[_HALF_VARIANCE, i]
            indirect = through_determinant - work[lines.of_slope + v, i] * work[_S_ADJOINT, i]
            work[lines.of_value + v, i] = weights[i] * (work[lines.of_value + v, i] + indirect)
    return lines.of_value


@kernel
def _take_last_step(step: Array, u: Array) -> None:
    """Add to u the step that the search for the modes left untaken, so that the next search starts nearer."""
    for j in range(len(u)):
        u[j] += step[j]


@kernel
def _sum_by_cluster(clusters: Indices, parts: Array, value: float, terms: Array) -> None:
    """Add up each cluster's parts in `terms`, which start at 0. If the `value` of F is not finite, all are NaN."""
    if not np.isfinite(value):
        fill(terms, np.nan)
        return
    for i in range(len(parts)):
        terms[clusters[i]] += parts[i]
