"""The geometry of an optimum at infinity: which rows' predictors can run off together.

A row's *side* is 1 if its likelihood rises for ever with its predictor, -1 if it does as that falls, and otherwise 0.
The directions that move no row against its side, and leave those with no side alone, form a cone. A row is *separated*
if some direction of the cone moves it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import Array, Indices, Mask, dense, tolerances as tol
from ...families.base import trace
from ...families.binomial import Binomial
from ...optimise import newton
from ...optimise.newton import GAVE_UP, Rules
from ...optimise.row_sums import RowSum, newton_kernel
from ..free_directions import UNMOVED, null_space

_SHORT = 0.9  # Safely below 1. See `screening_rules`.
_USUAL_STEPS = 6  # Of a screening search that has an optimum.
_NEARLY_CERTAIN = 8.0  # A logit that a separated row has passed long before a search gives up.


@dataclass(frozen=True)
class Separation:
    rows: Mask
    direction: Array
    """It moves each of those rows to its side by 1 or more, and no other row at all."""
    flat: Array
    """Columns that span the directions which move only those rows."""


def screening_rules(p: int, scale: float) -> Rules:
    """For a plain logistic or Poisson regression on p columns, whose root mean square is `scale`.

    It has a finite optimum if some residuals r, orthogonal to the design, have the strict sign of y - mean in every row
    that has a side. Newton's step d gives r = y - mean - W Xd, which has those signs once no entry of Xd reaches 1. So
    a search by these rules gives up under separation. It may also give up without, as when counts are very large.
    """
    return Rules(np.inf, _SHORT / scale, np.full(p, 4 / scale), np.inf, np.zeros((2, p)))


def may_be_separated(found: Array, outcomes: Indices) -> Mask:
    """From what `newton.minimise` gives by those rules.

    Where a column is absent its steps are damped, so that a search which has run far may pass for one that has ended.
    """
    damped = np.isnan(found[:, :-2]).any(axis=1) & (outcomes[:, 1] > _USUAL_STEPS)
    return np.asarray((outcomes[:, 0] == GAVE_UP) | damped)


def find_separation(x: Array, sides: Array) -> Separation | None:
    """Every separated row of the design `x`, or None if there is none."""
    whitening = _whitening(x)
    z = x @ whitening
    logits = _logits_if_separated(z, sides)
    if logits is None:
        return None
    suspects = sides * logits > _NEARLY_CERTAIN
    others = z[~suspects]
    if _logits_if_separated(others @ _whitening(others), sides[~suspects]) is not None:
        suspects = sides != 0
    free = null_space(z[~suspects])
    outwards = sides[:, None] * (z @ free)
    sizes = np.linalg.norm(outwards, axis=1)
    suspects &= sizes > UNMOVED * np.linalg.norm(z, axis=1)
    if not suspects.any():
        return None
    outwards = outwards[suspects] / sizes[suspects, None]
    direction = _widest_direction(outwards)
    rows = suspects.copy()
    rows[suspects] = outwards @ direction > tol.RANK * np.linalg.norm(direction)
    if not rows.any():
        return None
    flat = null_space(z[~rows])
    direction = whitening @ flat @ (flat.T @ free @ direction)
    least_move = np.min(sides[rows] * (x[rows] @ direction))
    return Separation(rows, direction / least_move, whitening @ flat) if least_move > 0 else None


def _whitening(x: Array) -> Array:
    """Columns that take `x` to as many orthogonal columns as its rank, each with mean square 1."""
    if not x.size:
        return np.empty((x.shape[1], 0))
    _, sizes, directions = np.linalg.svd(np.linalg.qr(x, mode="r"), full_matrices=False)
    kept = sizes > UNMOVED * sizes[0]
    return np.asarray(directions[kept].T / sizes[kept] * np.sqrt(len(x)))


def _logits_if_separated(z: Array, sides: Array) -> Array | None:
    """Where a logistic regression of the sides gave up, or None if it has an optimum. `z` is whitened."""
    n, p = z.shape
    if not p:
        return None
    loop = newton_kernel(trace(Binomial()))
    sums = RowSum(loop, dense(z.T), np.zeros(p, np.intp), np.ones(1), np.zeros(n), np.ones(n), np.zeros(n, np.intp))
    shares = dense((1 + sides[None]) / 2)
    found, outcomes = newton.minimise(sums, shares, np.ones((1, 1)), np.zeros((1, p)), np.eye(p), screening_rules(p, 1))
    return z @ np.nan_to_num(found[0, :p]) if outcomes[0, 0] == GAVE_UP else None


def _widest_direction(outwards: Array) -> Array:
    """One that moves no row backwards, and as many forwards as any does. The rows have length 1."""
    from scipy import sparse
    from scipy.optimize import linprog

    evenly = np.linalg.lstsq(outwards, np.ones(len(outwards)), rcond=None)[0]
    if (outwards @ evenly > tol.NEGLIGIBLE).all():
        return np.asarray(evenly)
    # Each row gains up to 1, and at most its own move.
    outwards = np.unique(outwards.round(12), axis=0)
    n, k = outwards.shape
    gains_less_moves = sparse.hstack([sparse.csr_array(-outwards), sparse.eye(n)])
    bounds: list[Any] = [(None, None)] * k + [(0, 1)] * n
    found = linprog(np.append(np.zeros(k), -np.ones(n)), gains_less_moves, np.zeros(n), bounds=bounds)
    return found.x[:k] if found.success else np.zeros(k)
