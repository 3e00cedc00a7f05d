"""Modes that differ by a sign or by labels alone are one mode, on the side of the start. The data is simulated."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import fingerprint_rs as fr


def choices_and_draws(sd, n_draws):
    """Each row has a person's six signed attributes, and then the draws that simulate the person's taste."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 6))
    chosen = rng.random(x.shape) < special.expit((1 + sd * rng.normal(size=(150, 1))) * x)
    return np.column_stack([np.where(chosen, x, -x), rng.normal(size=(150, n_draws))])


def mixed_logit(theta, rows):
    tastes = theta[0] + theta[1] * rows[:, None, 6:]
    return np.log(special.expit(rows[:, :6, None] * tastes).prod(axis=1).mean(axis=1))


@pytest.mark.parametrize(("form", "side"), [(np.asarray, 1), (np.sum, -1)])
def test_a_simulated_standard_deviation_keeps_the_sign_of_its_start(form, side):
    rows = choices_and_draws(1.2, 15)
    boot = fr.bootstrap(fr.mle(lambda t, d: form(mixed_logit(t, d)), rows, [0, side / 2]), 10, rng=1)
    for counts, theta in zip(boot.counts(), boot.replicates.to_numpy(), strict=True):
        found = optimize.minimize(lambda t, w: -w @ mixed_logit(t, rows), [1, side], counts)
        assert side * found.x[1] > 0
        np.testing.assert_allclose(theta, found.x, atol=1e-3)


def test_a_standard_deviation_near_zero_never_crosses_it():
    x = np.random.default_rng(0).normal(size=60)
    x *= 1.05 / np.sqrt(np.mean(x**2))
    boot = fr.bootstrap(fr.mle(lambda t, x: stats.norm.logpdf(x, 0, np.hypot(1, t[0])), x, [-3]), 25, rng=1)
    expected = -np.sqrt(np.maximum(boot.counts() @ x**2 / 60 - 1, 0))
    np.testing.assert_allclose(boot.replicates["theta0"], expected, atol=0.02)


def two_factors(theta, y):
    loadings, correlation = np.kron(np.eye(2), np.ones((3, 1))) * theta[:6, None], np.tanh(theta[6])
    covariance = loadings @ [[1, correlation], [correlation, 1]] @ loadings.T + np.exp(theta[7]) * np.eye(6)
    return -(np.linalg.slogdet(covariance)[1] + np.sum(y @ np.linalg.inv(covariance) * y, axis=1)) / 2


def test_a_column_of_loadings_and_its_correlation_follow_the_start():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(120, 2)) @ np.linalg.cholesky([[1, 0.4], [0.4, 1]]).T
    y = factors.repeat(3, axis=1) * [0.7, 0.6, -0.5, 0.6, 0.5, 0.7] + 0.7 * rng.normal(size=(120, 6))
    truth = [0.7, 0.6, -0.5, 0.6, 0.5, 0.7, 0.4, -0.7]
    expected = optimize.minimize(lambda t: -two_factors(t, y).sum(), truth).x * [-1, -1, -1, 1, 1, 1, -1, 1]
    np.testing.assert_allclose(fr.mle(two_factors, y, [-1, -1, 1, 3, 3, 3, 0, 0]).params, expected, atol=1e-3)


def test_a_start_need_not_foresee_a_reversed_item():
    def one_factor(theta, y):
        covariance = np.outer(theta[:4], theta[:4]) + np.diag(np.exp(theta[4:]))
        return -(np.linalg.slogdet(covariance)[1] + np.sum(y @ np.linalg.inv(covariance) * y, axis=1)) / 2

    rng = np.random.default_rng(0)
    y = rng.normal(size=(150, 1)) * [0.8, 0.7, -0.6, 0.5] + 0.6 * rng.normal(size=(150, 4))
    for loading, log_variance in [(0.2, 1.7), (1.3, 3.6), (-1, 1.8)]:
        loadings = fr.mle(one_factor, y, [loading] * 4 + [log_variance] * 4).params[:4]
        assert np.sign(loadings * loading).tolist() == [1, 1, -1, 1]


def three_normals(theta, x):
    """The first component is the reference of the weights, so a swap with it changes both of their parameters."""
    return np.log(np.exp(-((x[:, None] - theta[:3]) ** 2) / 2) @ special.softmax([0, *theta[3:]]))


@pytest.mark.parametrize("start", [(-3, -2, -1), (9, 7, 8)])
def test_components_keep_the_order_of_their_starts(start):
    x = np.random.default_rng(0).normal(np.repeat([0, 3, 6], [40, 30, 20]))
    model = fr.mle(three_normals, x, [*start, 0, 0])
    boot = fr.bootstrap(model, 8, rng=1)
    ranks = np.argsort(np.argsort(start))
    for counts, theta in zip(
        [np.ones(90), *boot.counts()], [model.params.values, *boot.replicates.to_numpy()], strict=True
    ):
        found = optimize.minimize(lambda t, w: -w @ three_normals(t, x), [*3.0 * ranks, 0, 0], counts)
        assert np.argsort(np.argsort(theta[:3])).tolist() == ranks.tolist()
        assert -counts @ three_normals(theta, x) < found.fun + 1e-5


def test_a_rival_of_the_other_sign_is_no_mirror_image():
    """Outliers lie on both sides, and the model has room for those of one."""
    x, grid = np.random.default_rng(0).normal(np.repeat([0, 3, -3], [70, 15, 15])), np.linspace(-5, 5, 5001)

    def loglik(theta, x):
        return np.log(0.8 * np.exp(-(x**2) / 2) + 0.2 * np.exp(-((x - theta[0]) ** 2) / 2))

    boot = fr.bootstrap(fr.mle(loglik, x, [2]), 30, rng=1)
    best = grid[(boot.counts() @ loglik([grid], x[:, None])).argmax(axis=1)]
    assert best.min() < 0 < best.max()
    np.testing.assert_allclose(boot.replicates["theta0"], best, atol=2e-3)


def test_a_point_that_has_run_far_off_is_not_moved_across_a_mirror():
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(-2, 1, 50), rng.normal(2, 1, 50)])
    fit = fr.mle(lambda t, y: np.log(stats.norm.pdf(y, t[0]) + stats.norm.pdf(y, t[1])), y, [-1, 1])
    mirrors = fit._model.problem.original.mirrors
    estimate = fit.params.to_numpy()
    assert mirrors.nearest_image(np.array([-2, 1e9]), estimate) is None
    np.testing.assert_allclose(mirrors.nearest_image(np.array([1e9, -2]), estimate), [-2, 1e9], atol=1e-3)
