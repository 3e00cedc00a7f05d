"""Traced formulas and their derivatives, against the same code on NumPy arrays."""

import numpy as np
import pytest
from scipy import special

from fingerprint_rs.kernels.rowwise import RESPONSE, evaluate_rows, predictor_inputs
from fingerprint_rs.kernels.symbolic import derivative

FORMULAS = {
    "arithmetic": lambda y, a: (
        (y - a) ** 3 / (2 + a * a) - a**-2 + np.square(a) * a**1.5 + 2**a + np.sqrt(y + a) - (a - a)
    ),
    "logarithms": lambda y, a: np.log(a + y) * np.exp(-a) + np.log1p(a / 30) + np.expm1(a) - np.logaddexp(a, y),
    "probabilities": lambda y, a: (
        special.expit(a - y) * special.ndtr(y - a) + special.log_ndtr(-a) * special.log_expit(a)
    ),
    "gamma": lambda y, a: special.gammaln(5 * a + y) - special.gammaln(a),
    "a mixture": lambda y, a: np.logaddexp(np.where(y < 1, np.log(a), -np.inf), -a * y),
    "choices": lambda y, a: np.where((y > 1) & (y != 2) | (y <= 0.2), a**3, np.log(a)) * (y < 2.5),
}


def derivatives(formula, y, a):
    """Orders 0 to 3."""
    (symbol,) = predictor_inputs([])
    value = formula(RESPONSE, symbol)
    return evaluate_rows([value, *(derivative(value, *[symbol] * n) for n in (1, 2, 3))], y, a[None])


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_each_derivative_is_the_slope_of_the_last(formula):
    y, a = np.random.default_rng(0).uniform(0.1, 3, (2, 700))
    found, ahead, behind = (derivatives(formula, y, a + move) for move in (0, 1e-6, -1e-6))
    np.testing.assert_allclose(found[0], formula(y, a), rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(found[1:], (ahead - behind)[:3] / 2e-6, rtol=1e-6, atol=1e-6)


def test_polygamma():
    x = np.geomspace(1e-6, 1e9, 300)
    found = derivatives(lambda y, a: special.gammaln(a), x, x)
    np.testing.assert_allclose(found[1:], [special.polygamma(n, x) for n in range(3)], rtol=1e-11)


@pytest.mark.parametrize(("cdf", "log_cdf"), [(special.expit, special.log_expit), (special.ndtr, special.log_ndtr)])
def test_tails_keep_their_digits(cdf, log_cdf):
    a = np.linspace(-300, 300, 201)
    found = derivatives(lambda y, a: np.log(1 - cdf(a)), a, a)
    np.testing.assert_allclose(found[0], log_cdf(-a), rtol=1e-12, atol=1e-15)
    assert np.isfinite(found).all()


def test_special_functions_are_exact_to_rounding():
    a = np.concatenate([np.linspace(-38, 38, 4001), np.geomspace(1e-200, 1, 50)])
    np.testing.assert_allclose(derivatives(lambda y, a: np.expm1(a), a, a)[0], np.expm1(a), rtol=1e-15)
    value, slope = derivatives(lambda y, a: special.log_ndtr(a), a, a)[:2]
    np.testing.assert_allclose(value, special.log_ndtr(a), rtol=3e-15, atol=1e-15)
    expected = np.sqrt(2 / np.pi) / special.erfcx(-a / np.sqrt(2))
    np.testing.assert_allclose(slope, expected, rtol=1e-12, atol=1e-290)


def test_a_logarithm_is_undefined_where_numpys_is():
    a = np.array([-1.0, 0.0, np.nan, 1e-300])
    np.testing.assert_allclose(derivatives(lambda y, a: np.log(a), a, a)[0], [np.nan, -np.inf, np.nan, np.log(1e-300)])
