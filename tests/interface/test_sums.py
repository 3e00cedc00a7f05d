"""Likelihoods with a value for each unit, whose surrogate is learnt from calls that serve every resample."""

import re
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import endpoint_error, replicate_error
from scipy import optimize, special

import fingerprint_rs as fr

RNG = np.random.default_rng(0)
X = np.c_[np.ones(200), RNG.normal(size=(200, 4))]
COUNTS = np.c_[X, RNG.poisson(np.exp(X @ [0, 0.5, -0.4, 0.3, 0]))]


def poisson(theta, d):
    eta = d[:, :-1] @ theta
    return d[:, -1] * eta - np.exp(eta)


def by_newton(weights, data=COUNTS):
    """Each resample's Poisson regression."""
    x, y, beta = data[:, :-1], data[:, -1], np.zeros((len(weights), data.shape[1] - 1))
    for _ in range(12):
        means = np.exp(beta @ x.T)
        hessians = (weights * means)[:, None] * x.T @ x
        beta += np.linalg.solve(hessians, (weights * (y - means) @ x)[:, :, None])[:, :, 0]
    return beta


def counted(loglik=poisson, data=COUNTS, start=(0, 0, 0, 0, 0), hook=lambda n: None, **options):
    """The model, and the points that it is called at from now on."""
    calls, fitted = [], False

    def recording(theta, d):
        if fitted:
            hook(len(calls))
            calls.append(theta)
        return loglik(theta, d)

    model, fitted = fr.mle(recording, data, start, **options), True
    return model, calls


def assert_endpoints_are(boot, exact, level=0.95):
    errors = boot.confint(level, "percentile").to_numpy().T - np.quantile(
        exact, [(1 - level) / 2, (1 + level) / 2], axis=0
    )
    assert np.all(np.abs(errors) <= 0.01 * exact.std(axis=0))


@cache
def usual():
    return fr.bootstrap(counted()[0], 600, rng=1)


@pytest.mark.parametrize("scheme", ["case", "bayesian", "moving-block", fr.Stratified(X[:, 1] > 0)], ids=str)
def test_fewer_calls_than_resamples(scheme):
    model, calls = counted()
    boot = fr.bootstrap(model, scheme=scheme, rng=1)
    assert boot.n_evaluations == len(calls) < 1300
    exact = by_newton(boot.counts())
    assert replicate_error(boot.replicates[boot.refitted], exact[boot.refitted]) < 0.001
    for level in (0.95, 0.99):
        assert_endpoints_are(boot, exact, level)


def test_the_summary_tells_the_calls_and_what_refitting_would_take(tmp_path):
    boot, refit = usual(), fr.bootstrap(counted()[0], 600, method="refit", rng=1)
    boot.save(tmp_path / "saved")
    pattern = r"([\d,]+) calls of the objective; refitting everything would take about ([\d,]+)\."
    made, foreseen = (
        int(n.replace(",", "")) for n in re.search(pattern, fr.load(tmp_path / "saved").summary()).groups()
    )
    assert made == boot.n_evaluations
    assert 0.6 < foreseen / refit.n_evaluations < 1.6
    assert f"{refit.n_evaluations:,} calls of the objective.\n" in refit.summary()


def test_optima_on_bounds_are_predicted_and_the_bounds_never_crossed():
    data = np.c_[X, X @ [1, 0.05, 0.1, -0.5, 1] + np.random.default_rng(2).normal(size=200)]
    model, calls = counted(lambda t, d: -((d[:, -1] - d[:, :-1] @ t) ** 2) / 2, data, [1] * 5, bounds=[(0, None)] * 5)
    boot = fr.bootstrap(model, 1000, rng=1)
    exact = np.array([optimize.nnls(X * root[:, None], data[:, -1] * root)[0] for root in np.sqrt(boot.counts())])
    assert np.min(calls) == 0
    assert boot.refitted.mean() < 0.08
    assert (boot.status == "singular").all()
    np.testing.assert_allclose(boot.replicates, exact, atol=1e-4)


def test_a_skewed_cloud_against_its_closed_form():
    """The precision of 15 numbers has a long tail."""
    x = np.random.default_rng(3).normal(size=15)
    model = fr.mle(lambda t, x: np.log(t[1]) - t[1] * (x - t[0]) ** 2, x, [0, 1], bounds=[None, (0, None)])
    boot = fr.bootstrap(model, 800, rng=1)
    means = boot.counts() @ x / 15
    assert_endpoints_are(boot, np.c_[means, 1 / (boot.counts() @ x**2 / 15 - means**2)])
    assert boot.refitted.mean() < 0.25


def test_an_optimum_beyond_an_oblique_edge_is_never_predicted():
    estimate = by_newton(np.ones((1, 200)))[0]
    edge = np.quantile(by_newton(usual().counts()) @ [0, 1, 1, -1, 1], 0.99)

    def loglik(theta, d):
        if theta @ [0, 1, 1, -1, 1] > edge:
            raise OverflowError("too far")
        return poisson(theta, d)

    with pytest.warns(UserWarning, match="too far"):
        boot = fr.bootstrap(counted(loglik, start=estimate)[0], 600, rng=1)
    assert (boot.status != "ok").tolist() == (by_newton(boot.counts()) @ [0, 1, 1, -1, 1] > edge).tolist()
    assert boot.refitted.mean() < 0.2


def test_a_second_mode_that_only_resamples_have_ends_predicting():
    def loglik(theta, d):
        return -np.log1p(((d[:, 0] - theta[0]) / 0.7) ** 2) - np.sum((d[:, 1:] - theta[1:]) ** 2, axis=1) / 2

    rng = np.random.default_rng(11)
    x = rng.normal(np.repeat([-1.1, 1.1], [62, 38]), 0.3)
    model = fr.mle(loglik, np.c_[x, rng.normal(size=(100, 2))], [-1, 0, 0])
    boot, grid = fr.bootstrap(model, 150, rng=1), np.linspace(-2, 2, 8001)
    assert boot._replicates.run.fingerprinter.surrogate is not None
    assert "second mode" not in model.summary()
    assert "second mode" in boot.summary()
    best = grid[(boot.counts() @ np.log1p(((x[:, None] - grid) / 0.7) ** 2)).argmin(axis=1)]
    np.testing.assert_allclose(boot.replicates["theta0"], best, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_learner_that_is_asked_for_gets_enough_refits(seed):
    boot = fr.bootstrap(
        fr.mle(poisson, COUNTS[:, [0, 1, 5]], [0, 0]), 400, method=fr.Auto(learner=fr.LSSVM()), rng=seed
    )
    assert_endpoints_are(boot, by_newton(boot.counts(), COUNTS[:, [0, 1, 5]]))
    assert boot.refitted.mean() < 0.2


def test_many_parameters_still_gain():
    rng = np.random.default_rng(1)
    x = np.c_[np.ones(600), rng.normal(size=(600, 9))]
    data = np.c_[x, rng.poisson(np.exp(x @ np.linspace(0.3, -0.2, 10)))]
    model, calls = counted(data=data, start=np.zeros(10))
    boot = fr.bootstrap(model, 600, rng=1)
    assert_endpoints_are(boot, by_newton(boot.counts(), data))
    assert len(calls) < 11 * 600 / 2


def test_the_jackknife():
    model = counted()[0]
    jackknife, exact = fr.jackknife(model), by_newton(1 - np.eye(200))
    np.testing.assert_allclose(jackknife.std_error, exact.std(axis=0) * np.sqrt(199), rtol=0.01)
    assert np.all(np.abs(jackknife.bias - 199 * (exact.mean(axis=0) - model.params)) < 0.01 * jackknife.std_error)
    assert jackknife.refitted.mean() < 0.4


def test_nested_resamples_have_a_surrogate_too():
    """The start-up set and two audits are about 90 refits, so far fewer resamples would leave little to save."""
    model = fr.mle(poisson, COUNTS[:, [1, 5]], [0])
    auto, refit = (fr.bootstrap(model, 200, method=method, rng=1) for method in ("auto", "refit"))
    assert endpoint_error(auto, refit, method="studentized", n_inner=25) < 0.01
    assert auto.n_evaluations < refit.n_evaluations / 2


def test_a_statsmodels_likelihood_of_ones_own():
    from statsmodels.base.model import GenericLikelihoodModel

    class Counts(GenericLikelihoodModel):
        def loglikeobs(self, theta):
            return poisson(theta, np.c_[self.exog, self.endog])

    boot = fr.bootstrap(Counts(COUNTS[:, -1], X).fit(by_newton(np.ones((1, 200)))[0], "newton", disp=0), rng=1)
    assert_endpoints_are(boot, by_newton(boot.counts()))
    assert boot.n_evaluations < 1100


def test_a_black_box_with_many_parameters_takes_a_second_step():
    model = fr.mle(lambda t, d: poisson(t, d).sum(), COUNTS, np.zeros(5))
    boot = fr.bootstrap(model, 1000, rng=1)
    assert_endpoints_are(boot, by_newton(boot.counts()))
    assert boot.refitted.mean() < 0.5


def test_the_result_does_not_depend_on_workers_or_on_being_extended():
    model, calls = counted()
    with ThreadPoolExecutor(2) as pool:
        threaded = fr.bootstrap(model, 600, rng=1, executor=pool)
    assert threaded.replicates.equals(usual().replicates)
    calls.clear()
    longer = threaded.extend(600)
    assert len(calls) < 400
    assert replicate_error(longer.replicates, fr.bootstrap(model, 1200, rng=1).replicates) < 1e-6


def test_an_interrupted_run_keeps_its_shared_calls(tmp_path):
    model, _ = counted(hook=lambda n: signal.raise_signal(signal.SIGINT) if n == 200 else None)
    with pytest.raises(KeyboardInterrupt):
        fr.bootstrap(model, 600, rng=1, checkpoint=tmp_path / "run")
    model, calls = counted()
    resumed = fr.bootstrap(model, 600, checkpoint=tmp_path / "run")
    assert len(calls) < resumed.n_evaluations - 180
    assert resumed.replicates.equals(usual().replicates)


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    """Never remake this file. It is of a gamma likelihood and these 30 numbers."""
    (path := tmp_path / "run").write_bytes((Path(__file__).parents[1] / "saved/checkpoint-2.sqlite").read_bytes())
    with closing(sqlite3.connect(path)) as file:
        assert file.execute("PRAGMA user_version").fetchone() == (2,)
    data = np.array([each**1.5 for each in np.linspace(1, 9, 30).tolist()])  # NumPy's power differs by processor.
    model, calls = counted(gamma, data, [1, 1], bounds=[(0, None)] * 2)
    resumed = fr.bootstrap(model, 200, checkpoint=path)
    # What the file saves is a fixed number of calls, and no share: those still to be made vary with the release.
    assert len(calls) < resumed.n_evaluations - 100
    assert endpoint_error(resumed, fr.bootstrap(model, 200, method="refit", rng=1)) < 0.01


def gamma(theta, x):
    return theta[0] * np.log(theta[1] * x) - theta[1] * x - special.gammaln(theta[0])
