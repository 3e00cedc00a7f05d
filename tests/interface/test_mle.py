"""Users' likelihoods and statistics, against closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, endpoint_error, gev_loglik, replicate_error
from scipy import optimize, special, stats
from sklearn.linear_model import Ridge

import fingerprint_rs as fr

WAITS = np.random.default_rng(0).exponential(2, 80)
FORMS = pytest.mark.parametrize("form", [np.asarray, np.sum], ids=["rows", "black box"])


def exponential(theta, x):
    return np.log(theta[0]) - theta[0] * x


def logistic(theta, d):
    eta = d[:, :-1] @ theta
    return d[:, -1] * eta - np.logaddexp(0, eta)


def logistic_gradient(theta, d):
    return (d[:, -1] - special.expit(d[:, :-1] @ theta))[:, None] * d[:, :-1]


def logistic_data(n, k):
    rng = np.random.default_rng(1)
    x = np.c_[np.ones(n), rng.normal(size=(n, k - 1))]
    return np.c_[x, rng.random(n) < special.expit(x @ rng.normal(0, 0.2, k))]


def both(model, n_resamples=600, method="auto"):
    return (fr.bootstrap(model, n_resamples, method=each, rng=1) for each in (method, "refit"))


@FORMS
@pytest.mark.parametrize(("unit", "multiple"), [(1, 1), (1e8, 1), (1e-6, 1), (1, 1e-9), (1, 1e12)])
def test_any_scale_of_parameter_or_objective(form, unit, multiple):
    model = fr.mle(lambda t, x: form(multiple * exponential(t, x)), WAITS * unit, [1])
    auto, refit = both(model)
    assert replicate_error(refit.replicates, 80 / (refit.counts() @ WAITS[:, None] * unit)) < 0.001
    assert endpoint_error(auto, refit) < 0.01
    assert auto.refitted.mean() < 0.4
    spread = 1 if multiple == 1 else WAITS.std() / WAITS.mean()  # A multiple is no likelihood, and gets the sandwich.
    assert model.std_errors.iloc[0] == pytest.approx(model.params.iloc[0] * spread / np.sqrt(80), rel=1e-3)


@pytest.mark.parametrize(("form", "most_calls"), [(np.asarray, 3), (np.sum, 14)])
def test_a_gev_on_raw_days_with_every_call_counted(form, most_calls):
    data, calls = fr.datasets.simulated_wind().head(3000), []
    model = fr.mle(
        lambda t, d: calls.append(1) or form(gev_loglik(t, d)), data[["day", "wind"]].to_numpy(), [5, 0, 2, 0.1]
    )
    calls.clear()
    boot = fr.bootstrap(model, 1000, rng=1)
    assert boot.n_evaluations == len(calls) < most_calls * 1000
    exact = fr.bootstrap(fr.gev("wind ~ day", data), 1000, method="refit", rng=1)
    assert replicate_error(boot.replicates[boot.refitted], exact.replicates[boot.refitted]) < 0.001
    assert (
        0.01 * exact.replicates.std().to_numpy() > np.abs(boot.confint().to_numpy() - exact.confint().to_numpy()).T
    ).all()


def test_a_mean_near_1e8_and_a_squared_year():
    x = np.random.default_rng(0).normal(1e8, 3, 200)
    model = fr.mle(lambda t, x: stats.norm.logpdf(x, *t), x, {"mean": 0, "sd": 1}, bounds={"sd": (0, None)})
    np.testing.assert_allclose(model.params, [x.mean(), x.std()], atol=1e-4, rtol=0)

    data, year = logistic_data(400, 3), np.linspace(1950, 2020, 400)
    raw, centred = (fr.mle(logistic, np.c_[t**0, t, t**2, data[:, -1]], np.zeros(3)) for t in (year, year - 1985))
    replicates = [fr.bootstrap(model, 30, method="refit", rng=1).replicates[["theta2"]] for model in (raw, centred)]
    assert replicate_error(*replicates) < 0.001


@FORMS
@pytest.mark.parametrize("mean", [0.05, -0.05])
def test_bounds_are_met_and_never_crossed(form, mean):
    def loglik(theta, x):
        tried.append(theta[0])
        return form(-((x - theta[0]) ** 2) / 2)

    x, tried = (WAITS - WAITS.mean()) / 2 + mean, []
    auto, refit = both(fr.mle(loglik, x, [1], bounds=[(0, None)]))
    means = refit.counts() @ x[:, None] / 80
    assert min(tried) == 0
    assert replicate_error(auto.replicates, np.maximum(means, 0)) < 0.001
    assert (auto.status == "singular").tolist() == (means[:, 0] < 5e-5).tolist()
    assert not auto.refitted.all()


@FORMS
def test_an_inner_optimum_is_found_although_the_slope_vanishes_on_the_bound(form):
    x = WAITS * 0.98 / np.sqrt(np.mean(WAITS**2))
    model = fr.mle(lambda t, x: form(-np.log1p(t[0] ** 2) / 2 - x**2 / (2 + 2 * t[0] ** 2)), x, [1], bounds=[(0, 9)])
    boot = fr.bootstrap(model, 150, rng=1)
    assert replicate_error(boot.replicates**2, np.maximum(boot.counts() @ x[:, None] ** 2 / 80 - 1, 0)) < 0.005


@FORMS
@pytest.mark.parametrize("fault", ["raise", "nan"])
def test_failures_are_marked_with_their_reason(form, fault):
    def loglik(theta, x):
        bad = np.sum(x == WAITS[0]) >= 4
        if bad and fault == "raise":
            raise RuntimeError("the solver gave up")
        return form(exponential(theta, x) * (np.nan if bad else 1))

    with pytest.warns(UserWarning, match=r"resamples \(\d\.\d%\) failed.*left out") as caught:
        boot = fr.bootstrap(fr.mle(loglik, WAITS, [1]), 600, rng=1)
    bad = boot.counts()[:, 0] >= 4
    assert len(caught) == 1
    assert boot.replicates["theta0"].isna().tolist() == bad.tolist()
    assert boot.status[bad].str.contains("RuntimeError: the solver gave up" if fault == "raise" else "is nan").all()


def test_an_optimum_beyond_where_the_function_raises_is_a_failure():
    def loglik(theta, x):
        if theta[0] > 0.5:
            raise OverflowError("too large")
        return exponential(theta, x)

    with pytest.warns(UserWarning, match="too large"):
        boot = fr.bootstrap(fr.mle(loglik, WAITS, [0.1]), 150, rng=1)
    assert (boot.status != "ok").tolist() == (80 / (boot.counts() @ WAITS) > 0.5).tolist()


@FORMS
def test_with_two_modes_each_resample_gets_the_better(form):
    x, grid = np.random.default_rng(0).normal(np.repeat([-4, 4], [50, 52])), np.linspace(-6, 6, 12001)
    boot = fr.bootstrap(fr.mle(lambda t, x: form(-np.log1p((x - t[0]) ** 2)), x, [-3]), 300, rng=1)
    assert boot.refitted.all()
    assert "second mode" in boot.summary()
    best = grid[(boot.counts() @ np.log1p((x[:, None] - grid) ** 2)).argmin(axis=1)]
    np.testing.assert_allclose(boot.replicates["theta0"], best, atol=1e-3)


@FORMS
def test_a_kink_means_refitting(form):
    boot = fr.bootstrap(fr.mle(lambda t, x: form(-np.abs(x - t[0])), WAITS[1:], [0]), 200, rng=1)
    assert boot.refitted.all()
    assert "kink" in boot.summary()
    assert replicate_error(boot.replicates, [[np.median(np.repeat(WAITS[1:], c))] for c in boot.counts()]) < 0.001


def test_kinks_in_three_dimensions_against_linear_programming():
    x = logistic_data(101, 3)[:, :3]
    y = x @ [1, 2, 3] + np.random.default_rng(0).laplace(size=101)
    boot = fr.bootstrap(fr.mle(lambda t, d: -np.abs(d[:, 3] - d[:, :3] @ t), np.c_[x, y], np.zeros(3)), 20, rng=1)
    for counts, theta in zip(boot.counts(), boot.replicates.to_numpy(), strict=True):
        dual = optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(3), bounds=np.c_[-counts, counts])
        assert counts @ np.abs(y - x @ theta) == pytest.approx(-dual.fun, abs=1e-3)


def test_a_likelihood_known_to_six_decimals():
    boot = fr.bootstrap(fr.mle(lambda t, x: exponential(t, x).sum().round(6), WAITS, [1]), 100, method="refit", rng=1)
    assert replicate_error(boot.replicates, 80 / (boot.counts() @ WAITS[:, None])) < 0.005


@FORMS
def test_separation_is_a_limit_and_an_absent_level_is_nan(form):
    data = logistic_data(150, 3)
    data[:, 2], data[:4, 3] = np.arange(150) < 4, [0, 1, 0, 1]
    boot = fr.bootstrap(fr.mle(lambda t, d: form(logistic(t, d)), data, np.zeros(3)), 300, rng=1)
    zeros, ones = (boot.counts()[:, rows].any(axis=1) for rows in ([0, 2], [1, 3]))
    assert (boot.status == "singular").tolist() == (zeros != ones).tolist()
    assert (boot.replicates["theta2"] == np.inf).tolist() == (ones & ~zeros).tolist()
    assert (boot.replicates["theta2"] == -np.inf).tolist() == (zeros & ~ones).tolist()
    assert boot.replicates.isna().to_numpy()[~zeros & ~ones].mean(axis=0).tolist() == [0, 0, 1]


@FORMS
def test_thirty_parameters(form):
    data = logistic_data(1500, 30)
    model = fr.mle(lambda t, d: form(logistic(t, d)), data, np.zeros(30), gradient=logistic_gradient)
    auto, refit = both(model, 300)
    assert endpoint_error(auto, refit) < 0.01
    assert auto._replicates.run.guesses.features.shape[1] <= 31
    scores = [c @ logistic_gradient(t, data) for c, t in zip(refit.counts(), refit.replicates.to_numpy(), strict=True)]
    assert np.max(np.abs(scores) * model.std_errors.to_numpy()) < 0.001


def test_rows_that_depend_on_each_other_are_not_taken_for_a_sum():
    data = np.c_[WAITS, WAITS + np.random.default_rng(0).normal(size=80)]
    model = fr.mle(lambda t, d: -((d[:, 1] - t[0] - t[1] * (d[:, 0] - d[:, 0].mean())) ** 2), data, [0, 0])
    boot = fr.bootstrap(model, 50, method="refit", rng=1)
    assert replicate_error(boot.replicates[["theta0"]], boot.counts() @ data[:, 1:] / 80) < 0.001


@FORMS
def test_a_cluster_drawn_twice_is_two_clusters(form):
    def random_intercepts(theta, d):
        e, g = d["y"].to_numpy() - theta[0], pd.factorize(d["g"])[0]
        n, within, between = np.bincount(g), theta[2] ** 2, theta[1]
        squares = np.bincount(g, e**2) - between * np.bincount(g, e) ** 2 / (within + n * between)
        return form(-((n - 1) * np.log(within) + np.log(within + n * between) + squares / within) / 2)

    data = clustered(25).sample(frac=1, random_state=0)
    model = fr.mle(random_intercepts, data, [0, 1, 1], bounds=[None, (0, None), (0, None)], clusters="g")
    ours, compiled = (fr.bootstrap(m, 30, rng=1) for m in (model, fr.lmer("y ~ 1 + (1 | g)", data, reml=False)))
    assert replicate_error(ours.replicates, compiled.replicates) < 0.001


@pytest.mark.parametrize(
    "method",
    [fr.Auto(fingerprint=f) for f in (1, 2, "moments")]
    + [fr.Auto(fingerprint=lambda x: [1 / x.mean()], learner=Ridge(1e-9))],
)
@FORMS
def test_other_fingerprints_and_learners(form, method):
    auto, refit = both(fr.mle(lambda t, x: form(exponential(t, x)), WAITS, [1]), method=method)
    assert endpoint_error(auto, refit) < 0.01
    assert auto.refitted.mean() < 0.5


def test_only_missing_values_that_matter_drop_a_row():
    data = pd.DataFrame({"x": [np.nan, *WAITS], "note": [1, np.nan, *WAITS[1:]]})
    model = fr.mle(lambda t, d: exponential(t, d["x"]), data, [1])
    assert model.units.tolist() == list(range(1, 81))
    assert "1 incomplete" in model.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [-1]}, "nan at start"),
        ({"start": [1, 1]}, "does not determine theta1"),
        ({"names": ["a", "b"]}, "2 names"),
        ({"bounds": [(2, 3)]}, "outside its bounds"),
        ({"bounds": {"theta": (0, 1)}}, "Did you mean 'theta0'"),
        ({"bounds": (0, 1)}, "pair for each"),
        ({"loglik": lambda t, x: exponential(t, x)[1:]}, "one value for each of the 80 rows"),
        ({"loglik": lambda t, x: -np.exp(-t[0]) * x}, "no finite maximum"),
        ({"loglik": lambda t, x: None}, "must return numbers"),
        ({"gradient": lambda t, x: [np.sum(x - 1 / t[0])]}, "gradient does not match"),
        ({"data": (WAITS, WAITS)}, "one array or data frame"),
        ({"clusters": "g"}, "not a data frame"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fr.mle(**{"loglik": exponential, "data": WAITS, "start": [1], **options})


def test_a_function_that_ignores_its_data_is_pointed_out():
    with pytest.warns(UserWarning, match="use its data"):
        fr.mle(lambda t, x: exponential(t, WAITS).sum(), WAITS, [1])


def test_a_statistic_is_applied_to_each_resample():
    boot = fr.bootstrap(fr.statistic(lambda x: {"mean": x.mean(), "top": x.max()}, WAITS), 200, rng=1)
    counts = boot.counts()
    np.testing.assert_allclose(boot.replicates, np.c_[counts @ WAITS / 80, np.where(counts, WAITS, 0).max(axis=1)])
    assert boot.n_evaluations == 200


def test_a_statistic_sees_cluster_labels_as_it_needs_them():
    data = clustered(12)
    n_clusters = fr.bootstrap(fr.statistic(lambda d: d["g"].nunique(), data, clusters="g"), 20, rng=1)
    assert (n_clusters.replicates == 12).all(axis=None)
    total = fr.bootstrap(fr.statistic(lambda d: d["g"].sum(), data, clusters="g"), 20, rng=1)
    np.testing.assert_array_equal(total.replicates["statistic"], total.counts() @ data.groupby("g")["g"].sum())
