"""`method="auto"` beside `method="refit"` on the same draws."""

import numpy as np
import pytest
from helpers import clustered, endpoint_error
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import fingerprint_rs as fr

LEARN = fr.Auto(always_learn=True)


def icc(p):
    return {"icc": p["var_(Intercept)|subject"] / (p["var_(Intercept)|subject"] + p["sigma"] ** 2)}


def both(model, method=LEARN, n_resamples=2000, **options):
    return (fr.bootstrap(model, n_resamples, method=each, **options) for each in (method, "refit"))


@pytest.mark.parametrize("seed", range(5))
def test_endpoints_and_standard_errors_are_those_of_refitting(twin_model, seed):
    auto, refit = both(twin_model, rng=seed, derived=icc)
    assert auto.refitted.mean() < 0.35
    assert refit.refitted.all()
    np.testing.assert_array_equal(auto.counts(), refit.counts())
    assert endpoint_error(auto, refit) < 0.01
    np.testing.assert_allclose(auto.replicates.std(), refit.replicates.std(), rtol=0.01)


@pytest.mark.parametrize(
    "interval", [{"level": 0.99}, {"level": 0.5}, {"method": "basic"}, {"method": "normal"}, {"scale": "sd"}]
)
def test_an_interval_asked_for_later_is_verified(twin_model, interval):
    auto, refit = both(twin_model, rng=7, interval="percentile")
    assert endpoint_error(auto, refit, **interval) < 0.01
    assert not auto.refitted.all()


@pytest.mark.parametrize("interval", [{"level": 0.99}, {"level": 0.5}, {"scale": "sd"}, {"alternative": "less"}])
def test_so_is_a_calibrated_one_with_its_p_values(twin_model, interval):
    auto, refit = both(twin_model, rng=7)
    table, null = refit.to_frame(**interval), refit.estimate + refit.replicates.std()
    assert np.abs(auto.confint(**interval)["upper"] - table["upper"]).div(table["std_error"]).max() < 0.01
    assert np.abs(auto.pvalues(null) - refit.pvalues(null)).max() < 0.005


def test_the_reported_prediction_error_holds(twin_model):
    auto, refit = both(twin_model, fr.Auto(tolerance=0.2, always_learn=True), rng=3)
    table = auto.to_frame()
    actual = (auto.confint() - refit.confint()).abs().to_numpy()
    reported = table[["pred_lower", "pred_upper"]].to_numpy()
    assert (actual > 1e-6).any()
    assert (actual <= reported + 1e-3 * table[["std_error"]].to_numpy()).all()
    assert (reported <= 0.2 * table[["std_error"]].to_numpy()).all()


def test_many_clusters_are_mostly_predicted_by_default():
    auto, refit = both(fr.lmer("y ~ x + (x | g)", clustered(3000)), "auto", rng=1)
    assert auto.refitted.mean() < 0.15
    assert auto.n_evaluations < refit.n_evaluations / 5
    assert endpoint_error(auto, refit) < 0.01
    np.testing.assert_array_equal(auto.replicates[auto.refitted], refit.replicates[auto.refitted])


def test_a_cheap_model_is_simply_refitted():
    boot = fr.bootstrap(fr.lmer("y ~ x + (1 | g)", clustered(20)), rng=1)
    assert boot.refitted.all()
    assert "Everything was refitted" in boot.summary()


@pytest.mark.parametrize(("n_clusters", "slope_sd"), [(12, 0.5), (100, 0.2), (400, 0.0), (400, 0.12)])
def test_no_singular_resample_is_predicted(n_clusters, slope_sd):
    auto, refit = both(fr.lmer("y ~ x + (x | g)", clustered(n_clusters, sd=(1.0, slope_sd))), rng=1)
    assert (refit.status == "singular").any()
    assert auto.status.tolist() == refit.status.tolist()
    assert endpoint_error(auto, refit) < 0.01


def test_no_coefficient_is_predicted_for_a_level_that_is_absent():
    data = clustered(300).assign(rare=lambda d: d.g < 3)
    auto, refit = both(fr.lmer("y ~ x + rare + (1 | g)", data), rng=1)
    assert refit.replicates["rareTRUE"].isna().any()
    assert auto.replicates.isna().equals(refit.replicates.isna())
    assert endpoint_error(auto, refit) < 0.01


def test_one_outlying_cluster():
    data = clustered(200).assign(y=lambda d: d.y + 15 * (d.g == 5) * d.x)
    assert endpoint_error(*both(fr.lmer("y ~ x + (x | g)", data), rng=1)) < 0.01


def test_derived_statistics_that_jump_or_are_undefined(twin_model):
    def awkward(p):
        centred = p["sad_lag"] - twin_model.params["sad_lag"]
        return {"step": 1.0 * (centred > 0.03), "log": np.log(centred + 0.03), "constant": 0 * centred}

    auto, refit = both(twin_model, rng=1, derived=awkward)
    assert auto.replicates["step"].equals(refit.replicates["step"])
    assert auto.to_frame()["n"].equals(refit.to_frame()["n"])
    assert (auto.confint() - refit.confint()).loc["log"].abs().max() < 0.01 * refit.replicates["log"].std()
    assert auto.confint().loc["constant"].tolist() == [0, 0]


@pytest.mark.parametrize("learner", [LinearRegression(), RandomForestRegressor(5), fr.LSSVM()])
def test_any_learner_keeps_the_promise(twin_model, learner):
    auto, refit = both(twin_model, fr.Auto(learner=learner), 1000, rng=1)
    assert endpoint_error(auto, refit) < 0.01
    again = fr.bootstrap(twin_model, 1000, method=fr.Auto(learner=learner), rng=1)
    assert again.confint().equals(auto.confint())
    assert again.replicates.equals(auto.replicates)


def test_a_useless_fingerprint_means_refitting(twin_model):
    auto, refit = both(twin_model, fr.Auto(fingerprint=lambda data: [len(data) % 7]), 300, rng=1)
    assert auto.refitted.all()
    assert endpoint_error(auto, refit) < 0.001


@pytest.mark.parametrize("n_resamples", [1, 2, 30, 100])
def test_few_resamples(twin_model, n_resamples):
    auto, refit = both(twin_model, n_resamples=n_resamples, rng=1)
    np.testing.assert_allclose(auto.confint(), refit.confint(), atol=1e-4)
