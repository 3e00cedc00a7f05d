"""An approximation to a linear mixed model's deviance at every Psi, from one factorisation, and its minimum.

Psi is the random effects' covariance over sigma^2, and is given by its k free `entries`. Up to a constant the deviance
is log det V + dof log Q. Here sigma^2 V is the response's covariance, Q is the residual sum of squares, and dof is its
degrees of freedom. `shapes` has each grouping factor's numbers of effects and of levels. A *table* holds each level's
information G and score s, laid out as `levels` describes.

Each level is treated as a cluster of its own, with its weight w, and with the G = R'R and s = R'U that it has at the
*centre*, which is the Psi of the factorisation. After a step E from there, with M = I + R E R',

    log det V rises by sum w log det M,    Q rises by sum U'M^-1 U - U'U.

That has the exact gradient at E = 0, and is exact everywhere for one factor and no fixed effects. What links the levels
is added as a quadratic: the exact average information, less that of the levels alone. With e for E's free entries,

    link = e' links e / (2 far),    far = 1 + sum_i e_i (fisher e)_i / (the number of levels of entry i),

so that it levels off once a variance has changed by about itself. A linear term tilts'e may be added too. Minimising
all this is like a step of Fisher scoring, but one that knows the bounds, and how the curvature changes.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, dense, tolerances as tol
from ...kernels.batches import row_for
from ...kernels.compiled import inline_kernel, kernel
from ...kernels.numerics import dot
from .levels import LevelSums, factorise_levels, level_counts, n_slots, table_after_change, whiten_levels, write_sums
from .roots import BACKTRACK, COLUMN, ROW, pivoted_root, psi_after_step, root_step, snapped, symmetric

_MOST_ITERATIONS = 60
"""The most values of Psi that one minimisation tries. Newton's method needs far fewer, unless it is lost."""
_LEAST_SHARE = 0.1
"""The share of Q below which log Q is continued as a straight line, since nested levels claim one part of Q twice."""
_CLOSE = 1e-3
"""Newton's method stops when its next step promises only this share of the fall so far. That step is still taken."""
_NO_GAIN = tol.CONVERGED / 1000
"""Newton's method also stops when a step promises no more than this, however little has been gained so far."""
_ROUNDING_PER_DOF = 10 * tol.ROUNDING
"""The rounding error of the approximate deviance, for each degree of freedom."""


class Approximation(NamedTuple):
    """The approximations of some resamples. Arrays have a row for each, or for `weights` and `fisher` one for all."""

    weights: Array
    """The levels' weights, once for each of their effects."""
    fisher: Array
    """The k x k Fisher information, by which steps are measured."""
    tables: Array
    """The table of each level's information and score, [G s], at the centre."""
    centres: Array
    """The free entries of the Psi at which the factorisation was made."""
    residual_squares: Array
    """The residual sum of squares Q at the centre."""
    dof: Array
    tilts: Array
    """The gradient that is added for what links the levels."""
    links: Array
    """The k x k Hessian that is added for what links the levels."""


class Minima(NamedTuple):
    """The minima of some approximations, with a row for each."""

    psi: Array
    tables: Array
    """The table of each level's information and score, [G s], at the minimum."""
    residual_squares: Array
    """The residual sum of squares Q at the minimum."""
    fall: Array
    """How far the approximate deviance is below that at the centre."""
    squared_length: Array
    """The squared length of the step from the centre, in standard errors."""
    is_singular: Mask
    log_det_rise: Array
    """The rise in log det V from the centre, which is sum w log det M."""
    beyond: Array
    """An estimate of the further step in Psi that the bounds forbid. It is 0 unless the minimum is singular."""

    def put(self, rows: Indices, source: "Minima") -> None:
        """Overwrite some rows with all those of `source`."""
        for field, values in zip(self, source, strict=True):
            field[rows] = values


class _Resample(NamedTuple):
    """One row of an `Approximation`, with what else stays the same during its search."""

    weights: Array
    fisher: Array
    centre: Array
    residual_squares: float
    dof: float
    tilts: Array
    links: Array
    damping: float
    level_counts: Array
    """For each free entry, the number of levels of its factor, counted with their weights."""
    centre_squares: float
    """The levels' part of Q at the centre, which is sum U'U."""


class _Workspace(NamedTuple):
    """What `_value_at` works on. It reads the `roots`, and writes the rest."""

    roots: Array
    """Each level's matrix [R U], laid out as a table."""
    white: Array
    """Each level's matrix K^-1 [R U], where KK' = M, laid out as a table."""
    step: Array
    """The step e from the centre."""
    links_step: Array
    """The product of the resample's `links` with the step e."""
    fisher_step: Array
    """The product of the Fisher information with the step e."""


class _Derivatives(NamedTuple):
    """The derivatives at the last Psi that a search accepted."""

    sums: LevelSums
    link_gradient: Array
    gradient: Array
    """The gradient of the damped approximation, over the free entries."""
    matrix_gradient: Array
    """The free entries of the symmetric matrix D for which a small step E changes the value by tr(DE)."""
    hessian: Array


class _Value(NamedTuple):
    """The approximation at one Psi, and the terms from which it was made."""

    rise: float
    """The rise in the deviance from the centre."""
    damped_rise: float
    """The `rise` plus the damping times `squared_length`. This is what is minimised."""
    squared_length: float
    """The step's squared length in standard errors, which is e' fisher e / 2."""
    log_det_rise: float
    link: float
    """The term that is added for what links the levels."""
    far: float
    """The divisor of the link, which is 1 at the centre and grows with the step."""
    residual_squares: float
    """The residual sum of squares Q, raised if need be to `_LEAST_SHARE` of its value at the centre."""
    is_logarithmic: bool
    """Whether Q is at least `_LEAST_SHARE` of its value at the centre, so that its true logarithm was used."""


def minima(shapes: Indices, entries: Indices, approximation: Approximation, starts: Array, damping: Array) -> Minima:
    """Minimise each resample's approximation, from the Psi in its row of `starts`.

    Each resample's `damping` times its Fisher information is added to the curvature, which shortens the step.
    """
    n = len(starts)
    approximation = Approximation._make(dense(field) for field in approximation)
    out = Minima(
        psi=np.array(starts, order="C"),
        tables=np.empty_like(approximation.tables),
        residual_squares=np.empty(n),
        fall=np.empty(n),
        squared_length=np.empty(n),
        is_singular=np.empty(n, dtype=bool),
        log_det_rise=np.empty(n),
        beyond=np.zeros(starts.shape),
    )
    _minimise(shapes, entries, approximation, damping, out)
    return out


@kernel
def _minimise(shapes: Indices, entries: Indices, approximation: Approximation, damping: Array, out: Minima) -> None:
    """Minimise each resample's approximation into `out`, whose `psi` must hold the starts and `beyond` be 0."""
    k = len(entries)
    n_cells = approximation.tables.shape[1]
    work = _Workspace(
        roots=np.zeros(n_cells),
        white=np.zeros(n_cells),
        step=np.zeros(k),
        links_step=np.zeros(k),
        fisher_step=np.zeros(k),
    )
    sums = LevelSums(traces=np.zeros(k), squares=np.zeros(k), fisher=np.zeros((k, k)), average=np.zeros((k, k)))
    derivatives = _Derivatives(
        sums=sums,
        link_gradient=np.zeros(k),
        gradient=np.zeros(k),
        matrix_gradient=np.zeros(k),
        hessian=np.zeros((k, k)),
    )
    for i in range(len(out.psi)):
        weights = row_for(approximation.weights, i)
        centre_squares = factorise_levels(shapes, approximation.tables[i], work.roots)  # It writes [R U] to the roots.
        resample = _Resample(
            weights=weights,
            fisher=row_for(approximation.fisher, i),
            centre=approximation.centres[i],
            residual_squares=approximation.residual_squares[i],
            dof=approximation.dof[i],
            tilts=approximation.tilts[i],
            links=approximation.links[i],
            damping=damping[i],
            level_counts=level_counts(shapes, entries, weights),
            centre_squares=centre_squares,
        )
        value, is_singular = _descend(shapes, entries, resample, work, derivatives, out.psi[i], out.tables[i])
        out.residual_squares[i] = value.residual_squares
        out.fall[i] = -value.rise
        out.squared_length[i] = value.squared_length
        out.is_singular[i] = is_singular
        out.log_det_rise[i] = value.log_det_rise
        if is_singular:
            _forbidden_step(derivatives.gradient, derivatives.matrix_gradient, sums.fisher, out.beyond[i])


@inline_kernel
def _descend(
    shapes: Indices,
    entries: Indices,
    resample: _Resample,
    work: _Workspace,
    derivatives: _Derivatives,
    psi: Array,
    table: Array,
) -> tuple[_Value, bool]:
    """Move `psi` to the minimum and write the `table` there. Return the value, and whether that Psi is singular."""
    minimum, is_singular = snapped(_minimum_from(shapes, entries, resample, work, derivatives, psi, table))
    for e in range(len(entries)):
        psi[e] = minimum[entries[e, ROW], entries[e, COLUMN]]
    value = _value_at(shapes, entries, resample, work, minimum)
    table_after_change(shapes, work.white, table)
    return value, is_singular


@inline_kernel
def _minimum_from(
    shapes: Indices,
    entries: Indices,
    resample: _Resample,
    work: _Workspace,
    derivatives: _Derivatives,
    psi: Array,
    table: Array,
) -> Array:
    """Search from the packed `psi`, and return the minimum as a matrix. The `table` is overwritten on the way.

    This is Newton's method in a Cholesky factor of Psi, where a step goes to root + length * shift. Its `gain` is twice
    the fall that it promises. A step that fails Armijo's rule is shortened, but the last is taken without that test.
    """
    q = n_slots(entries)
    root, order = pivoted_root(symmetric(psi, entries, q))
    shift = np.zeros((q, q))
    at_start = np.inf
    lowest = np.inf
    gain = 0.0
    length = 0.0
    rounding = _ROUNDING_PER_DOF * resample.dof
    for iteration in range(_MOST_ITERATIONS):
        trial = psi_after_step(root, shift, length)
        value = _value_at(shapes, entries, resample, work, trial)
        is_low_enough = value.damped_rise <= lowest - tol.NEWTON_DECREASE * length * gain + rounding
        if not is_low_enough:  # A value of NaN is never low enough.
            length *= BACKTRACK
            continue
        lowest = value.damped_rise
        if iteration == 0:
            at_start = lowest
        root, order = pivoted_root(trial)
        table_after_change(shapes, work.white, table)
        write_sums(shapes, entries, resample.weights, table, derivatives.sums)
        _differentiate(entries, resample, work, value, derivatives)
        gradient = symmetric(derivatives.matrix_gradient, entries, q)
        gain, length = root_step(root, order, gradient, derivatives.hessian, entries, shift)
        promises_more = gain > min(_CLOSE * (at_start - lowest), tol.SAME_VALUE) + _NO_GAIN
        if not promises_more:  # A gain of NaN promises nothing.
            return psi_after_step(root, shift, length)
    return psi_after_step(root, shift, 0.0)  # The iterations have run out, so the lowest point so far stands.


@kernel
def _value_at(shapes: Indices, entries: Indices, resample: _Resample, work: _Workspace, psi: Array) -> _Value:
    """Evaluate the approximation at the matrix `psi`, and leave in the workspace what its derivatives need.

    The rise is sum w log det M + dof log(share) + link + tilts'e, where `share` is Q over its value at the centre.
    """
    step = work.step
    links_step = work.links_step
    fisher_step = work.fisher_step
    for e in range(len(entries)):
        step[e] = psi[entries[e, ROW], entries[e, COLUMN]] - resample.centre[e]
    far = 1.0
    for e in range(len(entries)):
        links_step[e] = dot(resample.links[e], step)
        fisher_step[e] = dot(resample.fisher[e], step)
        far += fisher_step[e] * step[e] / resample.level_counts[e]
    squared_length = dot(fisher_step, step) / 2.0
    link = dot(links_step, step) / 2.0 / far

    change = symmetric(step, entries, len(psi))
    log_det_rise, squares = whiten_levels(shapes, resample.weights, change, work.roots, work.white)
    share = 1.0 + (squares - resample.centre_squares) / resample.residual_squares
    bounded_share = max(share, _LEAST_SHARE)
    # This is the tangent to the logarithm at the bounded share.
    log_share = math.log(bounded_share) + (share - bounded_share) / bounded_share
    rise = log_det_rise + resample.dof * log_share + link + dot(resample.tilts, step)
    return _Value(
        rise=rise,
        damped_rise=rise + resample.damping * squared_length,
        squared_length=squared_length,
        log_det_rise=log_det_rise,
        link=link,
        far=far,
        residual_squares=resample.residual_squares * bounded_share,
        is_logarithmic=share >= _LEAST_SHARE,
    )


@inline_kernel
def _differentiate(entries: Indices, resample: _Resample, work: _Workspace, value: _Value, out: _Derivatives) -> None:
    """Write the gradient and Hessian of the damped approximation to `out`, at the Psi that gave `value`.

    `out` must already hold the sums over the levels at that Psi. In their terms, and with precision = dof / Q, the
    levels alone have the gradient and the Hessian

        traces - precision squares,    2 precision average - fisher - precision^2 squares squares' / dof.

    The last term is absent where log Q is continued as a line. The link, the tilts and the damping add their own.
    """
    k = len(entries)
    sums = out.sums
    fisher = resample.fisher
    counts = resample.level_counts
    fisher_step = work.fisher_step
    link_gradient = out.link_gradient
    precision = resample.dof / value.residual_squares  # This is 1 / sigma^2.
    for e in range(k):
        link_gradient[e] = (work.links_step[e] - 2.0 * value.link * fisher_step[e] / counts[e]) / value.far
        of_levels = sums.traces[e] - precision * sums.squares[e]
        slope = of_levels + resample.tilts[e] + link_gradient[e] + resample.damping * fisher_step[e]
        out.gradient[e] = slope
        is_variance = entries[e, ROW] == entries[e, COLUMN]
        out.matrix_gradient[e] = slope if is_variance else 0.5 * slope  # A covariance lies in the matrix twice.
    for e in range(k):
        for f in range(k):
            total = 2.0 * precision * sums.average[e, f] - sums.fisher[e, f] + resample.damping * fisher[e, f]
            if value.is_logarithmic:
                total -= precision**2 / resample.dof * sums.squares[e] * sums.squares[f]
            # These terms come from the link's division by `far`.
            levelling = (value.link * fisher[e, f] + fisher_step[e] * link_gradient[f]) / counts[e]
            levelling += link_gradient[e] * fisher_step[f] / counts[f]
            out.hessian[e, f] = total + (resample.links[e, f] - 2.0 * levelling) / value.far


@kernel
def _forbidden_step(gradient: Array, direction: Array, fisher: Array, out: Array) -> None:
    """Write to `out` the multiple of `direction` that minimises the quadratic with this gradient and curvature."""
    curvature = 0.0
    for e in range(len(out)):
        curvature += dot(fisher[e], direction) * direction[e]
    multiple = -dot(gradient, direction) / (curvature + tol.TINY)
    for e in range(len(out)):
        out[e] = multiple * direction[e]
