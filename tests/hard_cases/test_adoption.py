"""Another package's fit is bootstrapped as the model that it is, or is refused with the cause."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import clustered, embedded
from statsmodels.base._penalized import PenalizedMixin
from statsmodels.base._penalties import L2

import fingerprint_rs as fr
import r_bridge

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
DATA = clustered(40).assign(yes=lambda d: 1 * (d.y > 1), count=lambda d: np.floor(np.exp(d.y / 3)))


@pytest.mark.parametrize("cov_type", ["cluster", "cluster-crv3", "cluster-jk"])
def test_every_cluster_covariance_has_its_clusters_drawn(cov_type):
    try:
        result = smf.ols("y ~ x", DATA).fit(cov_type=cov_type, cov_kwds={"groups": DATA.g})
    except ValueError:
        pytest.skip("this release of statsmodels lacks that covariance")
    boot = fr.bootstrap(result, 1000, rng=1)
    assert boot.counts().shape == (1000, 40)
    np.testing.assert_allclose(boot.replicates.std(), result.bse, rtol=0.12)
    assert boot.replicates["Intercept"].std() > 1.5 * smf.ols("y ~ x", DATA).fit().bse["Intercept"]


def test_clusters_that_are_named_after_the_fit_are_drawn():
    result = smf.wls("y ~ x", DATA, weights=1 + DATA.yes).fit().get_robustcov_results("cluster", groups=DATA.g)
    assert fr.bootstrap(result, 5, rng=1).counts().shape == (5, 40)


class RidgeLogit(PenalizedMixin, sm.Logit):
    pass


class ShrunkenPoisson(sm.Poisson):
    """A class that no list could know, with a penalty in its total alone."""

    def loglike(self, params):
        return super().loglike(params) - 40 * params @ params

    def score(self, params):
        return super().score(params) - 80 * params

    def hessian(self, params):
        return super().hessian(params) - 80 * np.eye(len(params))


def mixed():
    return sm.MixedLM(DATA.y.to_numpy(), sm.add_constant(DATA.x.to_numpy()), DATA.g.to_numpy())


def moved(result):
    """As a fitter with a prior of its own would leave it."""
    result._results.params = np.asarray(result.params) * 0.8
    return result


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (lambda: mixed().fit_regularized(alpha=20), "penalised"),
        (lambda: mixed().fit(fe_pen=L2(50)), "penalised"),
        (lambda: smf.ols("y ~ x", DATA).fit_regularized(alpha=0.3, L1_wt=0), "penalised"),
        (lambda: smf.poisson("count ~ x", DATA).fit_regularized(alpha=30, disp=0), "penalised"),
        (lambda: moved(smf.logit("yes ~ x", DATA).fit(disp=0)), "penalty, a prior"),
        (lambda: smf.ols("y ~ x", DATA).fit(cov_type="hac-panel", cov_kwds={"groups": DATA.g, "maxlags": 1}), "hac"),
    ],
)
def test_a_statsmodels_fit_of_something_else_is_refused(fit, cause):
    with pytest.raises(ValueError, match=cause):
        fr.bootstrap(fit(), 5)


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: ShrunkenPoisson(d["count"], sm.add_constant(d[["x"]])).fit(disp=0),
        lambda d: RidgeLogit(d.yes, sm.add_constant(d[["x"]]), penal=L2(), pen_weight=5).fit(gtol=1e-8, disp=0),
    ],
)
def test_a_penalty_in_the_likelihood_is_kept(fit):
    boot = fr.bootstrap(fit(DATA), 5, method="refit", rng=1)
    expected = [fit(DATA.loc[DATA.index.repeat(counts)].reset_index()).params for counts in boot.counts()]
    np.testing.assert_allclose(boot.replicates, expected, atol=1e-4)


def test_a_penalty_of_zero_is_the_plain_model():
    result = smf.logit("yes ~ x", DATA).fit_regularized(alpha=0, disp=0, acc=1e-12)
    np.testing.assert_allclose(fr.bootstrap(result, 5).estimate, result.params, atol=1e-3)


@pytest.mark.usefixtures("r")
@pytest.mark.parametrize(
    "call",
    [
        "blme::blmer(Yield ~ 1 + (1 | Batch), lme4::Dyestuff2)",
        "blme::blmer(Reaction ~ Days + (1 | Subject), lme4::sleepstudy, cov.prior = NULL, fixef.prior = normal(1))",
        "blme::bglmer(cbind(incidence, size - incidence) ~ period + (1 | herd), lme4::cbpp, binomial)",
    ],
)
def test_a_prior_in_r_is_kept_by_refitting_there(call):
    fit = embedded(f"suppressMessages(library(lme4)); suppressMessages(suppressWarnings({call}))")
    model, expected = r_bridge.from_fit(fit), list(embedded("function(f) c(fixef(f), unlist(VarCorr(f)))")(fit))
    assert "(update)" in model.summary()
    assert model.params.iloc[: len(expected)].tolist() == expected
    with pytest.raises(ValueError, match=r"b(g?)lmerMod may add a prior"):
        r_bridge.from_fit(fit, engine="lme4")


CONSTRAINED = """
    parts <- lme4::lFormula(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
    deviance <- do.call(lme4::mkLmerDevfun, parts)
    found <- optimize(function(s) deviance(c(s, 0, s)), c(0, 2))
    opt <- list(par = c(1, 0, 1) * found$minimum, fval = deviance(c(1, 0, 1) * found$minimum), conv = 0)
    lme4::mkMerMod(environment(deviance), opt, parts$reTrms, fr = parts$fr)"""


@pytest.mark.usefixtures("r")
def test_a_constraint_built_from_lme4s_modules_is_refused():
    with pytest.raises(ValueError, match=r"standard errors from the maximum.*a constraint"):
        r_bridge.from_fit(embedded(CONSTRAINED))


@pytest.mark.usefixtures("r")
@pytest.mark.parametrize(
    "call",
    [
        "lmerTest::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)",
        "blme::blmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy, cov.prior = NULL)",
    ],
)
def test_another_class_of_the_same_model_is_adopted_and_left_unchanged(call):
    fit, shown = embedded(f"suppressMessages(library(lme4)); {call}"), embedded("function(f) unlist(lme4::ranef(f))")
    before = list(shown(fit))
    assert r_bridge.from_fit(fit).loglik == pytest.approx(embedded("logLik")(fit)[0], abs=1e-5)
    np.testing.assert_allclose(list(shown(fit)), before, rtol=1e-12)


@pytest.mark.usefixtures("r")
def test_lme4s_refit_of_a_restricted_fit_is_that_of_the_new_response():
    fit = "lme4::lmer(Reaction ~ Days + (Days | Subject), {})"
    again = embedded(f"lme4::refit({fit.format('lme4::sleepstudy')}, sqrt(lme4::sleepstudy$Reaction))")
    fresh = embedded(fit.format("transform(lme4::sleepstudy, Reaction = sqrt(Reaction))"))
    assert r_bridge.from_fit(again).loglik == pytest.approx(embedded("logLik")(fresh)[0], abs=1e-5)


@pytest.mark.usefixtures("r")
def test_an_lme4_fit_that_stopped_short_is_reported():
    control = 'lme4::lmerControl("Nelder_Mead", optCtrl = list(maxfun = 8))'
    call = f"suppressWarnings(lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy, control = {control}))"
    with pytest.warns(UserWarning, match="standard errors from the maximum, which is bootstrapped instead"):
        r_bridge.from_fit(embedded(call))


@pytest.mark.usefixtures("r")
@pytest.mark.parametrize("term", ["diag(x | g)", "cs(x | g)", "ar1(0 + factor(yes) | g)"])
def test_a_structured_covariance_in_a_formula_is_refused(term):
    with pytest.raises(r_bridge.RError, match="is structured"):
        r_bridge.lmer(f"y ~ x + {term}", DATA)


@pytest.fixture
def lme4_2(r):
    if not r("packageVersion('lme4') >= '2.0'"):
        pytest.skip("needs lme4 2")


@pytest.mark.usefixtures("lme4_2")
@pytest.mark.parametrize("term", ["diag(Days | Subject)", "cs(Days | Subject)", "ar1(0 + factor(Days) | Subject)"])
def test_a_structured_covariance_in_a_fit_is_not_lme4s_plain_deviance(term):
    fit = embedded(f"suppressWarnings(lme4::lmer(Reaction ~ Days + {term}, lme4::sleepstudy))")
    with pytest.raises(r_bridge.RError, match="is structured"):
        r_bridge.from_fit(fit, engine="lme4")


@pytest.mark.usefixtures("lme4_2")
@pytest.mark.parametrize(
    "call",
    [
        "lmer(Reaction ~ Days + (Days | Subject), sleepstudy, control = lmerControl(autoscale = {}))",
        "lmer(angle ~ recipe + temp + (1 | replicate), cake, REML = FALSE, control = lmerControl(autoscale = {}))",
        "glmer(incidence ~ size + period + (1 | herd), cbpp, poisson, control = glmerControl(autoscale = {}))",
    ],
)
def test_an_autoscaled_fit_has_the_users_coefficients(call):
    scaled, plain = (embedded("suppressMessages(library(lme4));" + call.format(flag)) for flag in ("TRUE", "FALSE"))
    expected = list(embedded("lme4::fixef")(plain))
    np.testing.assert_allclose(r_bridge.from_fit(scaled).params[: len(expected)], expected, atol=2e-3)


def test_the_variances_of_a_gamma_fit_are_those_that_lme4_prints():
    fit = embedded('lme4::glmer(size ~ period + (1 | herd), lme4::cbpp, Gamma("log"))')
    variance = r_bridge.from_fit(fit).params["var_(Intercept)|herd"]
    assert variance == pytest.approx(embedded("function(f) c(lme4::VarCorr(f)$herd)")(fit)[0], rel=0.01)
