"""The geometry of an optimum at infinity: which rows' predictors can run off together.

A row's *side* is 1 if its likelihood rises for ever with its predictor, -1 if it does as that falls, and otherwise 0.
A *direction* is a change in the coefficients. Those that move no row against its side, and leave the rows with no side
alone, form a cone. A row is *separated* if some direction of the cone moves it.

A linear programme finds those rows, but slowly. So they are first *screened* for by a plain regression, whose search
gives up if there are any. A design is *whitened* if its columns are orthogonal, each with mean square 1.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, Indices, Mask, dense, tolerances as tol
from ...families.base import trace
from ...families.binomial import Binomial
from ...optimise import newton
from ...optimise.newton import GAVE_UP, Minima, Rules
from ...optimise.row_sums import RowSum, newton_kernel
from ..free_directions import UNMOVED, null_space

_SHORT = 0.9  # A search ends once its step changes no row's predictor by more than this, which is safely below 1.
_REACH = 4  # The most that one coefficient's step changes a typical row's predictor, at first.
_USUAL_STEPS = 6  # A screening search that has an optimum seldom takes more steps than this.
_NEARLY_CERTAIN = 8.0  # A logit that a separated row has passed long before a search gives up.
_DECIMALS = 12  # Rows of length 1 count as the same if they agree to this many decimals.


@dataclass(frozen=True)
class Separation:
    """The separated rows of a design, and how to move them."""

    rows: Mask
    """The mask of the rows that are separated."""
    direction: Array
    """A direction that moves each of those rows to its side by 1 or more, and no other row at all."""
    flat: Array
    """Columns that span the directions which move only those rows."""


def screening_rules(p: int, scale: float) -> Rules:
    """Return the rules for screening by a logistic or Poisson regression on p columns of root mean square `scale`.

    It has a finite optimum if some residuals r, orthogonal to the design X, have the strict sign of y - mean in every
    row that has a side. With W the rows' variances, Newton's step d gives r = y - mean - W Xd, which has those signs
    once no entry of Xd reaches 1. So these rules end a search at its first short step, whatever that gains, and it
    gives up under separation. It may also give up without, as when counts are very large.
    """
    return Rules(
        tolerance=np.inf,  # Any gain will do.
        short=_SHORT / scale,
        reach=np.full(p, _REACH / scale),
        ceiling=np.inf,  # Any start with a finite objective will do. Another retreats to 0.
        retreat_factors=np.zeros(p),
        retreat_shifts=np.zeros(p),
    )


def may_be_separated(minima: Minima) -> Mask:
    """Tell which searches by the `screening_rules` failed to prove that their optimum is finite.

    A coefficient is NaN if the resample's rows do not determine it. The steps are then damped, so that a search which
    has run far may pass for one that has ended.
    """
    lacks_a_column = np.isnan(minima.points).any(axis=1)
    ran_far = minima.evaluations > _USUAL_STEPS
    return np.asarray((minima.outcomes == GAVE_UP) | (lacks_a_column & ran_far))


def logistic_sums(columns: Array, prior: Array, units: Indices) -> RowSum:
    """Set up a logistic regression with no offset. `columns` is coefficients x rows, and is not copied."""
    p, n = columns.shape
    return RowSum(
        address=newton_kernel(trace(Binomial())),
        columns=columns,
        roles=np.zeros(p, np.intp),
        scales=np.ones(1),
        offset=np.zeros(n),
        prior=prior,
        units=units,
    )


def as_shares(sides: Array) -> Array:
    """Return the responses of a logistic regression whose rows have these sides: 1, 0, or a half for no side."""
    return (1 + sides) / 2


def find_separation(x: Array, sides: Array) -> Separation | None:
    """Find every separated row of the design `x`, given each row's side. Return None if there is none."""
    whitening = _whitening(x)
    z = x @ whitening  # The whitened design.
    suspects = _suspects(z, sides)
    if suspects is None:
        return None

    # Only the directions that leave the other rows alone are free. A suspect that none of those moves is cleared.
    free = null_space(z[~suspects])
    outwards = sides[:, None] * (z @ free)  # How far each of those directions moves each row to its side.
    sizes = np.linalg.norm(outwards, axis=1)
    suspects &= sizes > UNMOVED * np.linalg.norm(z, axis=1)
    if not suspects.any():
        return None

    outwards = outwards[suspects] / sizes[suspects, None]
    widest = _widest_direction(outwards)
    if widest is None:
        return None
    separated = suspects.copy()
    separated[suspects] = outwards @ widest > tol.RANK * np.linalg.norm(widest)
    if not separated.any():
        return None

    # Project the direction, so that it does not move the other rows even slightly.
    flat = null_space(z[~separated])
    along_flat = flat.T @ free @ widest
    direction = whitening @ flat @ along_flat
    least_move = np.min(sides[separated] * (x[separated] @ direction))
    if least_move > 0:
        return Separation(separated, direction / least_move, whitening @ flat)
    return None


def _suspects(z: Array, sides: Array) -> Mask | None:
    """Return rows of a whitened design that include all the separated ones, or None if screening clears them all.

    They are the rows that the screening fitted almost perfectly. But if the rest may still be separated without them,
    they are all the rows that have a side.
    """
    logits = _logits_if_separated(z, sides)
    if logits is None:
        return None
    suspects = sides * logits > _NEARLY_CERTAIN
    rest = z[~suspects]
    if _logits_if_separated(rest @ _whitening(rest), sides[~suspects]) is None:
        return suspects
    return np.asarray(sides != 0)


def _whitening(x: Array) -> Array:
    """Return the matrix that takes `x` to as many orthogonal columns as its rank, each with mean square 1."""
    if x.size == 0:
        return np.empty((x.shape[1], 0))
    triangle = np.linalg.qr(x, mode="r")  # It is small, and has the singular values and directions of x.
    _, sizes, directions = np.linalg.svd(triangle, full_matrices=False)
    kept = sizes > UNMOVED * sizes.max()
    return np.asarray(directions[kept].T / sizes[kept] * np.sqrt(len(x)))


def _logits_if_separated(z: Array, sides: Array) -> Array | None:
    """Screen a whitened design. Return each row's logit where the search gave up, or None if it found an optimum."""
    n, p = z.shape
    if p == 0:
        return None
    sums = logistic_sums(dense(z.T), prior=np.ones(n), units=np.zeros(n, np.intp))
    shares = dense(as_shares(sides[None]))
    weight_of_one_unit = np.ones((1, 1))
    start = np.zeros((1, p))
    minima = newton.minimise(sums, shares, weight_of_one_unit, start, np.eye(p), screening_rules(p, scale=1))
    (outcome,) = minima.outcomes
    if outcome != GAVE_UP:
        return None
    (coefficients,) = minima.points
    return np.asarray(z @ np.nan_to_num(coefficients))


def _widest_direction(outwards: Array) -> Array | None:
    """Return a direction d that makes no entry of `outwards @ d` negative, and as many positive as any does.

    The rows of `outwards` have length 1. It returns None if the linear programme fails.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    # A direction that moves all the rows about equally is quick to find, and is the answer if it moves them all.
    evenly, *_ = np.linalg.lstsq(outwards, np.ones(len(outwards)), rcond=None)
    if (outwards @ evenly > tol.NEGLIGIBLE).all():
        return np.asarray(evenly)

    # The unknowns are d, and a gain for each distinct row, from 0 to 1 and at most that row's move. Maximise their sum.
    distinct = np.unique(outwards.round(_DECIMALS), axis=0)
    n, k = distinct.shape
    costs = np.append(np.zeros(k), -np.ones(n))
    gains_less_moves = sparse.hstack([sparse.csr_array(-distinct), sparse.eye(n)])
    direction_bounds = [(-np.inf, np.inf)] * k
    gain_bounds = [(0.0, 1.0)] * n
    solution = linprog(costs, A_ub=gains_less_moves, b_ub=np.zeros(n), bounds=direction_bounds + gain_bounds)
    if not solution.success:
        return None
    direction: Array = solution.x[:k]
    return direction
