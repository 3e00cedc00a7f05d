"""The search for the modes of one grouping factor's random effects, for a run of clusters at a time.

A cluster's q random effects are Lambda u, where u is standard normal. Its row i has their design z_i, the negative
log-likelihood l_i, and a predictor that moves by s_i'u, where s_i = Lambda'z_i. The *mode* minimises
h(u) = sum l_i + |u|^2 / 2, whose gradient is h' and whose curvature is K = I + sum l_i'' s_i s_i'. Newton's step
*promises* h' K^-1 h', which is twice the fall in h that it expects.

A *run* is a few clusters that are worked on together, and c is a cluster's place in it. `runs` describes the workspace.
Its array `work` has a column for each row, and a *line* for each quantity, such as l, l' and l'' in `VALUE`, `SLOPE`
and `CURVE`. `modes` is always an array of all the data's clusters x q.

Much of the time goes on starting short loops. So the first effect's slope and curvature are summed in the same loop as
h, which is all that a model with a single effect needs.
"""

import math

import numpy as np

from ...core import Array, tolerances as tol
from ...kernels.compiled import borrowing_summing_kernel
from . import rows, runs
from .rows import CURVE, EFFECTS, LEAST, SLOPE, VALUE
from .runs import FIRST, Run, Workspace


@borrowing_summing_kernel
def find_modes(address: int, root: Array, slack: float, run: Run, modes: Array, space: Workspace) -> bool:
    """Move a run's `modes` to the minima of h, by Newton's method with step halving. Tell whether all were found.

    `address` is that of the compiled function for the rows' formulas, and `root` is Lambda. The tolerance may rise to
    the share `slack` of an earlier promise. On success the workspace has the rows' s and formulas, and each cluster's
    h, slopes, factor of K and next step, all at the modes.
    """
    members = run.members
    bounds = run.bounds
    work = space.work
    steps = space.steps
    q = len(root)
    n = runs.count_rows(bounds)

    _write_s(root, n, work)
    for c, cluster in enumerate(members):
        space.h[c] = np.inf  # Any finite h is lower.
        for a in range(q):
            steps[c, a] = modes[cluster, a]  # The start counts as a step from 0, so a retreat from it goes towards 0.

    tolerance = rows.MODE_TOLERANCE
    for attempt in range(rows.MOST_STEPS):
        runs.move_to_modes(bounds, members, modes, work)
        rows.compute(address, n, work, space.scratch, rows.N_MAIN_OUTPUTS, VALUE)
        are_all_accepted = _judge_points(run, modes, space)
        if not are_all_accepted:
            can_go_on = _retreat(attempt, run, modes, space)
            if not can_go_on:
                return False
        if q == 1:
            promise = _steps_for_one_effect(run, modes, space)
        else:
            promise = _steps_for_several_effects(run, modes, space)
        if promise < tolerance and are_all_accepted:
            return True
        tolerance = rows.loosened(tolerance, slack * promise)
        for c, cluster in enumerate(members):
            for a in range(q):
                modes[cluster, a] += steps[c, a]
    return False


@borrowing_summing_kernel
def _write_s(root: Array, n: int, work: Array) -> None:
    """Write s = Lambda'z for the first n columns of the working array."""
    q = len(root)
    z = EFFECTS
    s = EFFECTS + q
    for b in range(q):
        for i in range(n):
            work[s + b, i] = 0.0
        for a in range(b, q):
            for i in range(n):
                work[s + b, i] += root[a, b] * work[z + a, i]


@borrowing_summing_kernel
def _judge_points(run: Run, modes: Array, space: Workspace) -> bool:
    """Accept each cluster's point if h is defined there and has not clearly risen. Tell whether all were accepted.

    It also writes the first effect's sum l_i' s_i to `slopes`, and its 1 + sum l_i'' s_i^2 to `curvatures`.
    """
    members = run.members
    bounds = run.bounds
    work = space.work
    accepted_h = space.h
    is_accepted = space.is_accepted
    slopes = space.slopes
    curvatures = space.curvatures
    q = modes.shape[1]
    s = EFFECTS + q

    are_all_accepted = True
    for c, cluster in enumerate(members):
        h = 0.0
        slope = 0.0
        curvature = 1.0
        for i in range(np.uintp(bounds[c]), np.uintp(bounds[c + 1])):
            h += work[VALUE, i] - work[LEAST, i]
            slope += work[SLOPE, i] * work[s, i]
            curvature += work[CURVE, i] * work[s, i] * work[s, i]
        for a in range(q):
            h += modes[cluster, a] ** 2 / 2
        slopes[c, FIRST] = slope
        curvatures[c] = curvature
        is_accepted[c] = h < accepted_h[c] + tol.SAME_VALUE  # It is false if h is NaN.
        if is_accepted[c]:
            accepted_h[c] = h
        else:
            are_all_accepted = False
    return are_all_accepted


@borrowing_summing_kernel
def _retreat(attempt: int, run: Run, modes: Array, space: Workspace) -> bool:
    """Take back the last step of each cluster whose point was refused, and make half of it the next step.

    If a cluster's h has still never been defined after `MOST_RETREATS` attempts, it moves towards larger predictors
    instead, twice as far each time. After as many attempts again the search has failed, and False is returned.
    """
    bounds = run.bounds
    work = space.work
    steps = space.steps
    q = modes.shape[1]
    s = EFFECTS + q
    for c, cluster in enumerate(run.members):
        if space.is_accepted[c]:
            continue
        was_never_defined = space.h[c] == np.inf
        if was_never_defined and attempt >= rows.MOST_RETREATS:
            if attempt >= 2 * rows.MOST_RETREATS:
                return False
            for a in range(q):
                total = 0.0
                total_size = tol.TINY  # It is divided by, so it must not be 0.
                for i in range(np.uintp(bounds[c]), np.uintp(bounds[c + 1])):
                    total += work[s + a, i]
                    total_size += abs(work[s + a, i])
                # This leads to smaller predictors, so that taking it back leads to larger ones.
                direction = -total / total_size
                steps[c, a] = direction * 2.0 ** (attempt - rows.MOST_RETREATS)
        for a in range(q):
            modes[cluster, a] -= steps[c, a]
            steps[c, a] /= 2
    return True


@borrowing_summing_kernel
def _steps_for_one_effect(run: Run, modes: Array, space: Workspace) -> float:
    """Write h', the root of K and Newton's step for each accepted cluster. Return the most that any step promises."""
    members = run.members
    is_accepted = space.is_accepted
    curvatures = space.curvatures
    slopes = space.slopes
    steps = space.steps
    k_factors = space.k_factors

    largest_promise = 0.0
    for c, cluster in enumerate(members):
        if not is_accepted[c]:
            continue
        slope = slopes[c, FIRST] + modes[cluster, FIRST]
        # Where K is not positive, 1 - K takes its place, so that the step still leads downhill.
        curvature = curvatures[c] if curvatures[c] > 0.0 else 1.0 - curvatures[c]
        slopes[c, FIRST] = slope
        steps[c, FIRST] = -slope / curvature
        k_factors[c, FIRST, FIRST] = math.sqrt(curvature)
        promise = slope * slope / curvature
        largest_promise = largest_promise if promise < largest_promise else promise  # Unlike `max`, it takes a NaN.
    return largest_promise


@borrowing_summing_kernel
def _steps_for_several_effects(run: Run, modes: Array, space: Workspace) -> float:
    """Write h', the factor of K and Newton's step for each accepted cluster. Return the most that any step promises."""
    members = run.members
    bounds = run.bounds
    work = space.work
    is_accepted = space.is_accepted
    slopes = space.slopes
    steps = space.steps
    k_factors = space.k_factors
    q = modes.shape[1]
    s = EFFECTS + q

    largest_promise = 0.0
    for c, cluster in enumerate(members):
        if not is_accepted[c]:
            continue
        for a in range(q):
            slope = modes[cluster, a]
            for i in range(np.uintp(bounds[c]), np.uintp(bounds[c + 1])):
                slope += work[SLOPE, i] * work[s + a, i]
            slopes[c, a] = slope
            steps[c, a] = -slope
        runs.factorise(work, CURVE, bounds[c], bounds[c + 1], k_factors, c)
        runs.solve(k_factors, steps, c)
        promise = 0.0
        for a in range(q):
            promise -= slopes[c, a] * steps[c, a]
        largest_promise = largest_promise if promise < largest_promise else promise  # Unlike `max`, it takes a NaN.
    return largest_promise
