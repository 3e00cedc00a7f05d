"""The functions in formulas that learn something from the data: `scale`, `poly`, `bs` and `ns`, as R defines them.

Each takes the values x that are present in the original data, and returns a *transform* from values to columns. The
transform is then fixed, so that new data get the same columns. The other arguments have R's names, since users write
them in formulas. A transform is a `partial` or a spline, and not a closure, so that it can be pickled.
"""

from functools import partial
from typing import Any

import numpy as np

from ..core import Array, Transform, whole_number

_CUBIC = 3  # A natural spline has this degree.
_AFTER_THE_FIRST = slice(1, None)  # This leaves out the first function of a basis, for which the intercept stands.
_BETWEEN_THE_ENDS = slice(1, -1)  # This leaves out the probabilities 0 and 1, whose quantiles are the outer knots.
# SciPy's splines take the order of a derivative as their argument `nu`.
_SLOPE = 1
_CURVATURE = 2


def scale(x: Array, center: bool | float = True, scale: bool | float = True) -> Transform:
    """Return the transform that subtracts a centre and divides by a spread.

    Each option may be a number, False to leave that step out, or True to learn it. The centre is then the mean, and
    the spread is the root mean square about the centre, with n - 1 as its divisor.
    """
    if center is True:
        shift = x.mean()
    elif center is False:
        shift = 0.0
    else:
        shift = float(center)

    if scale is True:
        degrees_of_freedom = max(len(x) - 1, 1)
        spread = np.sqrt(np.sum((x - shift) ** 2) / degrees_of_freedom)
    elif scale is False or float(scale) == 0:  # A scale of 0 leaves this step out too.
        spread = 1.0
    else:
        spread = float(scale)
    if spread == 0:
        raise ValueError("a constant cannot be scaled. Leave it out of the formula")
    return partial(_standardised, shift=shift, spread=spread)


def poly(x: Array, degree: float = 1, raw: bool = False) -> Transform:
    """Return the transform to polynomials of each degree from 1 up: orthonormal over x, or with `raw` plain powers."""
    degree = whole_number("the degree", degree, 1)
    if degree >= len(np.unique(x)):
        raise ValueError("the degree must be less than the number of distinct values. Ask for a lower one")
    if raw:
        plain_powers = _all_but_the_first(degree + 1)
        return partial(_polynomials, shift=0, spread=1, coefficients=plain_powers)

    # If the powers are Q R, then the powers times the inverse of R are orthonormal.
    shift = x.mean()
    spread = x.std()
    powers = np.vander(_standardised(x, shift, spread), degree + 1, increasing=True)
    triangle = np.linalg.qr(powers, mode="r")
    signs = np.sign(np.diag(triangle))  # They make each polynomial's leading coefficient positive.
    coefficients = np.linalg.inv(triangle * signs[:, None])
    without_the_constant = coefficients[:, _AFTER_THE_FIRST]
    return partial(_polynomials, shift=shift, spread=spread, coefficients=without_the_constant)


def bs(x: Array, df: float | None = None, knots: Any = None, degree: float = 3) -> Transform:
    """Return the transform to B-splines. The first is left out, since with it they would span the intercept.

    Unless the inner `knots` are given, they are at quantiles of x, and there are as many as make `df` columns.
    """
    degree = whole_number("the degree", degree, 1)
    n_columns = degree if df is None else whole_number("df", df, degree)
    n_inner_knots = n_columns - degree
    sequence = _knot_sequence(x, knots, n_inner_knots, degree)
    n_splines = len(sequence) - degree - 1
    return _spline(sequence, _all_but_the_first(n_splines), degree)


def ns(x: Array, df: float | None = None, knots: Any = None) -> Transform:
    """Return the transform to natural splines, which are cubic within the range of x and linear beyond it.

    They are the combinations of the columns of `bs` that have no curvature at either end. Unless the inner `knots` are
    given, they are at quantiles of x, and there are as many as make `df` columns.
    """
    n_columns = 1 if df is None else whole_number("df", df, 1)
    n_inner_knots = n_columns - 1
    sequence = _knot_sequence(x, knots, n_inner_knots, _CUBIC)
    n_splines = len(sequence) - _CUBIC - 1
    without_intercept = _all_but_the_first(n_splines)

    b_splines = _spline(sequence, without_intercept, _CUBIC)
    ends = np.array([sequence.min(), sequence.max()])
    curvature_at_ends = b_splines(ends, nu=_CURVATURE)
    # In a complete QR factorisation, the first two columns of Q span the two curvatures. The rest are orthogonal to
    # both, and so are the combinations that have neither.
    orthogonal, _ = np.linalg.qr(curvature_at_ends.T, mode="complete")
    null_space = orthogonal[:, len(ends) :]
    natural_splines = _spline(sequence, without_intercept @ null_space, _CUBIC)
    return partial(_with_linear_tails, spline=natural_splines)


def _all_but_the_first(n: int) -> Array:
    """Return the n x (n - 1) coefficients that pick each of n functions except the first."""
    return np.eye(n)[:, _AFTER_THE_FIRST]


def _knot_sequence(x: Array, knots: Any, n_inner_knots: int, degree: int) -> Array:
    """Return all of a spline's knots in order: the inner ones, and each end of the range of x, degree + 1 times.

    The inner ones are the user's `knots`, or if there are none, `n_inner_knots` evenly spaced quantiles.
    """
    if knots is None:
        probabilities = np.linspace(0, 1, n_inner_knots + 2)[_BETWEEN_THE_ENDS]
        inner_knots = np.quantile(x, probabilities)
    else:
        inner_knots = np.atleast_1d(knots)
    end_knots = np.repeat([x.min(), x.max()], degree + 1)
    return np.sort(np.concatenate([inner_knots, end_knots]))


def _spline(sequence: Array, coefficients: Array, degree: int) -> Any:
    """Return SciPy's spline on these knots, which gives a column for each column of `coefficients`."""
    from scipy.interpolate import BSpline

    return BSpline(sequence, coefficients, degree)


def _standardised(x: Array, shift: float, spread: float) -> Array:
    return (x - shift) / spread


def _polynomials(x: Array, shift: float, spread: float, coefficients: Array) -> Array:
    """Return a polynomial in the standardised x for each column of `coefficients`, whose rows go from power 0 up."""
    powers = np.vander(_standardised(x, shift, spread), len(coefficients), increasing=True)
    return powers @ coefficients


def _with_linear_tails(x: Array, spline: Any) -> Array:
    """Return a spline's columns at x. Beyond its first and last knots, they follow their tangents there."""
    knots = spline.t  # That is SciPy's name for them.
    nearest_inside = np.clip(x, knots.min(), knots.max())
    overshoot = x - nearest_inside
    slopes = spline(nearest_inside, nu=_SLOPE)
    return spline(nearest_inside) + overshoot[:, None] * slopes
