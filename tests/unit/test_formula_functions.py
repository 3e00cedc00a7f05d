"""The functions that a formula may call."""

import numpy as np
import pandas as pd
import pytest

from fingerprint_rs.formula.evaluator import Evaluator
from fingerprint_rs.formula.syntax import parse


@pytest.mark.parametrize("name", ["mean", "median", "min", "max"])
def test_a_summary_may_be_spelt_as_in_numpy(name):
    """Like `np.log`, each is the same as the function without its prefix."""
    x = np.array([1.0, 2.0, 6.0])
    evaluate = Evaluator(pd.DataFrame({"x": x}), {})
    np.testing.assert_array_equal(evaluate(parse(f"x - np.{name}(x)")), x - getattr(np, name)(x))


def test_and_asks_only_whether_each_number_is_zero():
    """As in R, it does not matter if their product is undefined or underflows."""
    evaluate = Evaluator(pd.DataFrame({"a": [np.inf, 1e-200], "b": [0.0, 1e-200]}), {})
    assert list(evaluate(parse("a & b"))) == [False, True]
