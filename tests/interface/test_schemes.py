"""Each scheme draws what it says, against closed forms, bootMer and refits written out here."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import clustered, drawn, endpoint_error
from scipy import stats

import fingerprint_rs as fr
from fingerprint_rs.models.sample import Sample
from fingerprint_rs.models.statistic import StatisticModel
from fingerprint_rs.schemes.case import plan_bayesian

DATA = clustered(30).assign(z=lambda d: stats.gumbel_r.rvs(d.x, random_state=0), side=lambda d: d["g"] % 3)
FORMULA = "y ~ x + (x | g)"
pytestmark = pytest.mark.filterwarnings("ignore:With only")


def mean_model(x):
    return fr.mle(lambda t, x: -((x - t[0]) ** 2) / 2, x, [0.0])


def test_parametric_agrees_with_bootmer(r):
    data, formula = r.dataset("sleepstudy", "lme4"), "Reaction ~ Days + (Days | Subject)"
    code = """
        control <- lmerControl(calc.derivs = FALSE)
        fit <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy, control = control)
        bootMer(fit, function(fit) head(unlist(lmer_params(fit)), -1), 250, seed = 1, use.u = conditional)$t"""
    for scheme in ("parametric", "semiparametric"):
        ours = fr.bootstrap(fr.lmer(formula, data), 5000, scheme=scheme, rng=1).replicates
        theirs = r.array(code, conditional=scheme != "parametric")
        assert stats.ks_2samp(ours, theirs).pvalue.min() > 0.002


def test_residual_responses_have_the_fitted_covariance():
    model = fr.lmer(FORMULA, DATA.assign(w=1 + DATA.index % 3), weights="w")
    responses, rows = drawn(fr.bootstrap(model, 2, scheme="residual", rng=1), 40_000), DATA[DATA["g"] == 0]
    _, _, a, b, c, sigma = model.params
    z = np.column_stack([np.ones(len(rows)), rows["x"]])
    expected = z @ [[a, b], [b, c]] @ z.T + np.diag(sigma**2 / (1 + rows.index % 3))
    np.testing.assert_allclose(np.cov(responses[:, rows.index].T), expected, atol=0.06)
    np.testing.assert_allclose(responses.mean(axis=0), model.predict(random_effects=False), atol=0.05)


def test_gev_residuals_are_the_data_when_nothing_varies():
    responses = drawn(fr.bootstrap(fr.gev("z ~ 1", DATA), 5, scheme="residual", rng=1), 5)
    assert np.abs(responses[:, :, None] - DATA["z"].to_numpy()).min(axis=2).max() < 1e-10


@pytest.mark.parametrize("multipliers", ["rademacher", "mammen", "webb"])
def test_wild_gives_the_cluster_robust_standard_errors(multipliers):
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["g"], "use_correction": False}}
    fit = smf.ols("y ~ x", DATA).fit(**robust)
    boot = fr.bootstrap(fit, 3000, scheme=fr.Wild(multipliers), rng=1)
    np.testing.assert_allclose(boot.replicates.std(), fit.bse, rtol=0.04)
    assert boot.refitted.mean() < 0.2


@pytest.mark.parametrize("scheme", ["wild", "residual", "parametric"])
def test_a_replicate_is_the_fit_to_its_response(scheme):
    for fit, column in [(lambda d: fr.lmer(FORMULA, d), "y"), (lambda d: fr.gev("z ~ x + offset(x)", d), "z")]:
        if column == "y" or scheme != "wild":
            boot = fr.bootstrap(fit(DATA), 3, scheme=scheme, rng=1)
            expected = [fit(DATA.assign(**{column: y})).params for y in drawn(boot, 3)]
            np.testing.assert_allclose(boot.replicates, expected, atol=1e-4)


def test_bayesian_means_have_the_dirichlet_variance():
    x = DATA["y"].to_numpy()[:12]
    boot = fr.bootstrap(mean_model(x), 6000, scheme="bayesian", rng=1)
    assert boot.replicates.var().iloc[0] == pytest.approx(x.var() / 13, rel=0.05)
    weighted = fr.bootstrap(fr.statistic(np.average, x), 50, scheme="bayesian", rng=1)
    np.testing.assert_allclose(weighted.replicates.iloc[:, 0], boot.counts()[:50] @ x / 12)
    assert stats.kstest(boot.counts()[:, 0] / 12, stats.beta(1, 11).cdf).pvalue > 0.001


def test_notes_do_not_make_the_bayesian_scheme_take_factors_to_be_crossed():
    model = StatisticModel(np.average, Sample(np.arange(5.0), pd.RangeIndex(5)))
    model.case_note = "Each row was drawn whole."
    model.copies_note = "The fit has no finite optimum."
    assert plan_bayesian(model, 10, np.uint64(1)).draws.n_resamples == 10


def test_the_bayesian_scheme_refuses_to_draw_a_crossed_factor():
    model = fr.lmer("y ~ (1 | g) + (1 | I(x > 0))", DATA, clusters="g")
    with pytest.raises(ValueError, match="its factors are crossed"):
        fr.bootstrap(model, scheme="bayesian")


def test_strata_keep_their_sizes_and_enter_the_jackknife():
    for by in ("side", DATA["side"], np.arange(30) % 3):
        counts = fr.bootstrap(fr.lmer(FORMULA, DATA), 20, scheme=fr.Stratified(by), rng=1).counts()
        assert (counts.reshape(20, 10, 3).sum(axis=1) == 10).all()
    a, b = (np.exp(DATA["y"][DATA["side"] == side].to_numpy()[:n] / 3) for side, n in [(0, 15), (1, 40)])
    table = pd.DataFrame({"y": [*a, *b], "first": np.arange(55) < 15})
    difference = fr.statistic(lambda d: d["y"][d["first"]].mean() - d["y"][~d["first"]].mean(), table)
    boot = fr.bootstrap(difference, 300, scheme=fr.Stratified("first"), rng=1)
    given = type("Given", (), {"bootstrap_distribution": boot.replicates["statistic"].to_numpy()})
    expected = stats.bootstrap((a, b), lambda a, b: a.mean() - b.mean(), n_resamples=0, bootstrap_result=given)
    np.testing.assert_allclose(boot.confint(method="bca").iloc[0], expected.confidence_interval)


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: fr.lmer(FORMULA, d),
        lambda d: fr.lmer("y ~ x + (1 | g/half)", d),
        lambda d: fr.glmer("I(y > 1) ~ x + (1 | g)", d),
        lambda d: fr.gev("z ~ x", d, clusters="g"),
        lambda d: fr.mle(lambda t, d: -((d["y"] - t[0]) ** 2), d, [0], clusters="g"),
    ],
)
def test_two_stage_draws_rows_within_copies_of_clusters(fit):
    data, seen = DATA.assign(half=DATA.index % 2, row=DATA.index), []
    spy = fr.statistic(lambda d: seen.append(d) or d["y"].mean(), data, clusters="g")
    counts = fr.bootstrap(spy, 2, scheme="two-stage", rng=1).counts()
    for resample, own in zip(seen[-2:], counts, strict=True):
        origins = resample.assign(origin=data["g"][resample["row"]].to_numpy()).groupby("g")["origin"]
        assert (origins.nunique() == 1).all()
        assert origins.size().tolist() == data["g"].value_counts()[origins.first()].tolist()
        assert np.bincount(origins.first(), minlength=30).tolist() == own.tolist()
        assert resample.duplicated(["g", "row"]).any()
    boot = fr.bootstrap(fit(data), 2, scheme="two-stage", rng=1)
    np.testing.assert_allclose(boot.replicates, [fit(each).params for each in seen[-2:]], atol=1e-3)


@pytest.mark.parametrize("circular", [False, True])
def test_moving_blocks_arrive_in_order(circular):
    scheme = fr.MovingBlock(4, circular)
    boot = fr.bootstrap(fr.statistic(lambda x: x, np.arange(18.0)), 400, scheme=scheme, rng=1)
    series = boot.replicates.to_numpy()
    assert (np.delete(np.diff(series) % 18, [3, 7, 11, 15], axis=1) == 1).all()
    assert series[:, ::4].max() == (17 if circular else 14)
    means = fr.bootstrap(mean_model(np.arange(18.0)), 400, scheme=scheme, method="refit", rng=1)
    np.testing.assert_allclose(means.replicates.iloc[:, 0], series.mean(axis=1), atol=1e-5)
    np.testing.assert_array_equal(means.counts(), boot.counts())


def test_exhaustive_is_the_whole_distribution():
    x = np.array([1.0, 2.5, 4.0, 9.0, 9.5])
    boot, every = (
        fr.bootstrap(fr.statistic(np.mean, x), scheme="exhaustive"),
        np.mean([*itertools.product(x, repeat=5)], 1),
    )
    table = boot.to_frame(0.9).iloc[0]
    assert len(boot.replicates) == 126
    assert (table["bias"], table["std_error"], table["mc_lower"]) == pytest.approx((0, x.std() / 5**0.5, 0))
    np.testing.assert_allclose(table[["lower", "upper"]], np.quantile(every, [0.05, 0.95], method="inverted_cdf"))
    assert boot.probabilities.sum() == pytest.approx(1)


def test_a_users_simulation_has_its_closed_form_and_is_predicted():
    waits = np.random.default_rng(0).exponential(2, 200)
    model = fr.mle(lambda t, x: np.log(t[0]) - t[0] * x, waits, {"rate": 1}, bounds=[(0, None)])
    scheme = fr.Parametric(lambda p, x, rng: rng.exponential(1 / p["rate"], len(x)))
    auto, refit = (fr.bootstrap(model, 1000, scheme=scheme, method=method, rng=1) for method in ("auto", "refit"))
    assert stats.kstest(refit.replicates["rate"], stats.invgamma(200, scale=200 / waits.mean()).cdf).pvalue > 0.001
    assert endpoint_error(auto, refit) < 0.01
    assert auto.refitted.mean() < 0.2


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (lambda: fr.lmer(FORMULA, DATA), "moving-block"),
        (lambda: fr.lmer(FORMULA, DATA), "exhaustive"),
        (lambda: fr.lmer("y ~ (1 | g) + (1 | I(x > 0))", DATA), "wild"),
        (lambda: fr.lmer("y ~ (1 | g) + (1 | I(x > 0))", DATA), "two-stage"),
        (lambda: fr.glmer("I(y > 1) ~ (1 | g)", DATA), "residual"),
        (lambda: fr.gev("z ~ 1", DATA), "wild"),
        (lambda: fr.gev("z ~ 1", DATA), "two-stage"),
        (lambda: fr.statistic(np.median, DATA["y"]), "bayesian"),
        (lambda: fr.mle(lambda t, x: -np.sum((x - t[0]) ** 2), DATA["y"], [0]), "bayesian"),
        (lambda: mean_model(DATA["y"]), "parametric"),
    ],
)
def test_an_unsuited_scheme_is_refused_by_name(model, scheme):
    with pytest.raises(ValueError, match=f'scheme="{scheme}" does not suit this model, because'):
        fr.bootstrap(model(), scheme=scheme)


@pytest.mark.parametrize("scheme", ["case", "parametric", "residual", "semiparametric", "wild", "bayesian"])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + (1 | g/I(x > 0))"])
@pytest.mark.filterwarnings("ignore:The wild")
def test_every_method_runs_at_full_size(formula, scheme):
    model = fr.lmer(formula, DATA)
    results = [
        fr.bootstrap(model, scheme=scheme, method=m, rng=1) for m in ("auto", fr.Auto(always_learn=True), "refit")
    ]
    names = ["(Intercept)", "x"] if scheme == "wild" else slice(None)
    assert max(endpoint_error(each, results[-1], names) for each in results) < 0.01


def test_a_series_is_never_matched_in_the_wrong_order():
    shuffled = DATA.sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="another order"):
        fr.lmer(FORMULA, shuffled, weights=DATA["side"] + 1)
    model = fr.lmer(FORMULA, shuffled)
    by_label, by_column = (fr.Stratified(by) for by in (DATA.groupby("g")["side"].first(), "side"))
    np.testing.assert_array_equal(
        *(fr.bootstrap(model, 5, scheme=each, rng=1).counts() for each in (by_label, by_column))
    )
