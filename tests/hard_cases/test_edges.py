"""Likelihoods whose support depends on their parameters, and others that are hard to search."""

import numpy as np
import pytest
from helpers import replicate_error
from scipy import optimize, special, stats

import fingerprint_rs as fr

LIFETIMES = stats.weibull_min.rvs(1.4, 100, 10, size=80, random_state=1)


def weibull(theta, x):
    """SciPy's `weibull_min.logpdf`, without the handling of arguments that takes most of its time."""
    shape, threshold, scale = theta
    if not (shape > 0 and scale > 0):
        return np.full(len(x), np.nan)
    z = (x - threshold) / scale
    return np.where(z < 0, -np.inf, np.log(shape) + special.xlogy(shape - 1, z) - z**shape - np.log(scale))


def resamples(boot, data):
    return [np.repeat(data, counts, axis=0) for counts in boot.counts()]


def weibull_peak(x):
    """The highest peak of the likelihood profiled over the threshold. Towards min(x) it grows without limit."""

    def profile(log_gap):
        z = x - x.min() + np.exp(log_gap)
        centred = np.log(z) - np.log(z).mean()
        c = optimize.brentq(lambda c: 1 / c - (powers := z**c) @ centred / powers.sum(), 0.05, 100)
        theta = c, x.min() - np.exp(log_gap), np.mean(z**c) ** (1 / c)
        return -np.sum(np.log(c / z) + c * np.log(z / theta[2]) - (z / theta[2]) ** c), theta

    grid = np.linspace(-9, 2, 45)
    values = np.array([profile(log_gap)[0] for log_gap in grid])
    for i in np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:])):
        return profile(optimize.minimize_scalar(lambda at: profile(at)[0], grid[i : i + 3]).x)[1]
    return [np.nan] * 3


def test_a_threshold_gives_the_same_replicates_from_any_start():
    expected = None
    for start in [(1, 99, 5), (2, 95, 15), (1, 90, 10)]:
        with pytest.warns(UserWarning, match="no finite optimum"):
            boot = fr.bootstrap(fr.mle(weibull, LIFETIMES, start), 200 if expected is None else 55, rng=1)
        expected = np.array(list(map(weibull_peak, resamples(boot, LIFETIMES)))) if expected is None else expected
        np.testing.assert_allclose(boot.replicates, expected[: len(boot.status)], atol=2e-3)
        assert (boot.status == "ok").tolist() == np.isfinite(expected[: len(boot.status), 0]).tolist()


def test_a_threshold_may_be_bounded_by_the_least_value():
    model = fr.mle(weibull, LIFETIMES, (1, 90, 10), bounds=[None, (None, LIFETIMES.min()), None])
    np.testing.assert_allclose(model.params, weibull_peak(LIFETIMES), atol=1e-4)
    with pytest.warns(UserWarning, match="no finite optimum|log-likelihood is inf"):
        boot = fr.bootstrap(model, 40, rng=1)
    assert boot.replicates["theta0"].min() > 1  # Below that, the likelihood has a pole on the bound.


@pytest.mark.parametrize(
    ("law", "truth", "starts"),
    [(stats.gamma, (2, 5, 3), [(2, 4, 3), (5, 0, 1)]), (stats.lognorm, (0.5, 10, 4), [(1, 9, 3), (0.2, 0, 15)])],
)
def test_other_thresholds_give_stationary_points_from_any_start(law, truth, starts):
    x = law.rvs(*truth, size=80, random_state=6)
    one, other = (fr.bootstrap(fr.mle(lambda t, x: law.logpdf(x, *t), x, start), 40, rng=1) for start in starts)
    assert one.status.equals(other.status)
    assert (ok := one.status == "ok").mean() > 0.9
    assert replicate_error(one.replicates[ok], other.replicates[ok]) < 0.005
    for theta, resample in zip(one.replicates.to_numpy(), resamples(one, x), strict=True):
        assert np.isnan(theta).all() or np.abs(optimize.approx_fprime(theta, law.nnlf, 1e-8, resample)).max() < 0.02


def pareto_fit(x):
    shape, _, scale = stats.genpareto.fit(x, floc=x.min())
    return shape, x.min(), scale


def frontier_fit(d):
    line = optimize.linprog([-1, -d[:, 0].mean()], np.c_[d[:, 0] ** 0, d[:, 0]], d[:, 1], bounds=(None, None)).x
    return *line, np.mean(d[:, 1] - line[0] - line[1] * d[:, 0])


def with_a_sentinel(theta, x):
    return -1e10 if theta[0] > x.min() or theta[1] <= 0 else np.sum(-np.log(theta[1]) - (x - theta[0]) / theta[1])


EXCESSES, TIMES = stats.genpareto.rvs(0.2, 10, 2, size=80, random_state=1), np.linspace(0, 5, 80)
EDGES = {
    "generalised Pareto": (lambda t, x: stats.genpareto.logpdf(x, *t), EXCESSES, (0.1, 9, 1), pareto_fit),
    "Pareto": (
        lambda t, x: stats.pareto.logpdf(x, t[0], scale=t[1]), EXCESSES, (1, 1),
        lambda x: (1 / np.log(x / x.min()).mean(), x.min()),
    ),
    "uniform": (lambda t, x: stats.uniform.logpdf(x, *t).sum(), EXCESSES, (0, 50), lambda x: (x.min(), np.ptp(x))),
    "sentinel": (with_a_sentinel, EXCESSES, (0, 1), lambda x: (x.min(), x.mean() - x.min())),
    "frontier": (
        lambda t, d: stats.expon.logpdf(d[:, 1], t[0] + t[1] * d[:, 0], t[2]), np.c_[TIMES, 2 * TIMES + EXCESSES],
        (0, 0, 5), frontier_fit,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", EDGES)
def test_an_optimum_on_the_edge_of_the_support(name):
    loglik, data, start, exact = EDGES[name]
    with pytest.warns(UserWarning, match="edge of the support.*irregular"):
        boot = fr.bootstrap(fr.mle(loglik, data, start), 25, rng=1)
    np.testing.assert_allclose(boot.estimate, exact(data), atol=3e-4)
    assert replicate_error(boot.replicates, list(map(exact, resamples(boot, data)))) < 0.005
    assert (boot.status == "singular").all()
    assert "irregular" in boot.summary()


def negative_binomial(theta, x):
    size, mean = theta
    choices = special.gammaln(x + size) - special.gammaln(size)
    return choices + size * np.log(size / (size + mean)) + x * np.log(mean / (size + mean))


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_a_likelihood_that_levels_off_is_refused(seed):
    counts = np.random.default_rng(seed).poisson(4, 80)
    assert counts.var() < counts.mean()
    with pytest.raises(ValueError, match=r"no finite maximum|does not determine"):
        fr.mle(negative_binomial, counts, [5, 3])


def test_a_resample_whose_likelihood_levels_off_is_at_its_limit():
    """The size has a finite estimate just where the variance exceeds the mean."""
    counts = np.random.default_rng(0).poisson(4, 80)
    boot = fr.bootstrap(fr.mle(negative_binomial, counts, [5, 3]), 30, rng=1)
    ratios, ok = np.array([x.var() / x.mean() for x in resamples(boot, counts)]), np.asarray(boot.status) == "ok"
    assert 5 < np.sum(ratios < 1) < 25
    assert (boot.replicates["theta0"][ratios < 1] == np.inf).all()
    assert ok[ratios > 1.01].all()


def test_a_likelihood_that_only_rises_to_a_pole_is_refused():
    with pytest.raises(ValueError, match="no finite maximum"):
        fr.mle(weibull, stats.weibull_min.rvs(0.6, 100, 10, size=80, random_state=1), (1, 99, 5))


HEIGHTS = stats.norm.rvs(5, 2, size=300, random_state=8)


@pytest.mark.parametrize("form", [np.asarray, np.sum])
@pytest.mark.parametrize("width", [1e-6, 1e-3, 0.05])
@pytest.mark.parametrize("method", ["auto", "refit", "F2P32"])
def test_narrow_bounds_are_never_crossed(form, width, method):
    bounds, tried = np.array([HEIGHTS.mean(), HEIGHTS.std()])[:, None] + [-width / 3, width], []

    def loglik(theta, x):
        tried.append(theta)
        return form(-np.log(theta[1]) - ((x - theta[0]) / theta[1]) ** 2 / 2)

    boot = fr.bootstrap(fr.mle(loglik, HEIGHTS, bounds[:, 1], bounds=bounds.tolist()), 100, method=method, rng=1)
    boot.confint(method="studentized" if method == "refit" else "percentile")
    assert ((bounds[:, 0] <= np.array(tried)) & (np.array(tried) <= bounds[:, 1])).all()
    if method != "F2P32":
        means = np.clip(boot.counts() @ HEIGHTS / 300, *bounds[0])
        np.testing.assert_allclose(boot.replicates["theta0"], means, atol=2e-4)


@pytest.mark.parametrize("form", [np.asarray, np.sum])
@pytest.mark.parametrize(
    ("loglik", "start", "exact"),
    [
        (lambda t, x: -np.log(t[1]) - ((x - t[0]) / t[1]) ** 2 / 2, (1, 1), lambda x: (x.mean(), x.std())),
        (lambda t, x: np.log(t[0]) - t[0] * x * x, (1,), lambda x: (1 / np.mean(x * x),)),
        (
            lambda t, x: (x > 5) * t[0] - np.logaddexp(0, t[0]),
            (1,),
            lambda x: (np.log(np.sum(x > 5) / np.sum(x <= 5)),),
        ),
    ],
)
def test_single_precision_is_noise_and_no_kink(form, loglik, start, exact):
    model = fr.mle(lambda t, x: form(loglik(t.astype(np.float32), x.astype(np.float32))), HEIGHTS, start)
    boot = fr.bootstrap(model, 300, method="refit", rng=1)
    assert "kink" not in boot.summary()
    assert boot.n_evaluations < 30 * 300
    assert replicate_error(boot.replicates, list(map(exact, resamples(boot, HEIGHTS)))) < 0.01
