"""The jackknife, cross-validation, tests, prediction error and populations, against independent answers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import clustered, endpoint_error
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fingerprint_rs as fr
from fingerprint_rs.tools import estimators

DATA = clustered(30)
FORMULA = "y ~ x + (x | g)"
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(60, 3)), RNG.normal(size=60)


def test_the_jackknife_leaves_out_each_cluster():
    expected = [fr.lmer(FORMULA, DATA[DATA["g"] != g]).params for g in range(30)]
    np.testing.assert_allclose(fr.jackknife(fr.lmer(FORMULA, DATA)).replicates, expected, atol=1e-4)


def test_the_jackknife_of_many_rows_is_predicted_and_removes_a_variances_bias():
    x = RNG.gamma(2, size=3000)
    model = fr.mle(lambda t, x: stats.norm.logpdf(x, t[0], t[1] ** 0.5), x, [1, 1], bounds=[(None, None), (0, None)])
    found = fr.jackknife(model)
    assert found.std_error.iloc[0] == pytest.approx(stats.sem(x), rel=1e-3)
    assert (found.estimate - found.bias).iloc[1] == pytest.approx(x.var(ddof=1), abs=0.01 * found.std_error.iloc[1])
    assert found.refitted.mean() < 0.2


@pytest.mark.parametrize("folds", [4, "loo"])
def test_cross_validation_holds_out_whole_clusters(folds):
    found = fr.cross_validate(fr.lmer(FORMULA, DATA), folds, rng=1)
    fold = DATA["g"].map(found.folds)
    predictions = pd.concat(fr.lmer(FORMULA, DATA[fold != k]).predict(rows) for k, rows in DATA.groupby(fold))
    assert found.error == pytest.approx(((DATA["y"] - predictions) ** 2).mean(), rel=1e-5)
    assert np.ptp(found.folds.value_counts()) <= 1


def test_leave_one_out_is_predicted_and_gives_the_press_statistic():
    fit = smf.ols("y ~ x", clustered(250)).fit()
    found = fr.cross_validate(fit, "loo")
    assert found.error == pytest.approx(np.mean(fit.get_influence().resid_press ** 2), rel=1e-6)
    assert found.refitted.mean() < 0.2


def test_cross_validation_by_log_likelihood():
    data = pd.DataFrame({"y": stats.gumbel_r.rvs(size=90, random_state=0)})
    found = fr.cross_validate(fr.gev("y ~ 1", data), 3, loss="loglik", rng=1)
    fits = {k: fr.gev("y ~ 1", data[found.folds != k]).params for k in range(3)}
    expected = [
        -stats.genextreme.logpdf(data["y"][found.folds == k], -p["shape"], *p[:2]).mean() for k, p in fits.items()
    ]
    np.testing.assert_allclose(found.losses, expected, rtol=1e-5)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_permutation_agrees_with_scipys_exact_test(alternative):
    a, b = np.array([3.0, 5, 5, 8, 9]), np.array([1.0, 2, 5, 6, 3, 4])
    exact = stats.permutation_test((a, b), lambda a, b: a.mean() - b.mean(), alternative=alternative).pvalue
    table = np.column_stack([[*a, *b], np.arange(11) < 5])
    model = fr.statistic(lambda t: t[t[:, 1] == 1, 0].mean() - t[t[:, 1] == 0, 0].mean(), table)
    assert fr.permutation_test(model, 1, 5000, alternative=alternative, rng=1).pvalue.iloc[0] == pytest.approx(
        exact, abs=0.02
    )


@pytest.mark.parametrize(("column", "between"), [("arm", True), ("x", False)])
def test_permutation_respects_clusters(column, between):
    data, seen = (
        DATA.assign(arm=np.where(DATA["g"] % 2, "a", "b"), z=stats.gumbel_r.rvs(size=len(DATA), random_state=0)),
        [],
    )
    fr.permutation_test(fr.statistic(lambda d: seen.append(d) or 1, data, clusters="g"), column, 2, rng=1)
    before, after = (table.groupby("g")[column].agg(frozenset) for table in (data, seen[-1]))
    assert (after.map(len) == 1).all() if between else after.equals(before)
    assert not seen[-1][column].equals(data[column])
    for fit in (lambda d: fr.lmer("y ~ x + arm + (x | g)", d), lambda d: fr.gev("z ~ x + arm", d, clusters="g")):
        test = fr.permutation_test(fit(data), column, 2, rng=1)
        np.testing.assert_allclose(test.null_distribution, [fit(each).params for each in seen[-2:]], atol=1e-4)
    with pytest.raises(ValueError, match="not a column that can be shuffled"):
        fr.permutation_test(fr.lmer(FORMULA, data), "y")


def test_permutation_p_values_are_those_of_refitting():
    data = clustered(60).assign(noise=lambda d: np.random.default_rng(1).normal(size=len(d)))[["y", "noise"]].to_numpy()
    model = fr.mle(lambda t, d: -np.log(np.cosh(d[:, 0] / 9 - t[0] * d[:, 1])), data, [0])
    auto, refit = (fr.permutation_test(model, 1, 400, method=method, rng=1) for method in ("auto", "refit"))
    assert auto.pvalue.equals(refit.pvalue)
    assert not auto.refitted.all()


def test_the_likelihood_ratio_test_agrees_with_pbkrtest(r):
    data, formulas = r.dataset("Pastes", "lme4"), ["strength ~ cask + (1 | batch)", "strength ~ 1 + (1 | batch)"]
    test = fr.likelihood_ratio_test(*(fr.lmer(formula, data) for formula in formulas), 5000, rng=1)
    code = """
        fits <- lapply(formulas, function(f) eval(bquote(lmer(.(as.formula(f)), Pastes))))
        set.seed(1)
        found <- pbkrtest::PBmodcomp(fits[[1]], fits[[2]], 200, seed = 1, cl = 1)
        list(found$test$stat[1], found$test$p.value, c(found$ref))"""
    statistic, (chi2, bootstrap), reference = r(code, formulas=formulas)
    assert (test.statistic, test.chi2_pvalue) == pytest.approx((statistic, chi2), abs=1e-4)
    assert test.pvalue == pytest.approx(bootstrap, abs=3 * (0.25 / 200) ** 0.5)
    assert stats.ks_2samp(test.null_distribution, reference).pvalue > 0.005


def test_a_variance_against_none_has_the_exact_f_test():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"g": np.arange(100) // 5, "y": rng.normal(size=100) + rng.normal(0, 0.3, 20).repeat(5)})
    test = fr.likelihood_ratio_test(fr.lmer("y ~ (1 | g)", data), "y ~ 1", 8000, rng=1)
    assert test.statistic > 0
    assert test.pvalue == pytest.approx(
        stats.f_oneway(*data["y"].to_numpy().reshape(20, 5)).pvalue, abs=3 * test.mc_error
    )


def test_likelihood_ratios_of_other_models():
    data = clustered(60).assign(z=lambda d: stats.gumbel_r.rvs(size=len(d), random_state=0), yes=lambda d: d["z"] > 0.4)
    rows = lambda t, d: -((d["z"].to_numpy() - t[0] - sum(t[1:]) * d["x"].to_numpy()) ** 2) / 2  # noqa: E731
    normal = fr.Parametric(lambda p, d, rng: d.assign(z=rng.normal(p.iloc[0], size=len(d))))
    for model, null, scheme in [
        (fr.gev("z ~ x", data), fr.gev("z ~ 1", data), "parametric"),
        (fr.glmer("yes ~ x + (1 | g)", data), "yes ~ (1 | g)", "parametric"),
        (fr.mle(rows, data[["z", "x"]], [0, 0]), fr.mle(rows, data[["z", "x"]], [0]), normal),
    ]:
        auto, refit = (
            fr.likelihood_ratio_test(model, null, 300, scheme=scheme, method=m, rng=1) for m in ("auto", "refit")
        )
        assert auto.pvalue == refit.pvalue
        assert stats.kstest(refit.null_distribution, stats.chi2(1).cdf).pvalue > 0.001
    assert not auto.refitted.all()


@pytest.mark.parametrize(
    ("null", "message"),
    [
        (lambda: fr.lmer("y ~ (1 | g)", DATA[1:]), "same rows"),
        (lambda: "y ~ I(x^2) + (1 | g)", "not nested"),
        (lambda: "y ~ x + (1 | I(x > 0))", "not nested"),
        (lambda: "y ~ x + offset(x^2) + (1 | g)", "not nested"),
        (lambda: "y ~ x + I(x^2) + (x | g)", "fewer parameters"),
        (lambda: fr.gev("y ~ 1", DATA), "one kind"),
    ],
)
def test_models_that_cannot_be_compared(null, message):
    with pytest.raises(ValueError, match=message):
        fr.likelihood_ratio_test(fr.lmer(FORMULA, DATA), null())


def test_prediction_errors_are_their_definitions():
    counts = fr.bootstrap(fr.statistic(np.mean, Y), 40, rng=1).counts()
    losses = np.array([(Y - LinearRegression().fit(X, Y, n).predict(X)) ** 2 for n in counts])
    out, held = np.ma.array(losses, mask=counts > 0), np.ma.array(losses, mask=counts == 0)
    apparent, loo = np.mean((Y - LinearRegression().fit(X, Y).predict(X)) ** 2), out.mean(axis=0).mean()
    expected = [apparent, losses.mean(), loo, out.mean(axis=1).mean(), 0.368 * apparent + 0.632 * loo]
    found = fr.prediction_error(LinearRegression(), X, Y, 40, rng=1)
    np.testing.assert_allclose(found[:5], expected)
    ours = smf.ols("y ~ a + b + c", pd.DataFrame(X, columns=list("abc")).assign(y=Y)).fit()
    np.testing.assert_allclose(fr.prediction_error(ours, n_resamples=40, rng=1), found, rtol=1e-5)
    own = fr.prediction_error(LinearRegression(), X, Y, 40, rng=1, loss=lambda y, p: (y - p) ** 2)
    np.testing.assert_allclose(own, found)
    berrar = fr.prediction_error(LinearRegression(), X, Y, 40, rng=1, training_error="resubstitution")
    assert berrar["apparent"] == pytest.approx(held.mean(axis=0).mean())


def test_one_nearest_neighbour_on_noise():
    x, labels = RNG.normal(size=(1000, 2)), RNG.choice(["a", "b"], 1000)
    found = fr.prediction_error(KNeighborsClassifier(1), x, labels, 30, rng=1)
    np.testing.assert_allclose(
        found[["apparent", "naive", "loo", ".632", ".632+"]], [0, 0.184, 0.5, 0.316, 0.5], atol=0.03
    )


class Spy(RegressorMixin, BaseEstimator):
    overlaps = []  # noqa: RUF012

    def __init__(self, setting=0):
        self.setting = setting

    def fit(self, x, y):
        self.seen_ = set(x[:, 0])
        return self

    def predict(self, x):
        return np.zeros(len(x))

    def score(self, x, y):
        self.overlaps.append(len(self.seen_ & set(x[:, 0])))
        return 0.0


def test_tuning_is_repeated_and_never_tests_on_a_copy():
    tuned = make_pipeline(StandardScaler(), GridSearchCV(Spy(), {"setting": [0, 1]}, cv=3))
    fr.prediction_error(tuned, X, Y, 5, rng=1)
    assert Spy.overlaps == [0] * (6 * 2 * 3)


def test_a_search_inside_another_knows_copies_with_several_responses():
    class OwnSpy(Spy):
        overlaps = []  # noqa: RUF012

    inner = GridSearchCV(OwnSpy(), {"setting": [0]}, cv=3)
    outer = GridSearchCV(inner, {"refit": [True]}, cv=2, scoring=lambda *_: 0.0, error_score="raise")
    rows = np.repeat(np.arange(30), 2)
    estimators.fitted(outer, X, np.column_stack([Y, -Y]), rows, origins=rows, seed=0)
    assert OwnSpy.overlaps == [0] * (3 * 3)


def test_a_models_prediction_error_is_verified():
    model = fr.lmer(FORMULA, clustered(200))
    auto, refit = (
        fr.prediction_error(model, n_resamples=500, method=m, rng=1) for m in (fr.Auto(always_learn=True), "refit")
    )
    np.testing.assert_allclose(auto, refit, rtol=1e-4)
    assert auto["apparent"] == pytest.approx(np.mean((clustered(200)["y"] - model.predict(random_effects=False)) ** 2))


def test_effective_degrees_of_freedom(r):
    assert fr.effective_df(LinearRegression(), X, Y, 120, rng=1) == pytest.approx(4)
    values = np.linalg.svd(X, compute_uv=False) ** 2
    assert fr.effective_df(Ridge(40, fit_intercept=False), X, Y, 60, rng=1) == pytest.approx(
        np.sum(values / (values + 40))
    )
    assert fr.effective_df(LinearRegression(), X, Y, 59, rng=1) == pytest.approx(4, abs=1.2)
    trace = r("sum(hatvalues(lmer(y ~ x + (x | g), data)))", data=DATA)
    # Estimating the variances too adds a little.
    assert 0 < fr.effective_df(fr.lmer(FORMULA, DATA), rng=1) - trace < 4


def test_populations_have_their_closed_forms():
    x, m = RNG.exponential(size=12), 12
    laws = [
        (x, "exponential", "rate", stats.gamma(m, scale=1 / x.sum())),
        (x, "uniform", "upper", stats.pareto(m, scale=x.max())),
        (x, "normal", "mean", stats.t(m - 1, x.mean(), stats.sem(x))),
        (
            {"m": 30, "sum_log": 83.24, "min": 8.37},
            "pareto",
            "shape",
            stats.gamma(29, scale=1 / (83.24 - 30 * np.log(8.37))),
        ),
    ]
    for sample, name, parameter, law in laws:
        assert stats.kstest(fr.population(sample, name, 20_000, rng=1).replicates[parameter], law.cdf).pvalue > 0.001


def test_a_users_mechanism_agrees_with_the_closed_form():
    x = stats.pareto.rvs(1.5, scale=8, size=60, random_state=0)
    options = {"statistics": lambda x: [np.log(x).sum(), x.min()], "start": {"shape": 1, "scale": 1}, "rng": 1}
    auto, refit = (
        fr.population(x, lambda t, u: t[1] * (1 - u) ** (-1 / t[0]), 1500, bounds=[(0, None)] * 2, method=m, **options)
        for m in ("auto", "refit")
    )
    assert stats.ks_2samp(refit.replicates, fr.population(x, "pareto", 20_000, rng=2).replicates).pvalue.min() > 0.001
    assert endpoint_error(auto, refit) < 0.01
    assert auto.refitted.mean() < 0.3


@pytest.mark.parametrize(
    ("sample", "name", "message"),
    [([1, -1], "exponential", "value -1"), ([2, 2], "normal", "no spread"), ({"m": 3}, "pareto", "sum_log, min")],
)
def test_a_bad_sample_is_named(sample, name, message):
    with pytest.raises(ValueError, match=message):
        fr.population(sample, name)
