"""Seeded properties: random formulas split as lme4 splits them, and fits respect their invariances."""

import numpy as np
import pandas as pd
import pytest
from helpers import counts_and_outcomes

import fingerprint_rs as fr
from fingerprint_rs.formula.syntax import deparse
from fingerprint_rs.formula.terms import read_formula

FIXED = ["x", "a * b", "I(x > 0 & z > 0)", "log(z + (1))", "`p | q`", "a / x", "(x + z)^2"]
EFFECTS = ["1", "x", "0 + x", "x + z", "x * z", "I(x^2)"]
GROUPS = ["g", "g:h", "g / h", "g / h / k", "g / (h:k)"]


@pytest.mark.parametrize("seed", range(40))
def test_a_random_formula_splits_as_in_lme4(r, seed):
    rng = np.random.default_rng(seed)
    bars = [f"({rng.choice(EFFECTS)} | {group})" for group in rng.choice(GROUPS[: 4 + seed % 2], 1 + seed % 3)]
    text = "y ~ " + " + ".join(rng.permutation([*rng.choice(FIXED, 2, replace=False), *bars]))
    code = """
        formula <- as.formula(text)
        labels <- function(f) as.list(attr(terms(f), "term.labels"))
        list(labels(nobars(formula)), lapply(findbars(formula), function(bar) {
          list(as.list(all.vars(bar[[3]])), labels(as.formula(call("~", bar[[2]]))))
        }))"""
    fixed, random = r(code, text=text)
    ours = read_formula(text)

    def labels(terms):
        return [":".join(map(deparse, term)) for term in terms.terms]

    assert labels(ours.fixed) == fixed
    # Releases of lme4 differ in the order of an interaction's factors.
    found = [[sorted(map(deparse, term.group)), labels(term.effects)] for term in ours.random]
    assert sorted(found) == sorted([sorted(group), effects] for group, effects in random)


FITS = {
    "lmer": lambda d: fr.lmer("y ~ x + (x | g)", d),
    "nested": lambda d: fr.lmer("y ~ x + (1 | g/yes)", d, weights="n"),
    "crossed": lambda d: fr.lmer("y ~ x + (x | g) + (1 | n)", d),
    "binomial": lambda d: fr.glmer("yes ~ x + (x | g)", d),
    "poisson": lambda d: fr.glmer("count ~ x + (1 | g)", d, "poisson", n_agq=3),
    "gev": lambda d: fr.gev("y ~ x", d, scale="~x"),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", FITS)
def test_order_labels_origins_and_units_change_nothing(name, seed):
    rng, data = np.random.default_rng(seed), counts_and_outcomes(seed=seed)
    origin, stretch, unit = rng.uniform(-1e4, 1e4), 10 ** rng.uniform(-1, 4), 10 ** rng.uniform(-5, 5)
    labels = pd.Series([f"cluster {label}" for label in rng.permutation(40)])
    other = data.assign(x=origin + stretch * data["x"], y=unit * data["y"], g=data["g"].map(labels))
    first, second = FITS[name](data), FITS[name](other.sample(frac=1, random_state=seed))
    unit = 1 if name in ("binomial", "poisson") else unit
    assert second.params.iloc[1] * stretch / unit == pytest.approx(first.params.iloc[1], rel=1e-4)
    if name in ("binomial", "poisson", "gev"):
        assert second.loglik + len(data) * np.log(unit) == pytest.approx(first.loglik, abs=1e-5)
    else:
        assert second.params["sigma"] / unit == pytest.approx(first.params["sigma"], rel=1e-5)
