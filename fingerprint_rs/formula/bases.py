"""Transforms that learn something from the data: `scale`, `poly`, `bs` and `ns`, as R defines them.

Each takes the values present in the original data and returns the transform, which is then fixed for new data.
"""

from functools import partial
from typing import Any

import numpy as np

from ..core import Array, Transform, whole_number


def scale(x: Array, center: bool | float = True, scale: bool | float = True) -> Transform:
    shift = x.mean() if center is True else float(center)
    spread = np.sqrt(np.sum((x - shift) ** 2) / max(len(x) - 1, 1)) if scale is True else float(scale) or 1.0
    if spread == 0:
        raise ValueError("a constant cannot be scaled")
    return partial(_standardised, shift, spread)


def poly(x: Array, degree: float = 1, raw: bool = False) -> Transform:
    """Polynomials that are orthonormal over `x`, or with `raw` its plain powers."""
    degree = whole_number("the degree", degree, 1)
    if degree >= len(np.unique(x)):
        raise ValueError("the degree must be less than the number of distinct values")
    if raw:
        return partial(_polynomials, 0, 1, np.eye(degree + 1)[:, 1:])
    triangle = np.linalg.qr(np.vander((x - x.mean()) / x.std(), degree + 1, increasing=True), mode="r")
    coefficients = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])[:, 1:]
    return partial(_polynomials, x.mean(), x.std(), coefficients)


def bs(x: Array, df: float | None = None, knots: Any = None, degree: float = 3) -> Transform:
    """B-splines without their intercept, with inner knots at quantiles unless given."""
    degree = whole_number("the degree", degree, 1)
    sequence = _knot_sequence(x, knots, 0 if df is None else whole_number("df", df, degree) - degree, degree)
    return _spline(sequence, np.eye(len(sequence) - degree - 1)[:, 1:], degree)


def ns(x: Array, df: float | None = None, knots: Any = None) -> Transform:
    """Cubic splines that are linear beyond the range of `x`."""
    sequence = _knot_sequence(x, knots, 0 if df is None else whole_number("df", df, 1) - 1, 3)
    without_intercept = np.eye(len(sequence) - 4)[:, 1:]
    end_curvature = _spline(sequence, without_intercept, 3)(sequence[[0, -1]], 2)
    null_space = np.linalg.qr(end_curvature.T, mode="complete")[0][:, 2:]
    return partial(_linear_tails, _spline(sequence, without_intercept @ null_space, 3))


def _knot_sequence(x: Array, knots: Any, n_inner: int, degree: int) -> Array:
    inner = np.quantile(x, np.linspace(0, 1, n_inner + 2)[1:-1]) if knots is None else np.atleast_1d(knots)
    return np.sort(np.concatenate([inner, np.repeat([x.min(), x.max()], degree + 1)]))


def _spline(sequence: Array, coefficients: Array, degree: int) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(sequence, coefficients, degree)


def _standardised(shift: float, spread: float, x: Array) -> Array:
    return (x - shift) / spread


def _polynomials(shift: float, spread: float, coefficients: Array, x: Array) -> Array:
    return np.vander((x - shift) / spread, len(coefficients), increasing=True) @ coefficients


def _linear_tails(spline: Any, x: Array) -> Array:
    inside = np.clip(x, spline.t[0], spline.t[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)
