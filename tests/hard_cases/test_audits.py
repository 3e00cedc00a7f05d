"""Data on which a search from the original optimum, or a prediction, goes wrong unless an audit catches it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import assert_replicates_are_lme4s, drawn, endpoint_error, every_family
from scipy import stats

import fingerprint_rs as fr
from fingerprint_rs.engine.run import Run
from fingerprint_rs.models.mixed.problem import MixedProblem

pytestmark = pytest.mark.filterwarnings("ignore:With only")
METHODS = pytest.mark.parametrize("method", ["refit", fr.Auto(always_learn=True)], ids=["refit", "auto"])


def large_and_small_clusters(seed, sizes, spreads, noise):
    """Simulated. The large clusters suggest a small variance, and the small ones a large variance."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(32), np.repeat(sizes, [8, 24]))
    return pd.DataFrame({"g": g, "y": noise(rng, g, np.repeat(spreads, [8, 24]))})


def linear(seed, spread):
    def noise(rng, g, spreads):
        return rng.normal(size=len(g)) + (rng.normal(size=32) * spreads)[g]

    return large_and_small_clusters(seed, [60, 1], [0.2, spread], noise)


def binary():
    def noise(rng, g, spreads):
        return rng.logistic((rng.normal(size=32) * spreads)[g]) > 0

    return large_and_small_clusters(22, [200, 4], [0.15, 4], noise)


def nearly_constant_clusters(flipped):
    rows = np.arange(200)
    return pd.DataFrame({"g": rows // 5, "y": (rows // 5 % 2 == 1) ^ np.isin(rows, flipped)})


def two_humps():
    rng = np.random.default_rng(78)
    return pd.DataFrame({"y": np.r_[rng.normal(0, 1, 56), rng.normal(7, 1, 60)]})


SCATTERED = stats.cauchy.rvs(size=9, random_state=11)
MODELS = {
    "lmer": lambda: fr.lmer("y ~ 1 + (1 | g)", linear(189, 1.6)),
    "glmer": lambda: fr.glmer("y ~ 1 + (1 | g)", binary()),
    "gev": lambda: fr.gev("y ~ 1", two_humps()),
    "mle": lambda: fr.mle(lambda t, x: stats.cauchy.logpdf(x, t[0], 1 / 3), SCATTERED, [0]),
}


@METHODS
@pytest.mark.parametrize("name", MODELS)
def test_every_models_audit_finds_better_optima(name, method, monkeypatch):
    model = MODELS[name]()
    audited = fr.bootstrap(model, 100, method=method, rng=1)
    monkeypatch.setattr(Run, "look_for_second_mode", lambda run: None)
    monkeypatch.setattr("fingerprint_rs.engine.run.with_multistart", lambda problem: None)
    plain = fr.bootstrap(model, 100, method="refit", rng=1)
    logliks = model._model.case_problem().logliks
    gains = np.subtract(*(logliks(drawn(plain, 100), each.replicates.to_numpy()) for each in (audited, plain)))
    assert "second mode" in audited.summary()
    assert audited.refitted.all()
    assert np.nanmax(gains) > 0.01
    assert np.nanmin(gains) > -1e-5


@pytest.mark.parametrize(("n_seen", "said"), [(2, "too few resamples"), (3, "best that several starts found")])
def test_a_generalised_model_is_searched_widely_only_for_more_than_stray_modes(n_seen, said, monkeypatch):
    model, refit, widely = fr.glmer("count ~ x + (1 | g)", every_family(), "poisson"), MixedProblem.refit, []
    seen = fr.bootstrap(model, method="refit", rng=1).counts()[-n_seen:]

    def seeing(problem, batch, starts):
        widely.extend([problem.search.multistart] * len(batch))
        return replace(refit(problem, batch, starts), second_mode=(batch[:, None] == seen).all(axis=2).any(axis=1))

    monkeypatch.setattr(MixedProblem, "refit", seeing)
    assert said in fr.bootstrap(model, method="refit", rng=1).summary()
    assert (sum(widely) >= 2000) == (n_seen == 3)


@pytest.mark.parametrize(
    ("flipped", "link"), [([1, 7, 13], "logit"), ([1, 7, 13], "probit"), ([4, 60, 61, 118], "logit")]
)
def test_nearly_constant_clusters_reach_lme4s_optimum_or_a_better_one(r, flipped, link):
    data = nearly_constant_clusters(flipped)
    model = fr.glmer("y ~ 1 + (1 | g)", data, link=link)
    boot, auto = (fr.bootstrap(model, 40, method=method, rng=1) for method in ("refit", fr.Auto(always_learn=True)))
    assert auto.status.equals(boot.status)
    has_both = data.groupby("g")["y"].nunique().to_numpy() == 2
    assert (boot.replicates["var_(Intercept)|g"] == np.inf).tolist() == (boot.counts() @ has_both == 0).tolist()
    call = "glmer(y ~ 1 + (1 | g), data, binomial(link), glmerControl(tolPwrss = 1e-12, calc.derivs = FALSE))"
    assert_replicates_are_lme4s(r, boot, call, data, "g", n=40, also=[auto], link=link)


@pytest.mark.parametrize(("seed", "spread"), [(189, 1.6), (130, 2)], ids=["by the audit", "by a shoulder"])
def test_a_linear_models_replicates_are_the_lowest_points_of_lme4s_deviance(r, seed, spread):
    boot = fr.bootstrap(fr.lmer("y ~ 1 + (1 | g)", data := linear(seed, spread)), 100, rng=1)
    code = """sapply(1:40, function(i) {
        deviance <- lmer(y ~ 1 + (1 | g), stack_clusters(data, "g", counts[i, ]), devFunOnly = TRUE)
        deviance(thetas[i]) - min(sapply(seq(0, 3, 0.01), deviance))})"""
    thetas = boot.replicates["var_(Intercept)|g"] ** 0.5 / boot.replicates["sigma"]
    assert r.array(code, data=data, counts=boot.counts(), thetas=thetas.to_numpy()).max() < 1e-6


def test_gev_replicates_are_no_worse_than_scipys_from_either_side():
    y, boot = two_humps()["y"].to_numpy(), fr.bootstrap(MODELS["gev"](), 100, rng=1)
    for counts, (location, scale, shape) in zip(boot.counts()[:25], boot.replicates.to_numpy(), strict=False):
        resample = np.repeat(y, counts)
        fits = [stats.genextreme.fit(resample, c, loc=3, scale=scale) for c, scale in [(0.6, 6), (-0.3, 3)]]
        best = min(stats.genextreme.nnlf(fit, resample) for fit in fits if fit[0] < 1)
        assert stats.genextreme.nnlf((-shape, location, scale), resample) < best + 1e-5


def test_a_resamples_own_valley_is_found():
    boot, grid = fr.bootstrap(MODELS["mle"](), 100, rng=1), np.linspace(-25, 6, 31001)
    best = grid[(boot.counts() @ stats.cauchy.logpdf(SCATTERED[:, None], grid, 1 / 3)).argmax(axis=1)]
    assert np.abs(best).max() > 5
    np.testing.assert_allclose(boot.replicates["theta0"], best, atol=2e-3)


def with_a_hidden_jump():
    """The optimum moves in the few resamples that have one row four times, which their mean does not show."""
    x = np.sort(np.random.default_rng(0).normal(size=81))
    return fr.mle(lambda t, d: -np.sum((d - t[0] - 0.3 * (np.sum(d == x[40]) >= 4)) ** 2) / 2, x, [0])


def test_a_prediction_far_outside_its_bound_ends_predicting():
    """With most seeds the first refits meet a jump, or none do. With some, only the audit does."""
    model, method = with_a_hidden_jump(), fr.Auto(fingerprint=lambda d: [d.mean()], always_learn=True)
    runs = (fr.bootstrap(model, 600, method=method, rng=seed) for seed in range(60))
    auto = next(run for run in runs if "the audit found a prediction far outside its error bound" in run.summary())
    assert endpoint_error(auto, fr.bootstrap(model, 600, method="refit", rng=auto.seed)) < 0.01
