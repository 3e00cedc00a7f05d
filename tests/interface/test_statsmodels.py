"""Fitted statsmodels results, against statsmodels' own refits of the same resamples."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import clustered, endpoint_error, replicate_error
from scipy import special, stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.miscmodels.ordinal_model import OrderedModel

import fingerprint_rs as fr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:statsmodels")
rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=400), "year": rng.integers(1990, 2020, 400), "t": rng.uniform(1, 3, 400)})
DATA = DATA.assign(
    yes=1 * (rng.random(400) < special.expit(DATA.x)),
    count=rng.negative_binomial(2, 2 / (2 + DATA.t * np.exp(0.4 * DATA.x))),
    size=rng.gamma(3, np.exp(0.3 * DATA.x)),
    wins=rng.binomial(9, special.expit(DATA.x)),
    grade=np.digitize(DATA.x + rng.logistic(size=400), [-1, 1]),
)
NEWTON = {"method": "newton", "disp": 0, "maxiter": 200}
TIGHT = {"method": "bfgs", "gtol": 1e-9, "disp": 0, "maxiter": 2000}


class NormalRows(GenericLikelihoodModel):
    def loglikeobs(self, params):
        return stats.norm.logpdf(self.endog, self.exog @ params[:-1] + self.shift, np.exp(params[-1]))


class NormalTotal(GenericLikelihoodModel):
    def loglike(self, params):
        return NormalRows.loglikeobs(self, params).sum()


def design(d):
    return sm.add_constant(d[["x"]])


def generic(kind, d):
    return kind(d["size"], design(d), shift=d.t.to_numpy(), extra_params_names=["s"]).fit([0, 0, 0], **TIGHT)


FITS = {
    "logit": lambda d: smf.logit("yes ~ x + year", d).fit(**NEWTON),
    "probit with offset": lambda d: sm.Probit(d.yes, design(d), offset=d.t.to_numpy() / 5).fit(**NEWTON),
    "poisson with exposure": lambda d: sm.Poisson(d["count"], design(d), exposure=d.t).fit(**NEWTON),
    "negative binomial": lambda d: sm.NegativeBinomial(d["count"], design(d), exposure=d.t).fit(**TIGHT),
    "generalised poisson": lambda d: sm.GeneralizedPoisson(d["count"], design(d)).fit(**TIGHT),
    "zero-inflated": lambda d: sm.ZeroInflatedPoisson(d["count"], design(d)).fit(**TIGHT),
    "multinomial": lambda d: sm.MNLogit(d.grade, design(d)).fit(**NEWTON),
    "ordered": lambda d: OrderedModel(d.grade, d[["x"]]).fit(**TIGHT),
    "gamma with weights": lambda d: sm.GLM(
        d["size"], design(d), sm.families.Gamma(sm.families.links.Log()), var_weights=d.t, offset=d.t / 9
    ).fit(tol=1e-12),
    "binomial trials": lambda d: sm.GLM(np.c_[d.wins, 9 - d.wins], design(d).to_numpy(), sm.families.Binomial()).fit(),
    "glm with exposure": lambda d: sm.GLM(d["count"], design(d), sm.families.Poisson(), exposure=d.t.to_numpy()).fit(),
    "weighted least squares": lambda d: smf.wls("size ~ x", d, weights=d.t).fit(),
    "generic rows": lambda d: generic(NormalRows, d),
    "generic total": lambda d: generic(NormalTotal, d),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("name", FITS)
def test_replicates_are_those_of_a_refit_loop(name):
    result = FITS[name](DATA)
    boot = fr.bootstrap(result, 12, method="refit", rng=1)
    resamples = [DATA.loc[DATA.index.repeat(counts)].reset_index() for counts in boot.counts()]
    expected = [np.ravel(FITS[name](resample).params, order="F") for resample in resamples]
    assert replicate_error(boot.replicates, expected) < 0.005
    np.testing.assert_allclose(boot.estimate, np.ravel(result.params, order="F"), atol=1e-4)
    if isinstance(result.params, pd.Series):
        assert list(boot.estimate.index) == list(result.params.index)


@pytest.mark.parametrize("name", ["logit", "negative binomial"])
def test_most_resamples_are_predicted(name):
    auto, refit = (fr.bootstrap(FITS[name](DATA), method=method, rng=1) for method in ("auto", "refit"))
    assert auto.refitted.mean() < 0.4
    assert endpoint_error(auto, refit) < 0.01


def test_a_cluster_robust_fit_has_its_clusters_drawn():
    result = smf.logit("yes ~ x", DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA.year}, **NEWTON)
    assert fr.bootstrap(result, 5, rng=1).counts().shape == (5, 30)


@pytest.mark.parametrize("reml", [True, False])
def test_mixed_model(reml):
    data = clustered(40)
    result = smf.mixedlm("y ~ x", data, groups="g", re_formula="~x").fit(reml=reml)
    boot = fr.bootstrap(result, 50, rng=1)
    covariance = np.asarray(result.cov_re)[[0, 1, 1], [0, 0, 1]]
    np.testing.assert_allclose(boot.estimate, [*result.fe_params, *covariance, np.sqrt(result.scale)], atol=1e-3)
    ours = fr.bootstrap(fr.lmer("y ~ x + (x | g)", data, reml=reml), 50, rng=1)
    np.testing.assert_allclose(boot.replicates, ours.replicates, atol=1e-8)


def free_diagonal():
    free = sm.regression.mixed_linear_model.MixedLMParams.from_components(np.ones(2), np.eye(2))
    return smf.mixedlm("y ~ x", clustered(20), groups="g", re_formula="~x").fit(free=free)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: sm.GLM(DATA.yes, design(DATA), sm.families.Binomial(), freq_weights=DATA.wins).fit(), "freq_weights"),
        (lambda: smf.logit("yes ~ x", DATA).fit_regularized(alpha=1, disp=0), "penalised"),
        (lambda: smf.glm("size ~ x", DATA).fit_regularized(alpha=0.1), "penalised"),
        (lambda: smf.glm("size ~ x + t", DATA).fit_constrained("x = t"), "constraints"),
        (lambda: smf.ols("size ~ x", DATA).fit(cov_type="HAC", cov_kwds={"maxlags": 2}), "HAC"),
        (lambda: smf.gee("size ~ x", "year", DATA).fit(), "GEE"),
        (lambda: smf.mixedlm("y ~ 1", clustered(20), groups="g", vc_formula={"x": "0 + x"}).fit(), "vc_formula"),
        (free_diagonal, "free="),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(fit, message):
    with pytest.raises(ValueError, match=message):
        fr.bootstrap(fit())


def test_an_unconverged_fit_is_reported():
    with pytest.warns(UserWarning, match="standard errors from the maximum"):
        fr.bootstrap(smf.logit("yes ~ x", DATA).fit(maxiter=1, disp=0, warn_convergence=False), 5)


@pytest.mark.filterwarnings("ignore")
def test_a_separated_glm_is_told_where_to_go():
    data = pd.DataFrame({"f": np.repeat(list("abc"), 10), "y": [*[1] * 9, 0, *[0, 1] * 5, *[0] * 10]})
    with pytest.raises(ValueError, match=r"a separated GLM.*glmer"):
        fr.bootstrap(smf.glm("y ~ f", data, family=sm.families.Binomial()).fit())


def test_an_alpha_below_our_bound_is_left_as_it_is_in_the_users_fit():
    random = np.random.default_rng(0)
    underdispersed = pd.DataFrame({"x": random.normal(size=100), "y": random.binomial(6, 0.5, 100)})
    fit = smf.negativebinomial("y ~ x", underdispersed).fit(disp=0)
    before = fit.params.copy()
    assert before["alpha"] < 1e-5
    fr.bootstrap(fit, 20, rng=1)
    pd.testing.assert_series_equal(fit.params, before, check_exact=True)
