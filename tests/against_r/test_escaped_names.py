"""Backslashes within a formula's backticks and quotes, against R."""

import numpy as np
import pandas as pd
import pytest

import fingerprint_rs as fr


@pytest.mark.parametrize(
    ("column", "term"),
    [
        ("a`b", r"`a\`b`"),
        ("a\\b", r"log(`a\\b` + 1)"),
        ("two\nlines", r"`two\nlines`"),
        ("x", r'x + I(size == "6\"")'),
    ],
)
def test_an_escape_is_read_and_printed_as_in_r(r, column, term):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=20), "x": rng.random(20), "size": ['6"', '8"'] * 10})
    code = "names(d)[2] <- column; fit <- coef(lm(as.formula(text), d)); list(names = names(fit), values = unname(fit))"
    expected = r(code, d=data, column=column, text=f"y ~ {term}")
    paired = pd.concat([data.assign(g=0), data.assign(g=1)]).rename(columns={"x": column})
    ours = fr.lmer(f"y ~ {term} + (1 | g)", paired).params[:-2]
    assert ours.index.tolist() == expected["names"]
    np.testing.assert_allclose(ours, expected["values"], rtol=1e-6)
