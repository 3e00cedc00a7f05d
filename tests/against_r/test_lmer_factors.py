"""Nested and crossed factors, and prior weights, against lme4."""

import numpy as np
import pandas as pd
import pytest
from helpers import MAXIMAL, assert_replicates_are_lme4s, clustered, endpoint_error, experiment, lme4_fit, three_levels

import fingerprint_rs as fr

CALL = "lmer(as.formula(formula), data, REML = reml, control = tight)"
pytestmark = pytest.mark.filterwarnings("ignore:With only")


NESTED = [
    ("Pastes", "lme4", "strength ~ 1 + (1 | batch/cask)", "batch", []),
    ("Pastes", "lme4", "strength ~ 1 + (1 | batch) + (1 | sample)", "batch", ["sample"]),
    ("cake", "lme4", "angle ~ recipe * temperature + (1 | replicate/recipe)", "replicate", []),
    ("Chem97", "mlmRev", "score ~ gcsecnt + gender + (1 | lea/school)", "lea", []),
    (None, None, "y ~ x + (x | school) + (x | room)", "school", ["room"]),
    (None, None, "y ~ x + (x || school) + (1 | school:label)", "school", []),
    (None, None, "y ~ x + (1 | school/label/half)", "school", []),
    (None, None, "y ~ x + (x | school) + (1 | room) + (1 | rater)", "school", ["room", "rater"]),
]
CROSSED = [
    ("Penicillin", "lme4", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
    ("ScotsSec", "mlmRev", "attain ~ verbal + sex + (1 | primary) + (1 | second)"),
    (None, None, "y ~ x + (x | item) + (x | room) + (1 | school)"),
]


def fitted(r, name, package, formula, reml):
    data = r.dataset(name, package) if name else three_levels()
    model, expected = fr.lmer(formula, data, reml), lme4_fit(r, CALL, data, formula=formula, reml=reml)
    assert -2 * model.loglik == pytest.approx(expected.pop("criterion"), abs=1e-5)
    assert "||" in formula or model.params.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(model.params, expected[model.params.index], rtol=2e-4, atol=2e-5)
    return data, model


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("name", "package", "formula", "top", "inner"), NESTED)
@pytest.mark.long
def test_nested_fits_and_replicates_are_those_of_lme4(r, name, package, formula, top, inner, reml):
    data, model = fitted(r, name, package, formula, reml)
    assert model.units.tolist() == data[top].unique().tolist()
    boot = fr.bootstrap(model, 60, method="refit", rng=1)
    assert_replicates_are_lme4s(r, boot, CALL, data, top, inner, formula=formula, reml=reml)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("name", "package", "formula"), CROSSED)
def test_crossed_fits_and_replicates_are_those_of_lme4(r, name, package, formula, reml):
    data, model = fitted(r, name, package, formula, reml)
    with pytest.raises(ValueError, match=r'crossed.*scheme="parametric"'):
        fr.bootstrap(model, scheme="case")
    boot = fr.bootstrap(model, 60, scheme="parametric", method="refit", rng=1)
    assert_replicates_are_lme4s(r, boot, CALL, data, response=formula.split()[0], formula=formula, reml=reml)


@pytest.mark.long
def test_a_maximal_model_and_its_singular_replicates(r):
    data = experiment(16, 12, 0.15)
    model, expected = fr.lmer(MAXIMAL, data), lme4_fit(r, CALL, data, formula=MAXIMAL, reml=True)
    assert -2 * model.loglik == pytest.approx(expected["criterion"], abs=1e-4)
    boot = fr.bootstrap(model, 60, rng=1)
    assert (boot.status == "singular").all()
    assert_replicates_are_lme4s(r, boot, CALL, data, response="y", formula=MAXIMAL, reml=True)


@pytest.mark.parametrize(("drawn", "inner"), [("school", ["room"]), ("item", [])])
def test_the_case_bootstrap_of_one_crossed_factor(r, drawn, inner):
    data, formula = three_levels(), "y ~ x + (1 | item) + (x | room) + (1 | school)"
    boot = fr.bootstrap(fr.lmer(formula, data, clusters=drawn), 30, rng=1)
    assert_replicates_are_lme4s(r, boot, CALL, data, drawn, inner, formula=formula, reml=True)


@pytest.mark.parametrize(
    "formula", ["y ~ x + (x | school)", "y ~ x + offset(x) + (x | school/label)", "y ~ x + (x | school) + (1 | item)"]
)
def test_prior_weights_and_what_follows_from_a_fit(r, formula):
    data, call = three_levels(), "lmer(as.formula(formula), data, weights = w, control = tight)"
    model, expected = fr.lmer(formula, data, weights="w"), lme4_fit(r, call, data, formula=formula)
    assert -2 * model.loglik == pytest.approx(expected.pop("criterion"), abs=1e-5)
    np.testing.assert_allclose(model.params, expected, rtol=2e-4)
    code = f"fit <- {call}; list(sqrt(diag(vcov(fit))), fitted(fit), ranef(fit)$school[['x']])"
    errors, fitted_values, slopes = r(code, data=data, formula=formula)
    np.testing.assert_allclose(model.std_errors, errors, rtol=1e-4)
    np.testing.assert_allclose(model.predict(data), fitted_values, atol=1e-4)
    modes = model.random_effects.loc["school"] if formula != "y ~ x + (x | school)" else model.random_effects
    np.testing.assert_allclose(modes["x"].sort_index(), slopes, atol=1e-4)
    boot = fr.bootstrap(model, 60, method="refit", rng=1)
    change = {"response": "y"} if "item" in formula else {"group": "school"}
    assert_replicates_are_lme4s(r, boot, call, data, formula=formula, **change)


def test_a_vanishing_inner_variance_is_singular_and_can_come_back(r):
    data, formula = clustered(60).rename(columns={"g": "room"}), "y ~ x + (x | room) + (1 | room:half)"
    data["half"] = data.index % 2
    boot = fr.bootstrap(fr.lmer(formula, data), 100, rng=1)
    singular = (boot.status == "singular").to_numpy()
    assert 0 < singular.sum() < 100
    assert (boot.replicates["var_(Intercept)|room:half"][singular] == 0).any()
    assert_replicates_are_lme4s(r, boot, CALL, data, "room", formula=formula, reml=True)


def test_a_level_that_a_resample_lacks_is_nan():
    data = three_levels().assign(rare=lambda d: (d["room"] == 3) & (d["half"] == 1))
    model = fr.lmer("y ~ x + rare + (1 | school/label)", data)
    boot = fr.bootstrap(model, 400, method=fr.Auto(always_learn=True), rng=1)
    absent = boot.counts()[:, model.units.get_loc(0)] == 0
    assert boot.replicates.isna().to_dict("list") == {
        name: list(absent & (name == "rareTRUE")) for name in model.params.index
    }


@pytest.mark.parametrize(
    ("scheme", "formula"), [("case", "(x | school/label)"), ("parametric", "(x | item) + (1 | room)")]
)
def test_auto_keeps_the_promise(scheme, formula):
    model = fr.lmer(f"y ~ x + {formula}", three_levels(150))
    auto, refit = (
        fr.bootstrap(model, 600, scheme=scheme, method=m, rng=1) for m in (fr.Auto(always_learn=True), "refit")
    )
    assert endpoint_error(auto, refit) < 0.01
    assert scheme != "case" or auto.refitted.mean() < 0.7


@pytest.mark.parametrize("weights", [-1.0, 0.0, np.inf, "text"])
def test_bad_weights_are_refused(weights):
    data = clustered(20).assign(w=lambda d: pd.Series(1.0, d.index, dtype=object).mask(d.index == 3, weights))
    with pytest.raises(ValueError, match="weights must"):
        fr.lmer("y ~ x + (1 | g)", data, weights="w")
