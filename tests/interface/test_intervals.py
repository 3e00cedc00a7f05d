"""Intervals and bands, against SciPy and boot on identical replicates, and against loops written out here."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, endpoint_error
from scipy import stats

import fingerprint_rs as fr
from fingerprint_rs.inference.bands import _correlation_root

SKEWED = np.random.default_rng(0).gamma(1.5, size=40)
LEARN = fr.Auto(always_learn=True)


def normal_mean(data):
    return fr.mle(lambda t, x: -t[1] - ((x - t[0]) * np.exp(-t[1])) ** 2 / 2, data, {"mean": 1, "log_sd": 0})


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
@pytest.mark.parametrize("function", [np.var, np.median])
@pytest.mark.filterwarnings("ignore:Many replicates")
def test_scipy_gives_the_same_on_the_same_replicates(function, method, alternative):
    boot = fr.bootstrap(fr.statistic(function, SKEWED), 999, rng=1)
    given = SimpleNamespace(bootstrap_distribution=boot.replicates["statistic"].to_numpy())
    options = {"confidence_level": 0.9, "method": method, "alternative": alternative}
    expected = stats.bootstrap((SKEWED,), function, n_resamples=0, bootstrap_result=given, **options)
    np.testing.assert_allclose(boot.confint(0.9, method, alternative=alternative).iloc[0], expected.confidence_interval)


def test_boot_ci_gives_the_same_but_for_its_quantile_rule(r):
    boot = fr.bootstrap(normal_mean(SKEWED), 1999, method="refit", rng=1)
    code = """
        moments <- function(x, i) c(mean(x[i]), mean((x[i] - mean(x[i]))^2) / length(x))
        b <- boot::boot(x, moments, R = nrow(counts))
        b$t <- t(apply(counts, 1, function(n) moments(x, rep(seq_along(x), n))))
        found <- boot::boot.ci(b, L = boot::empinf(b, type = "jack"))
        lapply(found[c("normal", "basic", "student", "percent", "bca")], tail, n = c(1, 2))"""
    expected = r(code, x=SKEWED, counts=boot.counts())
    for method, ends in zip(["normal", "basic", "studentized", "percentile", "bca"], expected.values(), strict=True):
        tolerance = 1e-4 if method == "normal" else 0.04
        np.testing.assert_allclose(boot.confint(method=method).loc["mean"], ends[0], atol=tolerance * SKEWED.std() / 6)


def test_bc_is_efrons_formula():
    boot = fr.bootstrap(fr.statistic(np.var, SKEWED), 500, rng=1)
    values = boot.replicates["statistic"]
    shares = stats.norm.cdf(2 * stats.norm.ppf((values < SKEWED.var()).mean()) + stats.norm.ppf([0.025, 0.975]))
    np.testing.assert_allclose(boot.confint(method="bc").iloc[0], values.quantile(shares))


@pytest.mark.parametrize("method", ["bca", "studentized"])
def test_monte_carlo_errors_are_the_spread_over_seeds(method):
    model = fr.lmer("y ~ x + (1 | g)", clustered(40))
    options = {"n_inner": 10} if method == "studentized" else {}
    tables = [fr.bootstrap(model, 300, rng=seed).to_frame(0.9, method, **options) for seed in range(25)]
    ends, errors = (
        np.array([table[pair] for table in tables]) for pair in (["lower", "upper"], ["mc_lower", "mc_upper"])
    )
    assert 0.75 < np.mean(errors.mean(axis=0) / ends.std(axis=0)) < 1.3


def test_a_nested_bootstrap_of_a_mean_finds_its_standard_error():
    nested = fr.bootstrap(fr.statistic(np.mean, SKEWED), 200, rng=1).to_frame(0.8, "studentized", n_inner=300)
    exact = fr.bootstrap(normal_mean(SKEWED), 200, rng=1).confint(0.8, "studentized").loc["mean"]
    np.testing.assert_allclose(nested[["lower", "upper"]].iloc[0], exact, atol=0.15 * nested["std_error"].iloc[0])


def test_studentized_fixed_effects_use_each_fits_own_standard_errors():
    data = clustered(25)
    model = fr.lmer("y ~ x + (1 | g)", data)
    boot = fr.bootstrap(model, 40, rng=1, derived=lambda p: {"twice": 2 * p["x"]})
    pieces = [rows for _, rows in data.groupby("g")]
    copies = ([pieces[unit].assign(g=copy) for copy, unit in enumerate(np.repeat(range(25), n))] for n in boot.counts())
    fits = [fr.lmer("y ~ x + (1 | g)", pd.concat(each)) for each in copies]
    pivots = [(fit.params["x"] - model.params["x"]) / fit.std_errors["x"] for fit in fits]
    expected = model.params["x"] - model.std_errors["x"] * np.quantile(pivots, [0.975, 0.025])
    found = boot.confint(method="studentized")
    np.testing.assert_allclose(found.loc[["x", "twice"]], [expected, 2 * expected], rtol=1e-5)
    assert found.notna().all(axis=None)


MODELS = {
    "lmer": lambda: fr.lmer("y ~ x + (x | g)", clustered(1200, 4)),
    "gev": lambda: fr.gev("wind ~ day", fr.datasets.simulated_wind().head(1200)),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_interval_is_verified(name):
    auto, refit = (fr.bootstrap(MODELS[name](), 600, method=method, rng=1) for method in (LEARN, "refit"))
    for options in [{"method": "bc"}, {"method": "bca", "scale": "sd"}, {"method": "studentized", "n_inner": 25}]:
        assert endpoint_error(auto, refit, **options) < 0.01
    assert name == "lmer" or endpoint_error(auto, refit, method="studentized") < 0.01
    assert auto.refitted.mean() < 0.6
    assert auto.n_evaluations < refit.n_evaluations / 2


def test_bca_names_what_defeats_it():
    constant = fr.bootstrap(fr.statistic(np.mean, np.ones(20)), 50, rng=1)
    assert constant.confint(method="bca").iloc[0].tolist() == [1, 1]
    with pytest.warns(UserWarning, match="equal the estimate"):
        assert (
            fr.bootstrap(fr.statistic(np.median, np.arange(21) // 7), 200, rng=1)
            .confint(method="bca")
            .notna()
            .all(axis=None)
        )
    with pytest.warns(UserWarning, match="one side of the estimate"):
        distinct = fr.bootstrap(fr.statistic(lambda x: len(set(x)), SKEWED), 50, rng=1).confint(method="bca")
    assert distinct.isna().all(axis=None)


def test_bca_with_many_rows_takes_influence_values():
    rows = np.random.default_rng(0).exponential(size=30_000) ** 2
    calls = []
    boot = fr.bootstrap(fr.mle(lambda t, x: calls.append(1) or -((x - t[0]) ** 2), rows, [0.0]), 300, rng=1)
    calls.clear()
    found = boot._replicates.acceleration("variance")[0]
    assert found == pytest.approx(stats.skew(rows) / 6 / len(rows) ** 0.5, rel=1e-3)
    assert len(calls) < 2000
    grouped = fr.bootstrap(fr.statistic(np.mean, rows[:6000]), 50, rng=1)._replicates.acceleration("variance")[0]
    assert grouped == pytest.approx(stats.skew(rows[:6000]) / 6 / 6000**0.5, abs=1e-3)


def test_bands_hold_their_share_of_the_replicates():
    model = MODELS["gev"]()
    curve = model.return_levels([2, 10, 100, 1000], {"day": [0, 1000]})
    auto, refit = (fr.bootstrap(model, 1000, method=each, interval="percentile", rng=1) for each in (LEARN, "refit"))
    values = curve(refit.replicates)
    for simultaneous in (True, False):
        band = auto.band(curve, 0.9, simultaneous=simultaneous)
        inside = (values >= band["lower"]) & (values <= band["upper"])
        np.testing.assert_allclose(inside.all(axis=1).mean() if simultaneous else inside.mean(), 0.9, atol=0.003)
        exact = refit.band(curve, 0.9, simultaneous=simultaneous)
        assert ((band - exact)[["lower", "upper"]].abs().max(axis=1) < 0.01 * values.std()).all()
    assert band.columns.tolist() == ["day", "period", "estimate", "lower", "upper"]


def test_a_fitted_curve_is_the_models_prediction():
    model, at = fr.glmer("I(y > 1) ~ poly(x, 2) + (1 | g)", clustered(40)), pd.DataFrame({"x": [-1, 0, 1.5]})
    band = fr.bootstrap(model, 100, rng=1).band(model.curve(at))
    np.testing.assert_allclose(band["estimate"], model.predict(at, random_effects=False))
    assert ((band["lower"] < band["estimate"]) & (band["estimate"] < band["upper"])).all()


def test_a_bands_correlations_keep_an_axis_in_which_the_first_point_has_no_part():
    deviations = np.array([[1.0, 0, 0], [0, 1, 1], [0, 1, 0]])
    root = _correlation_root(deviations)
    unit_columns = deviations / np.linalg.norm(deviations, axis=0)
    np.testing.assert_allclose(root.T @ root, unit_columns.T @ unit_columns, atol=1e-12)
