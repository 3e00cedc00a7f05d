"""Generalised mixed models against lme4, numerical integration and linear programming."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_replicates_are_lme4s, counts_and_outcomes, endpoint_error, lme4_fit, replicate_error
from scipy import integrate, optimize, stats

import fingerprint_rs as fr
from fingerprint_rs.kernels.counts import draw_counts

CALL = "glmer(as.formula(formula), data, get(family)(link), tight_glmer, nAGQ = n_agq, weights = w)"
USE = "use ~ I(age/10) + I((age/10)^2) + urban + livch + "  # On raw ages, lme4 takes a minute to converge.


MODELS = [
    ("cbpp", "lme4", "cbind(incidence, size - incidence) ~ period + (1 | herd)", "binomial", "logit", 1, None),
    ("cbpp", "lme4", "cbind(incidence, size - incidence) ~ period + (1 | herd)", "binomial", "probit", 7, None),
    ("Contraception", "mlmRev", USE + "(1 | district)", "binomial", "logit", 1, None),
    (None, None, "yes ~ x + (x | g)", "binomial", "probit", 1, None),
    (None, None, "yes ~ x + (1 | g)", "binomial", "logit", 9, None),
    (None, None, "share ~ x + (x || g)", "binomial", "logit", 1, "n"),
    (None, None, "count ~ x + offset(log(exposure)) + (x | g)", "poisson", "log", 1, None),
    (None, None, "count ~ x + (1 | g)", "poisson", "log", 5, "n"),
]


@pytest.mark.parametrize(("name", "package", "formula", "family", "link", "n_agq", "weights"), MODELS)
def test_fits_and_replicates_are_those_of_lme4(r, name, package, formula, family, link, n_agq, weights):
    data = r.dataset(name, package) if name else counts_and_outcomes()
    data["w"] = data[weights] if weights else 1
    model = fr.glmer(formula, data, family, link=link, n_agq=n_agq, weights=weights)
    values = {"formula": formula, "family": family, "link": link, "n_agq": n_agq}
    expected = lme4_fit(r, CALL, data, **values)
    # With quadrature, lme4 leaves out the saturated model's log-likelihood.
    criterion = -2 * model.loglik - (model._model.problem.constant if n_agq > 1 else 0)
    assert criterion == pytest.approx(expected.pop("criterion"), abs=1e-4)
    assert model.params.index.tolist() == expected.index.tolist()
    boot = fr.bootstrap(model, 100, method="refit", rng=1)
    assert ((model.params - expected).abs() < 0.002 * boot.replicates.std()).all()
    group = formula.split()[-1][:-1]
    assert_replicates_are_lme4s(r, boot, CALL, data, group, **values)


def test_parametric_replicates_and_what_follows_from_a_fit(r):
    data, formula = counts_and_outcomes(), "count ~ x + offset(log(exposure)) + (x | g)"
    model = fr.glmer(formula, data, "poisson")
    call = "glmer(as.formula(formula), data, poisson, glmerControl(tolPwrss = 1e-13))"
    code = f"fit <- {call}; list(sqrt(diag(vcov(fit))), fitted(fit), ranef(fit)$g[['x']])"
    errors, fitted, slopes = r(code, data=data, formula=formula)
    np.testing.assert_allclose(model.std_errors, errors, rtol=2e-3)
    np.testing.assert_allclose(model.predict(data), fitted, rtol=1e-3)
    np.testing.assert_allclose(model.random_effects["x"], slopes, atol=1e-3)
    boot = fr.bootstrap(model, 500, scheme="parametric", method="refit", rng=1)
    np.testing.assert_allclose(boot.replicates.std()[:2], errors, rtol=0.12)
    call = "glmer(as.formula(formula), data, poisson, tight_glmer)"
    assert_replicates_are_lme4s(r, boot, call, data, response="count", formula=formula)


def test_quadrature_approaches_the_integral():
    data = counts_and_outcomes(12)
    model = fr.glmer("count ~ x + (1 | g)", data.assign(count=data["count"] // 20), "poisson", n_agq=25)
    intercept, slope, variance = model.params

    def cluster(rows):
        def density(u):
            means = np.exp(intercept + slope * rows["x"].to_numpy() + u * variance**0.5)
            return stats.poisson.pmf(rows["count"].to_numpy() // 20, means).prod() * stats.norm.pdf(u)

        return np.log(integrate.quad(density, -6, 6, epsabs=0)[0])

    assert model.loglik == pytest.approx(sum(cluster(rows) for _, rows in data.groupby("g")), abs=1e-6)


@pytest.mark.parametrize("options", [{"link": "probit"}, {"n_agq": 3}, {"link": "probit", "n_agq": 4}])
def test_the_gradient_is_that_of_the_deviance(options):
    formula = "share ~ x + " + ("(1 | g)" if "n_agq" in options else "(x | g)")
    deviance = fr.glmer(formula, counts_and_outcomes(), weights="n", **options)._model.problem.deviance
    evaluate, k = deviance.of(np.arange(40.0)[None] % 3).evaluate, 2 + deviance.layout.covariance.size
    point, rows = np.linspace(0.3, 2, k), np.zeros(k, dtype=np.intp)
    ahead, behind = (evaluate(rows, point + h * np.eye(k)).deviance for h in (1e-4, -1e-4))
    np.testing.assert_allclose(evaluate(rows[:1], point[None]).gradient[0], (ahead - behind) / 2e-4, atol=2e-4)


@pytest.mark.parametrize("outlier", [999, 99_999])
@pytest.mark.parametrize("seed", [0, 3])
def test_an_outlying_covariate_that_is_fitted_perfectly_changes_nothing(outlier, seed):
    data = counts_and_outcomes(15, seed)
    far = data.assign(x=data["x"].mask(data.index == 0, outlier if data["yes"][0] else -outlier))
    ours, without = fr.glmer("yes ~ x + (1 | g)", far), fr.glmer("yes ~ x + (1 | g)", data[1:])
    np.testing.assert_allclose([*ours.params, *ours.std_errors], [*without.params, *without.std_errors], rtol=1e-3)
    assert replicate_error(*(fr.bootstrap(model, 100, rng=1).replicates for model in (ours, without))) < 0.005


def is_separated(x, y):
    """Some direction raises every success's predictor and lowers every failure's."""
    signed = x * np.where(y, 1, -1)[:, None]
    return optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1)).fun < -1e-7


@pytest.mark.parametrize("method", ["refit", fr.Auto(always_learn=True)])
def test_separated_resamples_are_kept_as_their_limits(method):
    data = counts_and_outcomes(30).assign(rare=lambda d: d["g"].isin([0, 1, 2]) & (d.index % 2 == 0))
    data["yes"] &= ~data["rare"] | (data["g"] == 0)
    model = fr.glmer("yes ~ x + rare + (1 | g)", data)
    boot = fr.bootstrap(model, 200, method=method, rng=1)
    x = np.column_stack([np.ones(len(data)), data["x"], data["rare"]])
    drawn_rows = boot.counts()[:, data["g"]] > 0
    expected = [is_separated(x[rows], data["yes"][rows]) for rows in drawn_rows]
    assert np.isinf(boot.replicates["rareTRUE"]).tolist() == expected
    assert any(expected)
    absent = ~drawn_rows[:, data["rare"]].any(axis=1)
    assert absent.any()
    assert boot.replicates["rareTRUE"].isna().tolist() == list(absent)
    assert np.isfinite(boot.replicates["x"]).all()


@pytest.mark.parametrize("scheme", ["case", "parametric"])
def test_auto_keeps_the_promise(scheme):
    model = fr.glmer("yes ~ x + (1 | g)", counts_and_outcomes(200))
    auto, refit = (fr.bootstrap(model, 1000, scheme=scheme, method=m, rng=1) for m in ("auto", "refit"))
    assert endpoint_error(auto, refit) < 0.01
    assert scheme != "case" or auto.refitted.mean() < 0.4


def test_ways_of_writing_a_binary_response_agree():
    data = counts_and_outcomes().assign(word=lambda d: np.where(d["yes"], "yes", "no"), number=lambda d: 1 * d["yes"])
    fits = [fr.glmer(f"{y} ~ x + (1 | g)", data) for y in ("yes", "word", "number", "cbind(number, 1 - number)")]
    np.testing.assert_allclose([[*fit.params, fit.loglik] for fit in fits], [[*fits[0].params, fits[0].loglik]] * 4)


@pytest.mark.parametrize(("mean", "trials"), [(0.3, None), (400.0, None), (0.2, 1), (0.97, 6), (0.4, 3000)])
def test_counts_have_their_distribution(mean, trials):
    law = stats.poisson(mean) if trials is None else stats.binom(trials, mean)
    uniforms = (np.arange(20_000)[:, None] + 0.5) / 20_000
    counts = draw_counts(uniforms, np.full_like(uniforms, mean), np.array([trials]) if trials else None)
    shares = pd.Series(counts[:, 0]).value_counts(normalize=True)
    np.testing.assert_allclose(shares, law.pmf(shares.index), atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ x + (1 | g)", {"family": "Gamma"}, "r_bridge.glmer"),
        ("yes ~ x + (1 | g)", {"link": "cauchit"}, "r_bridge.glmer"),
        ("yes ~ x + (1 | g) + (1 | n)", {"n_agq": 5}, "single random effect"),
        ("yes ~ x + (x | g)", {"n_agq": 5}, "single random effect"),
        ("count ~ x + (1 | g)", {}, "cbind"),
        ("factor(n) ~ x + (1 | g)", {}, "two levels"),
        ("cbind(n, -n) ~ x + (1 | g)", {}, "-n must hold counts"),
        ("x ~ (1 | g)", {"family": "poisson"}, "must hold counts"),
        ("I(n > 0) ~ x + (1 | g)", {}, "constant"),
        ("I(x > 0) ~ x + n + (1 | g)", {}, "separation.*: x"),
        ("I(g > 20) ~ x + (1 | g)", {}, "no cluster has both"),
        ("I(count * (n > 1)) ~ I(n == 1) + (1 | g)", {"family": "poisson"}, "separation"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fr.glmer(formula, counts_and_outcomes(), **options)
