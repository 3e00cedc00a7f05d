"""The search for the modes of the random effects of any grouping factors, all at once.

There are n rows and m spherical random effects. The vector u has those effects, and then any fixed effects that are
found with them. With l_i row i's negative log-likelihood, the *modes* minimise

    h(u) = sum l_i + sum u_e^2 / 2,

where each row i and each effect e counts with its cluster's weight in the resample. h' is the gradient of h, and K its
curvature. Newton's step *promises* h' K^-1 h', which is twice the fall in h that it expects. `blocked_system` has the
linear algebra. `work` is the working array of `rows`, with a column for each row and a *line* for each quantity, such
as the predictor `ETA`, its `FIXED` part, and l, l' and l'' in `VALUE`, `SLOPE` and `CURVE`.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, tolerances as tol
from ...core.interrupts import STOP
from ...kernels.compiled import summing_kernel
from ...kernels.numerics import copy, fill
from . import blocked_system as system, rows
from .blocked_system import Factored, Structure
from .rows import CURVE, ETA, FIXED, LEAST, SLOPE, VALUE, Scratch

_LONGEST_STEP = 2.0
"""The longest step of any effect, in its standard deviations, where K is not definite. The limit doubles with each step
at which K is. At an inflection one effect's step is vast, and the gain of all the others would let it pass."""

# Lines of the working array.
_MINUS_ONE = rows.SPARE  # A line that is -1 in every row.
_CURVE_SIZE = rows.SECOND_SPARE  # The size |l''| of each row's curvature.


class Search(NamedTuple):
    """The arrays in which the search works. When it succeeds, they hold their values at the modes."""

    work: Array
    scratch: Scratch
    slopes: Array
    """The gradient of h, without the weights of the effects' clusters."""
    step: Array
    """Newton's step, which is as long as u."""
    k_factor: Factored


@summing_kernel
def find_modes(address: int, structure: Structure, slack: float, u: Array, search: Search) -> bool:
    """Move u to the modes, by Newton's method with step halving. Tell whether it reached a point where K is definite.

    `address` is that of the compiled function for the rows' formulas. The tolerance may rise to the share `slack` of
    an earlier promise. The last step, which promises less than the tolerance, is not taken but left in `search.step`.

    If h is undefined at the start, u retreats towards 0, and then moves ever further towards larger predictors.

    The helpers in the loop take arrays where they can, since passing on a large tuple costs reference counting.
    """
    work = search.work
    k_factor = search.k_factor
    m = len(structure.pattern.nodes.places)
    copy(u, search.step)  # The start counts as a step from 0, so a retreat from it goes towards 0.
    has_accepted = False
    accepted_h = np.inf  # Any finite h is lower.
    tolerance = rows.MODE_TOLERANCE
    longest_step = 2 * _LONGEST_STEP

    for attempt in range(rows.MOST_STEPS):
        copy(work[FIXED], work[ETA])
        system.spread(structure, u, work, ETA)
        h = _compute_h(address, u[:m], k_factor.weights, work, search.scratch)
        if not _is_acceptable(h, accepted_h):
            can_go_on = _retreat(structure, attempt, u, search, has_accepted=has_accepted)
            if not can_go_on:
                return False
            continue
        has_accepted = True
        accepted_h = h

        is_definite = system.factorise(structure, work, work[CURVE], k_factor)
        if k_factor.pulse[STOP]:  # The user has interrupted.
            return False
        # A zero-inflated or beta density is not log-concave. The sizes of the curvatures still give a way downhill.
        if not is_definite and not _factorise_with_sizes(structure, work, k_factor):
            return False
        system.collect(structure, k_factor.weights, work, SLOPE, search.slopes)
        _add_penalty(u, m, search.slopes, search.step)
        system.solve(structure.pattern, k_factor, search.step)
        promise = _promise(search.slopes, search.step, m, k_factor.weights)
        if promise < tolerance:
            return is_definite
        tolerance = rows.loosened(tolerance, slack * promise)
        longest_step = 2 * longest_step if is_definite else _LONGEST_STEP
        _take_step(search.step, m, longest_step, u)
    return False


@summing_kernel
def _compute_h(address: int, effects: Array, weights: Array, work: Array, scratch: Scratch) -> float:
    """Write the rows' formulas at their `ETA`, and return h. `weights` has the rows', and then the effects'."""
    n = work.shape[1]
    rows.compute(address, n, work, scratch, rows.N_MAIN_OUTPUTS, VALUE)
    h = 0.0
    for i in range(n):
        h += weights[i] * (work[VALUE, i] - work[LEAST, i])
    for e in range(len(effects)):
        h += weights[n + e] * effects[e] * effects[e] / 2
    return h


@summing_kernel
def _is_acceptable(h: float, accepted_h: float) -> bool:
    """Tell whether h is defined, and has not clearly risen from the last value that was accepted."""
    return h < accepted_h + tol.SAME_VALUE  # This is false if h is NaN or infinite.


@summing_kernel
def _retreat(structure: Structure, attempt: int, u: Array, search: Search, has_accepted: bool) -> bool:
    """Take back half of the step that led to a point which was refused. Tell whether the search can go on.

    If no point has been accepted after `MOST_RETREATS` attempts, u moves towards larger predictors instead. After as
    many attempts again the search has failed.
    """
    if not has_accepted and attempt >= rows.MOST_RETREATS:
        if attempt >= 2 * rows.MOST_RETREATS:
            return False
        doublings = attempt - rows.MOST_RETREATS
        _aim_at_smaller_predictors(structure, doublings, search.k_factor.weights, search.work, search.step)
    _take_back_half(search.step, u)
    return True


@summing_kernel
def _aim_at_smaller_predictors(structure: Structure, doublings: int, weights: Array, work: Array, step: Array) -> None:
    """Write a step that lowers the sum of the predictors, so that taking it back leads to larger ones.

    Its length is 2^doublings times the root of the number of effects.
    """
    m = len(structure.pattern.nodes.places)
    fill(work[_MINUS_ONE], -1.0)
    system.collect(structure, weights, work, _MINUS_ONE, step)  # Minus the gradient of the predictors' sum.
    mean_square = system.weighted_sum(step, step) / m
    scale = 2.0**doublings / np.sqrt(mean_square + tol.TINY)
    for e in range(len(step)):
        step[e] *= scale


@summing_kernel
def _take_back_half(step: Array, u: Array) -> None:
    """Halve the step that led to u, and move u back to where that half ends."""
    for e in range(len(u)):
        step[e] /= 2
        u[e] -= step[e]


@summing_kernel
def _factorise_with_sizes(structure: Structure, work: Array, into: Factored) -> bool:
    """Factorise K with each row's |l''| in place of l'', and tell whether that is positive definite."""
    sizes = work[_CURVE_SIZE]
    for i in range(len(sizes)):
        sizes[i] = abs(work[CURVE, i])
    return system.factorise(structure, work, sizes, into)


@summing_kernel
def _add_penalty(u: Array, m: int, slopes: Array, downhill: Array) -> None:
    """Add the slopes of the m effects' u^2 / 2 to those of the rows, which gives h'. Write -h' to `downhill`."""
    for e in range(m):
        slopes[e] += u[e]
    for e in range(len(u)):
        downhill[e] = -slopes[e]


@summing_kernel
def _promise(slopes: Array, step: Array, m: int, weights: Array) -> float:
    """Return what Newton's step promises. `weights` has the rows', and then the m effects'."""
    n = len(weights) - m
    promise = 0.0
    for e in range(len(step)):
        weight = weights[n + e] if e < m else 1.0  # The slopes in the fixed effects are weighted already.
        promise -= weight * slopes[e] * step[e]
    return promise


@summing_kernel
def _take_step(step: Array, m: int, longest_allowed: float, u: Array) -> None:
    """Shorten the step until none of the m random effects moves by more than is allowed, and add it to u."""
    longest = longest_allowed  # So a step that is short enough is multiplied by 1.
    for e in range(m):
        longest = max(longest, abs(step[e]))
    for e in range(len(u)):
        step[e] *= longest_allowed / longest
        u[e] += step[e]
