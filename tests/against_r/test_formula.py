"""Design matrices against R's own `model.matrix`."""

import numpy as np
import pandas as pd
import pytest

from fingerprint_rs.formula.frame import Coding, ModelFrame, complete_rows
from fingerprint_rs.formula.syntax import deparse, parse
from fingerprint_rs.formula.terms import read_formula


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n = 60
    return pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 3, n),
            "my.var": rng.normal(size=n),
            "odd name": rng.normal(size=n),
            "k": rng.choice([2, 10, 100000], n).astype(float),
            "a": rng.choice(["u", "v", "w"], n),
            "b": pd.Categorical(rng.choice(["low", "high"], n), ["low", "unused", "high"]),
            "o": pd.Categorical(rng.choice(list("pqrst"), n), list("tsrqp"), ordered=True),
            "flag": rng.random(n) < 0.5,
            "gappy": np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
        }
    )


def design(text, data, coding=None):
    formula = read_formula(text)
    return ModelFrame(data, complete_rows(data, formula.variables), coding or Coding()).matrix(formula.fixed)


def assert_same_as_r(r, text, data):
    code = """
        x <- model.matrix(as.formula(text), model.frame(as.formula(text), data, drop.unused.levels = TRUE))
        list(names = I(colnames(x)), x = unname(x[, , drop = FALSE]))"""
    expected = r(code, text=text, data=data)
    matrix, names = design(text, data)
    assert names == expected["names"], text
    np.testing.assert_allclose(matrix, expected["x"], atol=1e-10, err_msg=text)


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + a + b",
        "a * b * x",
        "0 + a + b",
        "a:b",
        "x:a + a:b - 1",
        "-1 + x:a + b",
        "a / x + x %in% b",
        "(x + z + a)^2 - x:z",
        "b:a + a",
        "o + flag + flag:x",
        "0 + o",
        "I(x^2) + I(x*z) + I(x/2-1) + I(-x^2) + I(2^-z) + I(k %% 3) + I(x * 1e-5)",
        "log(z) + log(z+1, 2) + sqrt(z) + exp(x) + abs(x) + sin(2*pi*z)",
        "factor(k) + I(x > 0) + I(a == 'u')",
        "relevel(factor(a), ref = 'v') + factor(k, levels = c(10, 2, 100000))",
        "ifelse(x > 0 & z < 2, z, 0) + I(a %in% c('u', 'w')) + as.numeric(flag)",
        "poly(x, 3) * a + poly(z, 2, raw = TRUE) + poly(my.var, 1)",
        "scale(x) + scale(z, scale = FALSE) + gappy + I(k - mean(k))",
        "scale(gappy)",
        "bs(x, df = 5) + ns(z, df = 4) + ns(my.var, knots = c(-0.5, 0.5))",
        "my.var * `odd name` + log(abs(`odd name`))",
        "x + offset(z)",
    ],
)
def test_design_matches_r(r, data, terms):
    assert_same_as_r(r, f"~ {terms}", data)


def test_random_term_algebra_matches_r(r, data):
    rng = np.random.default_rng(1)

    def expression(depth):
        if depth == 0 or rng.random() < 0.2:
            return rng.choice(["x", "z", "a", "b", "flag"])
        return f"({expression(depth - 1)} {rng.choice(['+', '+', '*', ':', '/'])} {expression(depth - 1)})"

    for _ in range(60):
        assert_same_as_r(r, f"~ {rng.choice(['', '0 + '])}{expression(3)}", data)


@pytest.mark.parametrize("terms", ["poly(x, 3)", "scale(x) * a", "ns(x, 3)", "bs(x, 4)", "I(x - mean(x)) + o"])
def test_bases_and_levels_are_fixed_on_the_original_data(data, terms):
    coding = Coding()
    whole, _ = design(f"~ {terms}", data, coding)
    np.testing.assert_allclose(design(f"~ {terms}", data[:2], coding)[0], whole[:2])


def test_python_spellings(data):
    np.testing.assert_array_equal(
        design("~ np.log(z) + I(x**2) + C(k)", data)[0], design("~ log(z) + I(x^2) + factor(k)", data)[0]
    )


def test_bars_split_as_in_lme4():
    formula = read_formula("y ~ x + (x + z || a:b) - 1 + (0 + w | g)")
    assert not formula.fixed.intercept
    blocks = [(term.effects.intercept, len(term.effects.terms), term.group_name) for term in formula.random]
    assert blocks == [(True, 0, "a:b"), (False, 1, "a:b"), (False, 1, "a:b"), (False, 1, "g")]


def test_any_text_parses_or_is_refused_clearly():
    rng = np.random.default_rng(2)
    pieces = ["x", "g", "1", "0", "~", "+", "-", "*", ":", "/", "^", "|", "||", "(", ")", ",", "=", "f(", "`", "!", "$"]
    n_read = 0
    for _ in range(5000):
        text = "y ~ " + " ".join(rng.choice(pieces, rng.integers(1, 7)))
        try:
            read_formula(text)
        except ValueError:
            continue
        assert parse(deparse(parse(text))) == parse(text)
        n_read += 1
    assert n_read > 100


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x +", "something is missing"),
        ("odd name", "backticks"),
        ("lg(z)", "Did you mean 'log'"),
        ("log(x)", r"log\(x\) is undefined"),
        ("log(a)", "needs numbers"),
        ("x * 2", "inside I"),
        ("poly(k, 3)", "distinct values"),
        ("__import__('os')", "not available"),
    ],
)
def test_mistakes_are_named(data, terms, message):
    with pytest.raises(ValueError, match=message):
        design(f"~ {terms}", data)
