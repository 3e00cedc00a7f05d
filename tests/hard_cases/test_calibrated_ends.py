"""Data on which the calibrated interval could have an absurd end, or no width."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import endpoint_error
from scipy import optimize, special, stats

import fingerprint_rs as fr
from fingerprint_rs.api.fits import model_of
from fingerprint_rs.inference.leaving_out import few_groups
from fingerprint_rs.models.lmm.simulated_scores import LinearScores

VARIANCE, RISE = "var_(Intercept)|g", stats.chi2.isf(0.05, 1)


@pytest.mark.filterwarnings("ignore:.* failed, most often with")
@pytest.mark.parametrize("seed", [3, 8, 151])
def test_a_strong_predictor_leaves_the_variance_near_its_profile_limit(seed):
    """The profile is that of a likelihood by Gauss-Hermite quadrature."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(30), 10)
    x = rng.normal(size=300)
    y = rng.binomial(1, special.expit(7 * x + rng.normal(0, 0.7, 30)[g]))
    model, (nodes, weights) = fr.glmer("y ~ x + (1 | g)", {"g": g, "x": x, "y": y}), special.roots_hermitenorm(80)

    def deviance(beta, variance):
        rows = special.log_expit((2 * y - 1) * (beta[0] + beta[1] * x + np.sqrt(variance) * nodes[:, None]))
        return -2 * special.logsumexp(rows.reshape(80, 30, 10).sum(axis=2), 0, weights[:, None]).sum()

    def profile(variance):
        return optimize.minimize(deviance, model.params[:2], args=(variance,)).fun

    upper = fr.bootstrap(model, 600, rng=1).confint().loc[VARIANCE, "upper"]
    least = profile(model.params[VARIANCE])
    assert profile(upper / 3) - least < RISE < profile(3 * upper) - least


def logistic(theta, data):
    return special.log_expit((2 * data[:, 1] - 1) * (theta[0] + theta[1] * data[:, 0]))


@pytest.mark.parametrize("n", [100, 1000])
@pytest.mark.parametrize("own", [False, True])
def test_two_events_give_a_finite_end_where_percentiles_give_none(n, own):
    arm, y = np.repeat([0, 1], n), np.concatenate([np.arange(n) < 20, np.arange(n) < 2])
    model = fr.mle(logistic, np.c_[arm, y], [0, 0]) if own else fr.glmer("y ~ arm", {"arm": arm, "y": y})

    def profile(effect):
        return 2 * optimize.minimize_scalar(lambda a: -logistic([a, effect], np.c_[arm, y]).sum(), (-5, -1)).fun

    estimate, boot = model.params.iloc[1], fr.bootstrap(model, 400, rng=1)
    limit = optimize.brentq(lambda effect: profile(effect) - profile(estimate) - RISE, -10, estimate)
    assert boot.confint(method="percentile").iloc[1, 0] == -np.inf
    assert 0.8 < (estimate - boot.confint().iloc[1, 0]) / (estimate - limit) < 3


@pytest.mark.filterwarnings("ignore:.* failed, most often with", "ignore:The calibrated interval could not use")
def test_a_bias_beyond_every_replicate_leaves_an_interval_that_holds_the_estimate_and_the_truth():
    """Laplace's approximation greatly inflates the variance of binary pairs."""
    rng, g = np.random.default_rng(2), np.repeat(np.arange(100), 2)
    y = rng.binomial(1, special.expit(-3 + rng.normal(0, 3.5, 100)[g]))
    boot = fr.bootstrap(fr.glmer("y ~ 1 + (1 | g)", {"g": g, "y": y}), 300, scheme="parametric", rng=1)
    assert (boot.replicates[VARIANCE] > boot.estimate[VARIANCE]).mean() > 0.97
    lower, upper = boot.confint().loc[VARIANCE]
    assert 0 <= lower < 3.5**2 < boot.estimate[VARIANCE] <= upper


def test_a_parameter_that_every_resample_holds_on_its_bound_has_the_likelihoods_end():
    def loglik(theta, y):
        return stats.norm.logpdf(y, theta[0], np.sqrt(1 + theta[1]))

    y = stats.norm.ppf((np.arange(30) + 0.5) / 30) * 0.75
    boot = fr.bootstrap(fr.mle(loglik, y, [0, 0.5], bounds=[None, (0, None)]), 400, rng=1)
    limit = optimize.brentq(lambda v: 2 * (loglik([0, 0], y) - loglik([0, v], y)).sum() - RISE, 0, 5)
    assert boot.confint(method="percentile").iloc[1].tolist() == [0, 0]
    assert boot.confint().iloc[1].tolist() == pytest.approx([0, limit], rel=0.5)


def test_so_has_a_variance_among_many_clusters():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(300), 3)
    y = pd.Series(rng.normal(size=900))
    boot = fr.bootstrap(fr.lmer("y ~ 1 + (1 | g)", {"g": g, "y": y - 0.3 * y.groupby(g).transform("mean")}), 300, rng=1)
    assert boot.confint(method="percentile").loc[VARIANCE, "upper"] == 0
    assert 0.02 < boot.confint().loc[VARIANCE, "upper"] < 0.15


@pytest.mark.parametrize("fitter", ["lmer", "ols", "mle"])
def test_a_level_of_one_row_among_many_has_students_interval(fitter):
    """Every resample that has the level has the same row of it."""
    rng, rows = np.random.default_rng(0), np.arange(600)
    data = pd.DataFrame({"g": rows // 2, "lone": 1.0 * (rows == 0), "y": rng.normal(size=600)})
    line = smf.ols("y ~ lone", data).fit()
    if fitter == "mle":
        model = fr.mle(lambda t, d: stats.norm.logpdf(d[:, 2], t[0] + t[1] * d[:, 1]), data.to_numpy(), [0, 0])
    else:
        model = line if fitter == "ols" else fr.lmer("y ~ lone + (1 | g)", data)
    boot = fr.bootstrap(model, 1000, rng=1)
    assert np.ptp(boot.confint(method="percentile").iloc[1]) < 0.5
    np.testing.assert_allclose(boot.confint().iloc[1], line.conf_int().loc["lone"], atol=0.3)


def test_a_band_of_one_point_has_the_width_of_its_rare_level(tmp_path):
    data = pd.DataFrame({"lone": 1.0 * (np.arange(600) == 0), "y": np.random.default_rng(0).normal(size=600)})
    line = smf.glm("y ~ lone", data.assign(y=np.exp(data["y"] / 4)), family=sm.families.Gamma(sm.families.links.Log()))
    boot = fr.bootstrap(line.fit(), 500, method="refit", rng=1)
    band = boot.band(lambda params: {"effect": params["lone"]})
    np.testing.assert_allclose(band[["lower", "upper"]].iloc[0], boot.confint().loc["lone"], atol=0.02)
    assert np.ptp(band[["lower", "upper"]].iloc[0]) > 0.9 * np.ptp(line.fit().conf_int().loc["lone"])
    boot.save(tmp_path / "result.npz")
    loaded = fr.load(tmp_path / "result.npz").band(lambda params: {"effect": params["lone"]})
    assert loaded["lower"].item() <= band["lower"].item() < band["upper"].item() <= loaded["upper"].item()


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_a_rare_group_of_a_statistic_has_students_interval(size):
    """There is no model to give a standard error."""
    data = pd.DataFrame({"rare": np.arange(200) < size, "y": np.random.default_rng(0).normal(size=200)})
    model = fr.statistic(lambda d: np.array([d["y"].mean(), d["y"][d["rare"]].mean()]), data)
    boot = fr.bootstrap(model, 1000, rng=1)
    ends = boot.confint().to_numpy()
    np.testing.assert_allclose(ends[0], stats.ttest_1samp(data["y"], 0).confidence_interval(), atol=0.03)
    if size == 1:
        assert ends[1].tolist() == [-np.inf, np.inf]
        assert boot.pvalues().iloc[1] > 0.99
    else:
        exact = stats.ttest_1samp(data["y"][:size], 0).confidence_interval()
        assert np.ptp(ends[1]) == pytest.approx(np.ptp(exact), rel=0.2)


def test_an_end_beyond_every_replicate_grows_with_the_level_and_not_with_their_number():
    values = np.append(stats.norm.ppf((np.arange(14) + 0.5) / 14), 30)
    few, many = (fr.bootstrap(fr.statistic(np.std, values), n, rng=1) for n in (1000, 10_000))
    uppers = [few.confint(level).iloc[0, 1] for level in (0.8, 0.9, 0.95, 0.99)]
    assert (np.diff(uppers) > 0).all()
    assert uppers[2] > few.replicates.max().item()
    assert uppers[2] == pytest.approx(many.confint().iloc[0, 1], rel=0.03)


def weibull(theta, times):
    return np.log(theta[0] / times) + theta[0] * np.log(times / theta[1]) - (times / theta[1]) ** theta[0]


@pytest.mark.parametrize("kind", ["by row", "black box", "simulated", "statistic"])
def test_it_takes_at_most_twice_the_calls_of_percentiles(kind):
    times, calls = 2 * np.random.default_rng(0).weibull(1.5, 3000 if kind == "statistic" else 100), []

    def counted(*arguments):
        calls.append(None)
        if kind == "statistic":
            return np.mean(*arguments)
        return weibull(*arguments).sum() if kind == "black box" else weibull(*arguments)

    bounds = [(0.01, None)] * 2
    model = fr.statistic(counted, times) if kind == "statistic" else fr.mle(counted, times, [1, 1], bounds=bounds)
    simulated = fr.Parametric(lambda p, data, rng: p.iloc[1] * rng.weibull(p.iloc[0], len(data)))
    options = {"n_resamples": 1000, "scheme": simulated if kind == "simulated" else "case", "rng": 1}
    calls.clear()
    boot, for_percentiles = fr.bootstrap(model, **options), len(calls)
    boot.to_frame()
    assert for_percentiles < len(calls) <= 2 * for_percentiles
    assert endpoint_error(boot, fr.bootstrap(model, **options, method="refit")) < 0.01


def test_many_small_strata_need_few_refits_and_still_give_the_paired_t_interval():
    """Drawing from pairs halves the variance, which the calibration puts back."""
    rng, pair = np.random.default_rng(0), np.repeat(np.arange(600), 2)
    y = rng.normal(10 * rng.normal(size=600)[pair])
    model = fr.statistic(np.mean, y)
    boot = fr.bootstrap(model, 4000, scheme=fr.Stratified(pair), rng=1)
    error = np.sqrt(np.mean(np.diff(y)[::2] ** 2) / 2 / 1200)
    assert np.ptp(boot.confint().to_numpy()) == pytest.approx(2 * 1.96 * error, rel=0.12)
    groups = few_groups(model_of(model).problem, pair, 4000, boot._replicates.settings.workers)
    assert len(groups.params) < 300


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("random", ["(x | g)", "(x | g) + (1 | g:h)", "(x || g) + (1 | h)"])
def test_simulated_scores_have_the_distribution_of_those_of_responses(random, reml):
    """At a truth far from the fit, with weights, and with clusters that are too small for all their effects."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(12), [1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12])
    data = pd.DataFrame({"g": g, "h": rng.integers(4, size=68), "x": rng.normal(size=68), "t": g % 2})
    data["y"] = rng.normal(rng.normal(size=(12, 4))[g, data["h"]] + data["h"] + 2 * rng.normal(size=12)[g] * data["x"])
    model = model_of(fr.lmer(f"y ~ x + t + {random}", data, reml, weights=rng.uniform(0.5, 2, 68)))
    layout, problem, n = model.layout, model.response_problem(), 6000
    state = problem.search.centre.copy()
    state.psi[:] = layout.covariance.spectral(state.psi, lambda values: 2 * values + 0.5)
    point, truth = (
        layout.points(layout.as_states(state.table * 0.5))[0],
        layout.params(layout.as_states(state.table * 1.5))[0],
    )

    simulator, scores = model.simulator(truth), LinearScores(problem.deviance, point)
    deviances = problem.deviances_of(simulator.respond(rng.uniform(size=(n, simulator.n_uniforms))))

    def slopes(of, rows):
        moves = 1e-5 * np.eye(len(point))
        values = [
            [of.evaluate(rows, np.tile(point + sign * move, (len(rows), 1))).deviance for move in moves]
            for sign in (1, -1)
        ]
        return np.subtract(*values).T / 2e-5

    rows = np.arange(n)
    theirs = np.hstack([slopes(deviances, rows), deviances.evaluate(rows, np.tile(point, (n, 1))).profiled.as_table()])
    drawn = scores.drawn(rng.uniform(size=(n, scores.n_uniforms)))
    gradient, profiled = drawn(rows, layout.states(np.tile(truth, (n, 1))))
    ours = np.hstack(
        [gradient + slopes(problem.deviance.unchanged(), rows[:1]) - scores.observed(), profiled.as_table()]
    )
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-4
