"""Fits and individual replicates against live lme4, and against its stored results on the sadness data."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_replicates_are_lme4s, clustered, replicate_error

import fingerprint_rs as fr

SADNESS = "sad ~ sad_lag + (sad_lag | subject)"
CALL = "lmer(as.formula(formula), data, REML = reml, control = tight)"
MODELS = [
    ("Dyestuff", "lme4", "Yield ~ 1 + (1 | Batch)", "Batch"),
    ("Dyestuff2", "lme4", "Yield ~ 1 + (1 | Batch)", "Batch"),
    ("sleepstudy", "lme4", "Reaction ~ Days + (Days | Subject)", "Subject"),
    ("sleepstudy", "lme4", "Reaction ~ Days + (Days || Subject)", "Subject"),
    ("sleepstudy", "lme4", "log(Reaction) ~ 0 + offset(Days / 50 + 5.5) + (0 + Days | Subject)", "Subject"),
    ("sleepstudy", "lme4", "Reaction ~ Days + I(Days^2) + (Days + I(Days^2) | Subject)", "Subject"),
    ("cake", "lme4", "angle ~ recipe * temperature + (recipe | replicate)", "replicate"),
    ("Orthodont", "nlme", "distance ~ age * Sex + (age | Subject)", "Subject"),
]


def lme4_fit(r, formula, data, reml):
    return pd.Series(r(f"lmer_params({CALL})", formula=formula, data=data, reml=reml))


def lme4_replicates(r, formula, data, group, counts, reml):
    code = """apply(counts, 1, function(drawn) lmer_params(
        lmer(as.formula(formula), stack_clusters(data, group, drawn), REML = reml, control = tight)))"""
    return pd.DataFrame(r(code, formula=formula, data=data, group=group, counts=counts, reml=reml))


def assert_same_fit(model, expected):
    assert list(model.params.index) == list(expected.index[:-1])
    assert -2 * model.loglik == pytest.approx(expected["criterion"], abs=1e-5)
    np.testing.assert_allclose(model.params, expected.iloc[:-1], rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore:With only")
@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("name", "package", "formula", "group"), MODELS)
def test_fit_and_replicates(r, name, package, formula, group, reml):
    data = r.dataset(name, package)
    model = fr.lmer(formula, data, reml=reml)
    assert_same_fit(model, lme4_fit(r, formula, data, reml))

    boot = fr.bootstrap(model, 40, method="refit", rng=1 if reml else 2)  # lme4 refits 20 different ones for each.
    assert boot.replicates.notna().all(axis=None)
    assert_replicates_are_lme4s(r, boot, CALL, data, group, formula=formula, reml=reml)


def test_the_comparison_excuses_no_replicate_that_is_worse(r):
    data, formula = r.dataset("sleepstudy", "lme4"), "Reaction ~ Days + (Days | Subject)"
    boot = fr.bootstrap(fr.lmer(formula, data, reml=False), 20, rng=1)
    with pytest.raises(AssertionError, match="ours is worse"):
        assert_replicates_are_lme4s(r, boot, CALL, data, "Subject", formula=formula, reml=True)


@pytest.mark.filterwarnings("ignore:With only")
def test_a_singular_fit_has_singular_and_interior_replicates(r):
    data, formula = r.dataset("Dyestuff2", "lme4"), "Yield ~ 1 + (1 | Batch)"
    model = fr.lmer(formula, data)
    assert model.singular
    assert model.params["var_(Intercept)|Batch"] == 0
    assert "singular" in model.summary()
    boot = fr.bootstrap(model, 150, rng=2)
    interior = lme4_replicates(r, formula, data, "Batch", boot.counts(), True)["var_(Intercept)|Batch"] > 1e-6
    assert 0 < interior.sum() < 150
    assert boot.status.tolist() == np.where(interior, "ok", "singular").tolist()
    assert f"{150 - interior.sum()} singular" in boot.summary()


def test_a_perfect_correlation_is_singular(r):
    data = clustered(15, seed=3, sd=(1.0, 0.0))
    model = fr.lmer("y ~ x + (x | g)", data)
    assert_same_fit(model, lme4_fit(r, "y ~ x + (x | g)", data, True))
    assert model.singular
    assert abs(fr.bootstrap(model, 10).to_frame(scale="sd")["estimate"]["cor_x.(Intercept)|g"]) == pytest.approx(1)


def test_grouping_by_an_interaction(r):
    data, formula = r.dataset("cake", "lme4"), "angle ~ temp + (1 | recipe:replicate)"
    model = fr.lmer(formula, data)
    assert_same_fit(model, lme4_fit(r, formula, data, True))
    assert model.units[:2].tolist() == ["A:1", "B:1"]


def test_incomplete_rows_are_dropped_once(r):
    data, formula = r.dataset("sleepstudy", "lme4"), "Reaction ~ Days + (Days | Subject)"
    data.loc[[0, 50, 99], "Days"] = np.nan
    model = fr.lmer(formula, data.assign(unused=np.nan))
    assert_same_fit(model, lme4_fit(r, formula, data, True))
    assert model.n_obs == 177
    boot = fr.bootstrap(model, 50, rng=1)
    assert "3 incomplete rows dropped" in model.summary()
    assert "3 incomplete rows dropped" in boot.summary()
    pd.testing.assert_frame_equal(boot.replicates, fr.bootstrap(fr.lmer(formula, data.dropna()), 50, rng=1).replicates)


def test_collinear_columns_are_dropped_as_in_lme4(r):
    data = clustered(20).assign(twice=lambda d: 2 * d.x + 1, z=lambda d: d.x**2, constant=3.0)
    formula = "y ~ x + twice + constant + z + (1 | g)"
    with pytest.warns(UserWarning, match="collinear.*twice, constant"):
        model = fr.lmer(formula, data)
    assert_same_fit(model, lme4_fit(r, formula, data, True))


def test_standard_errors_modes_and_predictions(r):
    data, formula = r.dataset("sleepstudy", "lme4"), "Reaction ~ poly(Days, 2) + offset(Days) + (Days | Subject)"
    new = pd.DataFrame({"Days": [0.5, 12.0, 3.0], "Subject": ["309", "372", "unseen"]})
    code = """
        fit <- lmer(as.formula(formula), data, control = tight)
        list(se = unname(coef(summary(fit))[, 2]), modes = unname(as.matrix(ranef(fit)$Subject)), fitted = fitted(fit),
             new = predict(fit, new, allow.new.levels = TRUE), mean = predict(fit, new, re.form = NA))"""
    expected = r(code, formula=formula, data=data, new=new)
    model = fr.lmer(formula, data)
    np.testing.assert_allclose(model.std_errors, expected["se"], rtol=1e-5)
    np.testing.assert_allclose(model.random_effects, expected["modes"], atol=1e-4)
    np.testing.assert_allclose(model.predict(), expected["fitted"], rtol=1e-6)
    np.testing.assert_allclose(model.predict(new), expected["new"], rtol=1e-6)
    np.testing.assert_allclose(model.predict(new[["Days"]], random_effects=False), expected["mean"], rtol=1e-6)


@pytest.mark.parametrize("reml", [True, False])
def test_a_resample_that_lacks_a_level(r, reml):
    data = clustered(12).assign(kind=lambda d: np.where(d.g == 0, "rare", np.where(d.x > 0, "common", "other")))
    formula = "y ~ kind + x + (1 | g)"
    boot = fr.bootstrap(fr.lmer(formula, data, reml=reml), 30, rng=1)
    lacking = boot.counts()[:, 0] == 0
    assert lacking.any()
    assert boot.replicates["kindrare"].isna().tolist() == lacking.tolist()
    assert boot.to_frame()["n"].tolist() == [30, 30, 30 - lacking.sum(), 30, 30, 30]
    expected = lme4_replicates(r, formula, data, "g", boot.counts(), reml)[boot.replicates.columns]
    np.testing.assert_allclose(boot.replicates, expected, atol=2e-4)


@pytest.mark.parametrize("criterion", ["ML", "REML"])
def test_sadness_fit(sadness, real_data, criterion):
    expected = pd.read_csv(real_data.parent / "reference" / "sadness_lme4_fit.csv", index_col=0).loc[criterion]
    assert_same_fit(fr.lmer(SADNESS, sadness, reml=criterion == "REML"), expected)


def test_sadness_replicates_and_endpoints(sadness, real_data):
    reference = real_data.parent / "reference"
    counts = np.loadtxt(reference / "sadness_counts.csv.gz", delimiter=",")
    expected = pd.read_csv(reference / "sadness_lme4_replicates.csv").drop(columns="criterion")
    model = fr.lmer(SADNESS, sadness, reml=False)
    assert replicate_error(fr.bootstrap(model, counts=counts, method="refit").replicates, expected) < 0.005
    for method in ["auto", fr.Auto(fingerprint=1), fr.Auto(fingerprint=2)]:
        endpoints = fr.bootstrap(model, counts=counts, method=method).confint(method="percentile").to_numpy().T
        assert np.max(np.abs(endpoints - expected.quantile([0.025, 0.975])) / expected.std()) < 0.01
