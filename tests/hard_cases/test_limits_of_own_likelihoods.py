"""Resamples of a user's likelihood or family whose optimum is at infinity. The data is simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import fingerprint_rs as fr

GROUP = np.repeat([0, 1, 2], 20)
DESIGN = np.column_stack([GROUP >= 0, GROUP == 1, GROUP == 2]).astype(float)
EVENT = np.isin(np.arange(60), [0, 20, *range(40, 50)]).astype(float)
ROWS = np.column_stack([DESIGN, EVENT])


def careless_logit(theta, rows):
    """It is NaN once a probability rounds to 1."""
    p = 1 / (1 + np.exp(rows[:, :-1] @ -theta))
    return rows[:, -1] * np.log(p) + (1 - rows[:, -1]) * np.log(1 - p)


def contrasts(link, counts, event=EVENT):
    """A model with a coefficient for each group fits each group's share."""
    members = np.eye(3)[GROUP]
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = link((counts * event) @ members / (counts @ members))
        return np.column_stack([levels[:, 0], levels[:, 1:] - levels[:, :1]])


SEPARATED = {
    "rows": (lambda: fr.mle(careless_logit, ROWS, np.zeros(3)), special.logit),
    "total": (lambda: fr.mle(lambda t, d: careless_logit(t, d).sum(), ROWS, np.zeros(3)), special.logit),
    "Logit": (lambda: sm.Logit(EVENT, DESIGN).fit(disp=0), special.logit),
    "Probit": (lambda: sm.Probit(EVENT, DESIGN).fit(disp=0), special.ndtri),
    "Poisson": (lambda: sm.Poisson(EVENT, DESIGN).fit(disp=0), np.log),
    "MNLogit": (lambda: sm.MNLogit(EVENT, DESIGN).fit(disp=0), special.logit),
    "family": (lambda: fr.extend.regression("y ~ g", {"y": EVENT, "g": GROUP.astype(str)}, "poisson"), np.log),
}


@pytest.mark.parametrize("kind", SEPARATED)
def test_a_group_without_events_is_infinite_and_two_leave_their_contrast_undetermined(kind):
    fit, link = SEPARATED[kind]
    boot = fr.bootstrap(fit(), 25, method="refit", rng=1)
    expected = contrasts(link, boot.counts())
    assert np.isnan(expected).any()
    np.testing.assert_allclose(boot.replicates, expected, atol=2e-3)
    assert boot.status.tolist() == ["ok" if np.isfinite(row).all() else "singular" for row in expected]


@pytest.mark.parametrize("kind", ["Poisson", "family"])
def test_infinities_cancel_in_a_derived_statistic(kind):
    boot = fr.bootstrap(SEPARATED[kind][0](), 12, derived=lambda p: {"last": p.iloc[:, 0] + p.iloc[:, 2]}, rng=1)
    assert np.isinf(boot.replicates.iloc[:, 0]).any()
    counts = boot.counts()[:, GROUP == 2]
    np.testing.assert_allclose(boot.replicates["last"], np.log(counts @ EVENT[GROUP == 2] / counts.sum(1)), atol=1e-3)


@pytest.mark.parametrize("inverse_link", [special.expit, special.ndtr])
def test_a_row_that_is_nan_for_being_certain_does_not_stop_the_way_to_a_limit(inverse_link):
    """The outermost rows round to 1 long before the innermost have levelled off."""
    x, y = np.array([-3, -2, -1, -0.5, 0.2, -0.2, 0.5, 1, 2, 3]), np.repeat([0, 1], 5)
    calls = []

    def loglik(theta, rows):
        calls.append(theta)
        p = inverse_link(theta[0] * rows[:, 0])
        return rows[:, 1] * np.log(p) + (1 - rows[:, 1]) * np.log(1 - p)

    model = fr.mle(loglik, np.column_stack([x, y]), [0.5])
    calls.clear()
    boot = fr.bootstrap(model, 30, method="refit", rng=1)
    separated = boot.counts()[:, 4:6].sum(axis=1) == 0
    assert separated.any()
    assert (boot.replicates.iloc[separated, 0] == np.inf).all()
    assert boot.n_evaluations == len(calls)


def test_three_outcomes_that_are_only_just_separated():
    """Two rows lie just out of order. A resample that lacks one of them can be fitted perfectly."""
    x, outcome = np.array([-3, -2, -1, 0, -0.001, 1, 2, 3, 2.999, 4, 5, 6]), np.repeat([0, 1, 2], 4)
    x[[1, 9]] = 1.5, 0.5
    boot = fr.bootstrap(sm.MNLogit(outcome, sm.add_constant(x)).fit(disp=0), 30, rng=1)
    drawn = boot.counts() > 0
    lowest, highest = (np.where(drawn, x, fill).reshape(-1, 3, 4) for fill in (np.inf, -np.inf))
    in_order = (highest.max(axis=2)[:, :2] < lowest.min(axis=2)[:, 1:]).all(axis=1)
    assert in_order.any()
    assert (boot.replicates.iloc[in_order, [1, 3]] == np.inf).all(axis=None)


def test_an_outcome_that_a_resample_lacks_leaves_the_others_their_fit():
    x, outcome = np.linspace(-2, 2, 30), np.arange(30) % 2
    outcome[[10, 21]] = 2
    boot = fr.bootstrap(sm.MNLogit(outcome, sm.add_constant(x)).fit(disp=0), 20, rng=1)
    lacking = np.flatnonzero(boot.counts() @ (outcome == 2) == 0)
    assert len(lacking)
    for counts, theta in zip(boot.counts()[lacking], boot.replicates.to_numpy()[lacking], strict=True):
        expected = sm.Logit(outcome.repeat(counts), sm.add_constant(x.repeat(counts))).fit(disp=0).params
        np.testing.assert_allclose(theta, [*expected, -np.inf, np.nan], atol=1e-3)


def test_a_calibrated_interval_shows_no_stand_in():
    model = fr.extend.regression("y ~ g", {"y": EVENT, "g": GROUP.astype(str)}, "poisson")
    ends = fr.bootstrap(model, 20, scheme="parametric", rng=1).confint(method="calibrated").to_numpy()
    assert np.abs(ends[np.isfinite(ends)]).max() < 1000


def test_predictions_hide_no_limit():
    event = np.isin(np.arange(60), [*range(8), *range(20, 24), *range(40, 50)]).astype(float)
    boot = fr.bootstrap(fr.mle(careless_logit, np.column_stack([DESIGN, event]), np.zeros(3)), 400, rng=1)
    expected = contrasts(special.logit, boot.counts(), event)
    assert 0 < np.isinf(expected).sum() < 10
    np.testing.assert_array_equal(np.isinf(boot.replicates), np.isinf(expected))


@pytest.mark.parametrize("kind", ["rows", "family"])
def test_the_jackknife_and_cross_validation_keep_a_limit(kind):
    fit, link = SEPARATED[kind]
    model = fit()
    np.testing.assert_allclose(fr.jackknife(model).replicates, contrasts(link, 1 - np.eye(60)), atol=0.02)
    if kind == "family":
        shares = (np.bincount(GROUP, EVENT)[GROUP] - EVENT) / 19
        assert fr.cross_validate(model, "loo").error == pytest.approx(np.mean((EVENT - shares) ** 2), abs=1e-4)


def test_a_likelihood_ratio_is_finite_at_a_limit():
    drawn = []

    def simulate(params, rows, rng):
        drawn.append(rng.random(60) < 0.1)
        return np.column_stack([DESIGN, drawn[-1]])

    def deviance(event, groups):
        shares = (np.bincount(groups, event) / np.bincount(groups))[groups]
        return -2 * stats.bernoulli.logpmf(event, shares).sum()

    large = fr.mle(careless_logit, ROWS, np.zeros(3))
    small = fr.mle(lambda t, d: careless_logit(np.r_[t, 0, 0], d), ROWS, [0])
    test = fr.likelihood_ratio_test(large, small, 15, scheme=fr.Parametric(simulate), method="refit", rng=1)
    ratios = np.array([deviance(event, 0 * GROUP) - deviance(event, GROUP) for event in drawn])
    assert any(np.bincount(GROUP, event).min() == 0 for event in drawn)
    assert (np.abs(test.null_distribution[:, None] - ratios).min(axis=1) < 1e-4).all()


def test_a_logarithm_is_not_followed_into_rounding_error():
    def negative_binomial(theta, x):
        size, mean = np.exp(theta[0]), theta[1]
        ways = special.gammaln(x + size) - special.gammaln(size)
        return np.sum(ways + size * np.log(size / (size + mean)) + x * np.log(mean / (size + mean)))

    x = np.random.default_rng(0).poisson(4, 80)
    boot = fr.bootstrap(fr.mle(negative_binomial, x, {"log_size": 1, "mean": 3}), 10, rng=1)
    means = boot.counts() @ x / 80
    is_poisson = boot.counts() @ x**2 / 80 - means**2 < means
    assert is_poisson.any()
    assert (boot.replicates["log_size"] == np.inf).tolist() == is_poisson.tolist()
    np.testing.assert_allclose(boot.replicates["mean"], means, atol=1e-3)


def test_a_skew_normal_that_tends_to_a_half_normal():
    """Its likelihood nears that limit only about as fast as 1 / shape."""

    def loglik(theta, x):
        z = (x - theta[1]) / np.exp(theta[2])
        return special.log_ndtr(theta[0] * z) - z**2 / 2 - theta[2]

    x = stats.skewnorm.ppf((np.arange(50) + 0.5) / 50, 4)
    counts = np.ones((2, 50))
    counts[0, :8] = 0, 0, 0, 0, 5, 1, 1, 1
    counts[1, :8] = 0, 0, 0, 4, 3, 1, 0, 0
    boot = fr.bootstrap(fr.mle(loglik, x, [2, 0, 0]), counts=counts)
    for own, theta in zip(counts, boot.replicates.to_numpy(), strict=True):
        least = x[own > 0].min()
        np.testing.assert_allclose(theta, [np.inf, least, np.log(own @ (x - least) ** 2 / 50) / 2], atol=1e-4)


@pytest.mark.parametrize(("slope", "start", "limit"), [(np.asarray, 1, np.inf), (lambda t: np.exp(-t), 0, -np.inf)])
def test_a_threshold_is_finite_where_its_curve_becomes_a_step(slope, start, limit):
    level = np.repeat(np.arange(6.0), 5)
    seen = (np.arange(30) > 12) ^ np.isin(np.arange(30), [5, 15])

    def loglik(theta, rows):
        return special.log_expit((2 * rows[:, 1] - 1) * (rows[:, 0] - theta[0]) * slope(theta[1]))

    boot = fr.bootstrap(fr.mle(loglik, np.column_stack([level, seen]), [2, start]), 100, rng=1)
    drawn = boot.counts() > 0
    last_missed = np.where(drawn & ~seen, level, -1).max(axis=1)
    first_seen = np.where(drawn & seen, level, 9).min(axis=1)
    assert (boot.replicates["theta1"] == limit).tolist() == (last_missed <= first_seen).tolist()
    tied = last_missed == first_seen
    assert tied.sum() > 5
    np.testing.assert_allclose(boot.replicates["theta0"][tied], first_seen[tied], atol=3e-3)
    for first in 13, 18:
        with pytest.raises(ValueError, match="no finite maximum"):
            fr.mle(loglik, np.column_stack([level, np.arange(30) >= first]), [2, start])


def test_a_frontier_with_no_noise_is_a_constrained_regression():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(60), rng.normal(size=60)])
    y = x @ [1, 1] - np.abs(rng.normal(size=60)) + rng.normal(0, 0.35, 60)

    def loglik(theta, rows):
        z = (rows[:, 2] - rows[:, :2] @ theta[:2]) / np.exp(theta[2])
        return special.log_ndtr(-z * np.exp(theta[3])) - z**2 / 2 - theta[2]

    boot = fr.bootstrap(fr.mle(loglik, np.column_stack([x, y]), [1, 1, 0, 0.5]), 8, rng=1)
    assert not boot.status.str.startswith("failed").any()
    limits = np.flatnonzero(boot.replicates["theta3"] == np.inf)
    assert len(limits)
    for row in limits:
        drawn = np.repeat(np.arange(60), boot.counts()[row])
        above = optimize.LinearConstraint(x[drawn], y[drawn])
        expected = optimize.minimize(lambda b, i: np.mean((y[i] - x[i] @ b) ** 2), [3, 1], drawn, constraints=above)
        np.testing.assert_allclose(boot.replicates.iloc[row, :3], [*expected.x, np.log(expected.fun) / 2], atol=2e-3)


def test_two_parameters_run_away_along_a_curved_ridge():
    """A saturating curve tends to a line through 0. That is best where a parabola through 0 would bend upwards."""
    dose = np.tile([0.5, 1, 2, 4, 8], 6)
    response = 10 * dose / (15 + dose) + np.random.default_rng(5).normal(0, 0.5, 30)

    def loglik(theta, d):
        return -2 * (d["response"].to_numpy() - theta[0] / (np.exp(theta[1]) / d["dose"].to_numpy() + 1)) ** 2

    boot = fr.bootstrap(fr.mle(loglik, pd.DataFrame({"dose": dose, "response": response}), [5, 1]), 12, rng=1)
    bends = [np.polyfit(dose, response / dose, 1, w=dose * np.sqrt(counts))[0] for counts in boot.counts()]
    is_a_line = np.array(bends) > 0
    assert is_a_line.any()
    assert (boot.replicates == np.inf).all(axis=1).tolist() == is_a_line.tolist()
    assert np.isfinite(boot.replicates[~is_a_line]).all(axis=None)


def test_an_item_that_becomes_a_step_leaves_the_others_their_limits():
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)

    def loglik(theta, answers):
        eta = theta[:3] + nodes[:, None] * theta[3:]
        return np.log(np.exp(answers @ eta.T + special.log_expit(-eta).sum(axis=1)) @ weights)

    rng = np.random.default_rng(2)
    answers = 1.0 * (rng.random((200, 3)) < special.expit(rng.normal(size=(200, 1)) * [1.8, 1.5, 1.5]))
    model = fr.mle(loglik, answers, [0, 0, 0, 1, 1, 1])
    boot = fr.bootstrap(model, 12, rng=1)
    steps = np.flatnonzero(boot.replicates["theta3"] == np.inf)
    assert len(steps)
    for row in steps:
        counts, others = boot.counts()[row], boot.replicates.iloc[row].drop("theta3")
        found = optimize.minimize(lambda t, w: -w @ loglik(np.insert(t, 3, 30), answers), np.r_[0, 0, 0, 1, 1], counts)
        np.testing.assert_allclose(others, found.x, atol=2e-3)
