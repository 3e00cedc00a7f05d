"""The calibrated interval, against the exact intervals that there are."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, counts_and_outcomes, endpoint_error, experiment
from scipy import stats

import fingerprint_rs as fr
from fingerprint_rs.kernels.counts import by_quantiles, draw_counts

VARIANCE, TAILS = "var_(Intercept)|g", np.array([0.025, 0.975])
pytestmark = pytest.mark.filterwarnings("ignore:With only")


def icc(p):
    return {"icc": p[VARIANCE] / (p[VARIANCE] + p["sigma"] ** 2)}


def balanced(n=8, size=6, sd=1.0, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(n * size) // size
    return pd.DataFrame({"g": g, "treated": g % 2, "y": rng.normal(rng.normal(0, sd, n)[g])})


def assert_within_mc_error(table, name, expected):
    ends, errors = table.loc[name, ["lower", "upper"]], table.loc[name, ["mc_lower", "mc_upper"]].to_numpy()
    assert (np.abs(ends - np.array(expected)) < 3.5 * errors).all(), (ends, expected)
    assert errors.max() < 0.04 * np.ptp(expected)


@pytest.mark.parametrize("reml", [True, False])
def test_a_balanced_design_gets_the_t_the_chi_squared_and_the_f_interval(reml):
    data = balanced()
    boot = fr.bootstrap(fr.lmer("y ~ treated + (1 | g)", data, reml), 4000, scheme="parametric", derived=icc, rng=1)
    table, means = boot.to_frame(method="calibrated"), data.groupby("g")["y"].mean()
    within, between = data.groupby("g")["y"].var().mean(), 6 * means.groupby(means.index % 2).var().mean()
    assert_within_mc_error(table, "treated", stats.ttest_ind(means[1::2], means[::2]).confidence_interval())
    assert_within_mc_error(table, "sigma", np.sqrt(40 * within / stats.chi2.isf(TAILS, 40)))
    ratios = between / within / stats.f.isf(TAILS, 6, 40)
    assert_within_mc_error(table, "icc", (ratios - 1) / (ratios + 5))
    assert np.ptp(boot.confint(method="percentile").loc["treated"]) < 0.87 * np.ptp(
        table.loc["treated", ["lower", "upper"]]
    )


def test_a_users_simulator_gives_the_exact_interval_of_a_rate():
    waits = np.random.default_rng(0).exponential(2, 8)
    model = fr.statistic(lambda x: {"rate": 1 / x.mean()}, waits)
    scheme = fr.Parametric(lambda p, data, rng: rng.standard_exponential(8) / p["rate"])
    table = fr.bootstrap(model, 1000, scheme=scheme, rng=1).to_frame(method="calibrated")
    assert_within_mc_error(table, "rate", stats.gamma.ppf(TAILS, 8) / waits.sum())


@pytest.mark.parametrize(
    "simulate",
    [
        lambda p, data, rng: rng.normal(0, 1, 20),
        lambda p, data, rng: rng.normal(p.iloc[0], 1, 20 * (1 + hash(p.iloc[0]) % 50))[-20:],
    ],
    ids=["ignores the parameters", "spends other numbers after any change"],
)
def test_a_simulator_that_cannot_be_inverted_is_said_to_be(simulate):
    model = fr.statistic(np.mean, np.random.default_rng(0).normal(size=20))
    boot = fr.bootstrap(model, 200, scheme=fr.Parametric(simulate), rng=1)
    with pytest.warns(UserWarning, match="could not use the model's own simulations"):
        assert np.ptp(boot.confint(method="calibrated").to_numpy()) > 2 * boot.replicates.std().item()
    assert "may be too narrow" in boot.summary()


def test_the_case_interval_of_a_skewed_mean_is_the_bootstrap_t():
    x, rng = np.random.default_rng(3).exponential(size=40), np.random.default_rng(0)
    drawn = rng.choice(x, (100_000, 40))
    expected = x.mean() - stats.sem(x) * np.quantile((drawn.mean(axis=1) - x.mean()) / stats.sem(drawn, 1), TAILS[::-1])
    boot = fr.bootstrap(fr.statistic(np.mean, x), 8000, rng=1)
    assert np.abs(boot.confint(method="calibrated").iloc[0] - expected).max() < 0.15 * stats.sem(x)
    assert np.abs(boot.confint(method="percentile").iloc[0] - expected).max() > 0.3 * stats.sem(x)


@pytest.mark.parametrize("scheme", ["case", "parametric"])
def test_a_variance_at_zero_gets_an_interval_from_zero(scheme):
    data = balanced(12, sd=0)
    data["y"] -= 0.7 * data.groupby("g")["y"].transform("mean")
    model = fr.lmer("y ~ 1 + (1 | g)", data)
    assert model.params[VARIANCE] == 0
    boot = fr.bootstrap(model, 300, scheme=scheme, derived=icc, rng=1)
    ends = boot.confint(method="calibrated")
    assert (ends.loc[[VARIANCE, "icc"], "lower"] == 0).all()
    assert 0.1 < ends.loc["icc", "upper"] < 0.5
    assert boot.confint(method="calibrated", alternative="less").loc["icc", "upper"] < ends.loc["icc", "upper"]


@pytest.mark.parametrize(
    "fit",
    [
        lambda: fr.lmer("y ~ x + (x | g)", clustered(10, sd=(1, 0.05))),
        lambda: fr.lmer("y ~ a + (a | subject) + (1 | item)", experiment(12, 8)),
        lambda: fr.glmer("yes ~ x + (1 | g)", counts_and_outcomes(12), "binomial"),
        lambda: fr.glmer("count ~ x + offset(log(exposure)) + (1 | g)", counts_and_outcomes(12), "poisson"),
    ],
    ids=["slopes", "crossed", "binary", "counts"],
)
def test_it_keeps_to_the_bounds_and_reaches_further_than_percentiles(fit):
    boot = fr.bootstrap(fit(), 200, scheme="parametric", rng=1)
    ends, plain = (boot.confint(method=method, scale="sd") for method in ("calibrated", "percentile"))
    spreads = ends.index.str.startswith("sd_")
    assert (ends[spreads] >= 0).all(axis=None)
    assert (ends.filter(like="cor_", axis=0).abs() <= 1).all(axis=None)
    assert (ends["upper"] / plain["upper"])[spreads].between(1, 2.5).all()
    assert "could not" not in boot.summary()


def test_it_is_verified_and_does_not_depend_on_the_workers(twin_model):
    boot = fr.bootstrap(twin_model, 5000, method=fr.Auto(always_learn=True), rng=1, n_jobs=1)
    exact = fr.bootstrap(twin_model, 5000, method="refit", rng=1, n_jobs=2)
    assert endpoint_error(boot, exact, method="calibrated") < 0.01
    assert boot.refitted.mean() < 0.5


@pytest.mark.parametrize("scheme", ["case", "parametric"])
def test_a_saved_result_gives_it_at_any_level_and_for_any_curve(scheme, tmp_path):
    model = fr.lmer("y ~ treated + (1 | g)", balanced(20))
    boot = fr.bootstrap(model, 300, scheme=scheme, derived=icc, rng=1)
    boot.save(tmp_path / "boot.npz")
    loaded, curve = fr.load(tmp_path / "boot.npz"), model.curve({"treated": [0, 1]})
    assert str(loaded) == str(boot)
    for request in ({}, {"level": 0.8, "scale": "sd", "alternative": "less"}):
        pd.testing.assert_frame_equal(loaded.to_frame(**request), boot.to_frame(**request))
    pd.testing.assert_frame_equal(loaded.band(curve), boot.band(curve))
    fr.bootstrap(model, 50, scheme=scheme, interval="percentile").save(tmp_path / "plain.npz")
    assert fr.load(tmp_path / "plain.npz").interval == "percentile"
    with pytest.raises(ValueError, match="calibrated interval was not asked for before it was saved"):
        fr.load(tmp_path / "plain.npz").confint(method="calibrated")


@pytest.mark.parametrize("scheme", ["residual", "exhaustive"])
def test_other_schemes_are_refused(scheme):
    with pytest.raises(ValueError, match="for the case and parametric schemes"):
        fr.bootstrap(fr.lmer("y ~ 1 + (1 | g)", balanced(4)), 50, scheme=scheme).confint(method="calibrated")


def test_a_bound_that_only_the_simulator_knows_is_kept():
    def simulate(p, data, rng):
        return rng.multivariate_normal([0, 0], [[1, p.iloc[0]], [p.iloc[0], 1]], 8)

    pairs = simulate(pd.Series([0.9]), None, np.random.default_rng(2))
    model = fr.statistic(lambda each: np.corrcoef(each.T)[0, 1], pairs)
    ends = fr.bootstrap(model, 200, scheme=fr.Parametric(simulate), rng=1).confint(method="calibrated").iloc[0]
    assert np.allclose(np.arctanh(ends), np.arctanh(model.params.item()) + stats.norm.ppf(TAILS) / 5**0.5, atol=0.25)


def test_few_clusters_get_the_models_interval_too_or_a_warning():
    model = fr.lmer("y ~ treated + (1 | g)", balanced(12))
    ends = [
        fr.bootstrap(model, 200, scheme=each, rng=1).confint(method="calibrated")
        for each in (fr.Stratified("treated"), "parametric")
    ]
    assert ((ends[0] - ends[1]) * [-1, 1] >= 0).all(axis=None)
    boot = fr.bootstrap(fr.lmer("y ~ a + (1 | subject) + (1 | item)", experiment(12, 6), clusters="subject"), 20, rng=1)
    with pytest.warns(UserWarning, match="hold fixed. With few clusters or rows it may be too narrow"):
        boot.confint(method="calibrated")


@pytest.mark.parametrize("trials", [2, 30, 790, 810, 1100, 1500, 1700, 10**6, None])
def test_counts_are_their_quantiles_at_any_size(trials):
    uniforms, means = np.meshgrid(np.linspace(0.001, 0.999, 99), [1e-4, 0.1, 0.4, 0.5, 0.55, 0.999])
    law = stats.binom(trials, means) if trials else stats.poisson(means := 2000 * means)
    with by_quantiles():
        errors = draw_counts(uniforms, means, np.full(99, trials) if trials else None) - law.ppf(uniforms)
    assert np.abs(errors).max() <= 1
    assert np.mean(errors != 0) < 0.02
