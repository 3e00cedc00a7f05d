"""Families and schemes from outside the package, against SciPy, statsmodels and our own special kernels."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import clustered, counts_and_outcomes, drawn, endpoint_error, from_the_manual, replicate_error
from scipy import optimize, special, stats

import fingerprint_rs as fr
from fingerprint_rs.extend import regression
from fingerprint_rs.families.base import Family
from fingerprint_rs.schemes.custom import Scheme

NegativeBinomial, SOURCE = from_the_manual("NegativeBinomial")
DATA = counts_and_outcomes(60)
DATA["over"] = stats.nbinom.rvs(2, 2 / (2 + np.exp(1 + DATA.groupby("g")["y"].transform("mean") / 3)), random_state=0)


class Normal(Family):
    name, parameters = "normal", ("mean", "log_sigma")

    def loglik(self, y, mean, log_sigma):
        return -log_sigma - ((y - mean) / np.exp(log_sigma)) ** 2 / 2 - np.log(2 * np.pi) / 2

    def start(self, y):
        return y.mean(), np.log(y.std())


class Student(Normal):
    """Not log-concave, and with attributes whose names the built-in families use."""

    lower, link, prefix = 0.0, np.log, 3

    def loglik(self, y, mean, log_sigma):
        return np.log(3 / 8) - log_sigma - 2.5 * np.log1p(((y - mean) / np.exp(log_sigma)) ** 2 / 4)


def test_the_manuals_family_is_short():
    assert len(SOURCE.splitlines()) < 40


def test_rows_are_statsmodels_negative_binomial():
    model = regression("over ~ x + offset(log(n))", DATA, NegativeBinomial())
    theirs = smf.negativebinomial("over ~ x", DATA, offset=np.log(DATA["n"])).fit(gtol=1e-9, disp=0, maxiter=200)
    assert list(model.params.index) == ["(Intercept)", "x", "size"]
    np.testing.assert_allclose(model.params, theirs.params ** [1, 1, -1], rtol=1e-6)
    np.testing.assert_allclose(model.std_errors[:2], theirs.bse[:2], rtol=1e-5)
    assert model.loglik == pytest.approx(theirs.llf)
    np.testing.assert_allclose(model.curve(DATA.head()).estimate, theirs.predict()[:5], rtol=1e-6)


def test_the_built_in_families_on_rows_are_glms():
    model = regression("cbind(share * n, n - share * n) ~ x", DATA, "binomial")
    theirs = sm.GLM(
        np.c_[DATA.share, 1 - DATA.share] * DATA[["n"]].values, np.c_[DATA.x**0, DATA.x], sm.families.Binomial()
    )
    np.testing.assert_allclose([*model.params, model.loglik], [*theirs.fit().params, theirs.fit().llf], rtol=1e-7)
    model = regression("count ~ x", DATA, "poisson", weights="n")
    theirs = smf.glm("count ~ x", DATA, family=sm.families.Poisson(), freq_weights=DATA["n"]).fit()
    np.testing.assert_allclose([*model.params, model.loglik], [*theirs.params, theirs.llf], rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
@pytest.mark.parametrize("scheme", ["case", "bayesian"])
def test_laplace_is_exact_for_a_normal_family(unit, scheme):
    data = clustered(40).assign(y=lambda d: (d["y"] + 100) * unit)
    ours, linear = fr.glmer("y ~ x + (x | g)", data, Normal()), fr.lmer("y ~ x + (x | g)", data, reml=False)
    assert list(ours.params.index) == list(linear.params.index)
    assert ours.loglik == pytest.approx(linear.loglik, abs=1e-5)
    boots = [fr.bootstrap(model, 40, scheme=scheme, rng=1) for model in (ours, linear)]
    assert replicate_error(*(boot.replicates for boot in boots)) < 0.005
    np.testing.assert_allclose(*(boot.confint(method="percentile", scale="sd") for boot in boots), rtol=2e-3)


@pytest.mark.parametrize("family", [NegativeBinomial(), Student()], ids=["counts", "heavy tails"])
def test_quadrature_maximises_the_integral(family):
    counts = isinstance(family, NegativeBinomial)
    data = DATA.assign(v=DATA["over" if counts else "y"]).query("g < 25")
    effects = np.linspace(-7, 7, 281)[:, None]

    def integral(p):
        eta = p[0] + p[1] * data["x"].to_numpy() + np.sqrt(p[2]) * effects
        rows = (
            stats.nbinom.logpmf(data.v, p[3], p[3] / (p[3] + np.exp(eta)))
            if counts
            else stats.t.logpdf(data.v, 4, eta, p[3])
        )
        by_cluster = pd.DataFrame(rows.T).groupby(data["g"].to_numpy()).sum().to_numpy().T
        return special.logsumexp(by_cluster + stats.norm.logpdf(effects), axis=0, b=0.05).sum()

    model = fr.glmer("v ~ x + (1 | g)", data, family, n_agq=25)
    assert model.loglik == pytest.approx(integral(model.params.to_numpy()), abs=1e-4)
    assert np.abs(optimize.approx_fprime(model.params.to_numpy(), integral, 1e-6)).max() < 0.01


def test_what_follows_from_mean_and_simulate():
    model = fr.glmer("over ~ x + (1 | g)", DATA, NegativeBinomial())
    a, b, variance, size = model.params
    np.testing.assert_allclose(model.curve({"x": [0, 2]}).estimate, np.exp([a, a + 2 * b]))
    np.testing.assert_allclose(model.predict(random_effects=False), np.exp(a + b * DATA["x"]))
    boot = fr.bootstrap(model, 100, scheme="parametric", rng=1)
    assert drawn(boot, 100).mean() == pytest.approx(np.exp(a + b * DATA["x"] + variance / 2).mean(), rel=0.03)
    assert boot.replicates["size"].median() == pytest.approx(size, rel=0.08)
    assert fr.likelihood_ratio_test(model, "over ~ x", 19, rng=1).pvalue == 0.05
    with pytest.raises(ValueError, match="no method simulate"):
        fr.bootstrap(regression("y ~ x", DATA, Normal()), scheme="parametric")
    with pytest.raises(ValueError, match="no method mean"):
        fr.glmer("y ~ x + (1 | g)", DATA, Normal()).predict()


def test_an_optimum_at_infinity_is_kept_in_a_resample_and_refused_in_the_data():
    data = DATA.head(80).assign(rare=lambda d: d.index < 3, over=lambda d: np.r_[4, 0, 0, d["over"][3:]])
    boot = fr.bootstrap(regression("over ~ rare", data, NegativeBinomial()), 200, rng=1)
    first, others = boot.counts()[:, 0] > 0, boot.counts()[:, 1:3].any(axis=1)
    assert (boot.replicates["rareTRUE"] == -np.inf).tolist() == list(~first & others)
    assert boot.replicates["rareTRUE"].isna().tolist() == list(~first & ~others)
    for fit in (regression, lambda formula, *args: fr.glmer(formula + " + (1 | g)", *args)):
        with pytest.raises(ValueError, match="no finite maximum"):
            fit("n ~ 1", DATA.assign(n=3 + DATA.index % 2), NegativeBinomial())


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("mean", [2, 300])
def test_a_negative_binomial_that_is_poisson_never_passes_for_an_estimate(mixed, mean):
    """The slope in 1 / size at the Poisson limit tells which resamples have a finite size."""
    rng, g = np.random.default_rng(6), np.repeat(np.arange(40), 8)
    size = 9 * mean
    data = pd.DataFrame({"g": g, "y": rng.negative_binomial(size, size / (size + mean * np.exp(mixed * (g % 2))))})
    model = (
        fr.glmer("y ~ (1 | g)", data, NegativeBinomial()) if mixed else regression("y ~ 1", data, NegativeBinomial())
    )
    boot = fr.bootstrap(model, 200, rng=1)
    assert boot.replicates.notna().all(axis=None)
    infinite = boot.replicates["size"] == np.inf
    assert boot.replicates["size"][~infinite].max() < 5000 * mean
    if mixed:
        within = data.groupby("g")["y"].agg(["var", "mean"])
        excess = boot.counts() @ (within["var"] - within["mean"]) / (boot.counts() @ within["mean"])
        assert infinite[excess < -0.04].all()
        assert not infinite[excess > 0.04].any()
    else:
        y, counts = data["y"].to_numpy(), boot.counts()
        excess = (counts @ y**2 / len(y) - (counts @ y / len(y)) ** 2) / (counts @ y / len(y)) - 1
        assert infinite[excess <= 0].all()
        assert not infinite[excess > 0.002].any()


def test_a_family_goes_to_other_processes_and_into_pickles():
    model = regression("y ~ x", DATA, Normal())
    here = fr.bootstrap(model, 20, scheme="moving-block", rng=1)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = fr.bootstrap(pickle.loads(pickle.dumps(model)), 20, scheme="moving-block", rng=1, executor=pool)
    assert there.replicates.equals(here.replicates)
    assert pickle.loads(pickle.dumps(here)).confint(0.8).equals(here.confint(0.8))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"loglik": lambda self, y, m, s: stats.norm.logpdf(y, m, np.exp(s))}, "cannot be compiled.*gammaln"),
        ({"loglik": lambda self, y, m, s: -abs(y - m) - s}, "it uses absolute"),
        ({"loglik": lambda self, y, m, s: m if y > 0 else s}, "if statement"),
        ({"loglik": lambda self, y, m: -((y - m) ** 2)}, "takes y and each parameter"),
        ({"loglik": lambda self, y, m, s: -((y - m) ** 2)}, "no maximum in log_sigma"),
        (
            {"loglik": lambda self, y, m, s: np.log(y) - (y - m) ** 2 - s**2},
            "finite loglik at the normal family's start, but row",
        ),
        ({"start": lambda self, y: 0.0}, "a finite number for each"),
        ({"parameters": "mean"}, "a tuple"),
        ({"accepts": lambda self, y: y > 0}, r"range of its family, but row \d+ has -"),
    ],
)
def test_mistakes_in_a_family(members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        regression("y ~ x", DATA, type("Mistaken", (Normal,), members)())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: regression("y ~ x", DATA, Normal), "an instance of"),
        (lambda: regression("y ~ x", DATA, Normal(), formulas={"sigma": "~ x"}), "Did you mean 'log_sigma'"),
        (lambda: fr.glmer("y ~ (1 | g)", DATA, Normal(), link="log"), "its own link"),
        (lambda: fr.glmer("y ~ (1 | g)", DATA, "gev"), "no random effects"),
        (
            lambda: fr.likelihood_ratio_test(regression("y ~ x", DATA, Normal()), regression("y ~ 1", DATA, Student())),
            "family",
        ),
    ],
)
def test_mistakes_in_using_one(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_manuals_scheme_gives_the_fits_to_its_counts(tmp_path):
    scheme, model = from_the_manual("PoissonWeights")[0](), fr.lmer("y ~ x + (1 | g)", clustered(150))
    auto, refit = (
        fr.bootstrap(model, 600, scheme=scheme, method=m, rng=1) for m in (fr.Auto(always_learn=True), "refit")
    )
    assert [auto.counts().mean(), auto.counts().var()] == pytest.approx([1, 1], abs=0.03)
    assert (
        replicate_error(refit.replicates, fr.bootstrap(model, counts=auto.counts(), method="refit").replicates) < 1e-3
    )
    assert auto.refitted.mean() < 0.5
    assert max(endpoint_error(auto, refit), endpoint_error(auto, refit, method="bca")) < 0.01
    auto.save(tmp_path / "saved")
    assert np.array_equal(fr.load(tmp_path / "saved").counts(), auto.counts())
    for n in (50, 80):
        resumed = fr.bootstrap(model, n, scheme=scheme, method="refit", rng=1, checkpoint=tmp_path / "run")
    assert replicate_error(resumed.replicates, refit.replicates.head(80)) < 1e-3


def scheme_of(weights, name="mine"):
    return type("Mine", (Scheme,), {"name": name, "weights": lambda self, units, rng: weights(len(units), rng)})()


def test_weights_that_are_only_sometimes_whole_are_kept():
    model = fr.statistic(lambda x, weights=None: np.average(x, weights=weights), DATA["y"].to_numpy())
    boot = fr.bootstrap(
        model, 30, scheme=scheme_of(lambda n, rng: rng.integers(1, 4, n) / rng.choice([1, 1, 1, 2])), rng=1
    )
    np.testing.assert_allclose(boot.replicates["statistic"], boot.counts() @ DATA["y"] / boot.counts().sum(axis=1))


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (scheme_of(lambda n, rng: np.ones(n - 1)), "finite weights"),
        (scheme_of(lambda n, rng: rng.normal(size=n)), "none below 0"),
        (scheme_of(lambda n, rng: rng.random(n)), "whole numbers"),
        (scheme_of(lambda n, rng: np.random.default_rng().poisson(1, n)), "from rng"),
        (scheme_of(lambda n, rng: np.ones(n), "case"), "a name of its own"),
    ],
)
def test_mistakes_in_a_scheme(scheme, message):
    with pytest.raises(ValueError, match=message):
        fr.bootstrap(fr.statistic(np.mean, DATA["y"]), 5, scheme=scheme)
