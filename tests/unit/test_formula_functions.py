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
