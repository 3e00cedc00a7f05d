"""The paper's methods, against SciPy's Nelder-Mead, closed forms and outside counts."""

import numpy as np
import pytest
from helpers import clustered, endpoint_error, replicate_error
from scipy import optimize, special, stats

import fingerprint_rs as fr
from fingerprint_rs.optimise import nelder_mead
from fingerprint_rs.reproduce._toys import CONSTRAINED, EXPONENTIAL, REGRESSION, ToyBootstrap

X = np.random.default_rng(0).gamma(3, 2, 150)


class Gamma:
    calls = 0

    def __call__(self, theta, x):
        self.calls += 1
        return (theta[0] - 1) * np.log(x) - x / theta[1] - theta[0] * np.log(theta[1]) - special.gammaln(theta[0])


def gamma_model():
    loglik = Gamma()
    return loglik, fr.mle(loglik, X, [1, 1], bounds=[(1e-3, None)] * 2)


@pytest.mark.parametrize("function", [optimize.rosen, lambda x: np.sqrt(np.abs(x - 0.3)).sum()])
def test_nelder_mead_takes_scipys_steps(function):
    starts = np.random.default_rng(0).normal(size=(6, 3)) * [1, 1, 0]
    calls = np.zeros(len(starts), int)

    def values_at(rows, points):
        np.add.at(calls, rows, 1)
        return np.array([[function(point)] for point in points])

    best, converged = nelder_mead.minimise(values_at, starts, nelder_mead.fminsearch_moves(starts))
    options = {"xatol": 1e-6, "fatol": 1e-6, "maxfev": 10**4, "maxiter": 10**4}
    expected = [optimize.minimize(function, start, method="Nelder-Mead", options=options) for start in starts]
    assert converged.all()
    assert calls.tolist() == [each.nfev for each in expected]
    np.testing.assert_allclose(best[:, 1:], [each.x for each in expected], atol=1e-9)


METHODS = [
    "naive",
    "original",
    "F1P0",
    "F2P7",
    fr.Published(bypass=9, newton_steps=2),
    fr.Published(bypass=9, tails=True, simplex="fminsearch"),
    fr.Published(fingerprint="moments", bypass=3, learner="nearest"),
]


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_evaluations_equal_an_outside_count_and_optimised_replicates_are_exact(method):
    loglik, model = gamma_model()
    loglik.calls = 0
    boot = fr.bootstrap(model, 100, method=method, rng=1)
    assert boot.n_evaluations == loglik.calls
    exact = [stats.gamma.fit(np.repeat(X, counts), floc=0)[::2] for counts in boot.counts()[boot.refitted]]
    assert replicate_error(boot.replicates[boot.refitted], exact) < 1e-3
    assert boot.verified == boot.refitted.all() == ("unverified" not in boot.summary())
    assert boot.to_frame()["pred_lower"].isna().all() != boot.verified


def test_the_bypass_ratio_and_the_start_up_set(twin_model):
    assert fr.bootstrap(twin_model, 330, method="F1P32", rng=1).refitted.sum() == 10
    boot = fr.bootstrap(twin_model, 300, method="F1P1000", rng=1)
    fingerprints = boot._replicates.run.features
    assert boot.refitted[[*fingerprints.argmin(axis=0), *fingerprints.argmax(axis=0)]].all()
    assert 5 <= boot.refitted.sum() <= 9
    assert boot.n_evaluations == 4 * 300 + boot._replicates.run.search_evaluations.sum()


def test_each_refinement_pays(twin_model):
    def run(method):
        return fr.bootstrap(twin_model, 400, method=method, rng=1)

    exact = run("refit")
    costs = [run(method).n_evaluations for method in ("naive", "original", fr.Published(simplex="fminsearch"), "F1P0")]
    assert costs == sorted(costs, reverse=True)
    raw, polished, tails = (run(fr.Published(bypass=20, **o)) for o in ({}, {"newton_steps": 2}, {"tails": True}))
    assert replicate_error(polished.replicates, exact.replicates) < 0.01 < endpoint_error(raw, exact)
    assert endpoint_error(tails, exact, method="percentile") < 0.01
    assert tails.refitted.mean() < 0.6


@pytest.mark.parametrize("learner", ["lssvm", "mars", "nearest"])
def test_learners_predict_the_toy_regression(learner):
    data = REGRESSION.simulate(np.random.default_rng(0))
    boot = fr.bootstrap(REGRESSION.fit(data), 300, method=fr.Published(fingerprint=2, bypass=6, learner=learner), rng=1)
    exact = boot.counts() @ np.prod(data, axis=1) / (boot.counts() @ data[:, 0] ** 2)
    error = np.sqrt(np.mean((boot.replicates["theta0"] - exact) ** 2)) / exact.std()
    assert 0 < error < {"lssvm": 0.003, "mars": 0.05, "nearest": 0.5}[learner]


def test_the_exponentials_optimum_is_linear_in_the_first_fingerprint():
    boot = ToyBootstrap(EXPONENTIAL, 200, seed=0)
    run, errors = boot.learning(1)
    means = boot.draws.take(np.arange(200)) @ boot.data / 100
    np.testing.assert_allclose(run.params[:, 0], means, atol=2e-6)
    assert np.corrcoef(run.features[:, 0], means)[0, 1] == pytest.approx(-1, abs=1e-10)
    assert np.abs(errors[20:]).max() < 1e-3


def test_the_regressions_optimum_is_a_function_of_the_second_fingerprint_only():
    boot = ToyBootstrap(REGRESSION, 200, seed=0)
    (_, first), (run, second) = boot.learning(1), boot.learning(2)
    newton = boot.surface.optimum + boot.surface.steps / 2 - run.features[:, 0] / run.features[:, 1]
    np.testing.assert_allclose(run.params[:, 0], newton, atol=2e-6)
    assert np.median(np.abs(second[100:])) < 1e-3 * run.params.std() < 0.1 * np.median(np.abs(first[100:]))


@pytest.mark.parametrize("method", ["original", "F2P0", "F2P4", "auto"])
def test_the_constrained_regression_is_the_clipped_one(method):
    data = REGRESSION.simulate(np.random.default_rng(1))
    data[:, 1] += (2.05 - data[:, 1] @ data[:, 0] / (data[:, 0] @ data[:, 0])) * data[:, 0]
    boot = fr.bootstrap(CONSTRAINED.fit(data), 200, method=method, rng=1)
    free = boot.counts() @ np.prod(data, axis=1) / (boot.counts() @ data[:, 0] ** 2)
    assert replicate_error(boot.replicates["theta0"], np.maximum(free, 2)) < 0.1
    assert boot.replicates["theta0"].min() == 2
    assert np.mean((boot.status == "singular") == (free < 2)) > 0.97


@pytest.mark.parametrize("scheme", ["case", "parametric"])
def test_compiled_objectives_lead_to_the_same_optima(scheme):
    data = clustered(30).assign(z=lambda d: stats.genextreme.rvs(-0.2, d.x, random_state=0))
    for model in fr.lmer("y ~ x + (x || g)", data), fr.gev("z ~ x", data, scale="~x", clusters="g"):
        published, exact = (fr.bootstrap(model, 40, scheme=scheme, method=m, rng=1) for m in ("F1P0", "refit"))
        assert replicate_error(published.replicates, exact.replicates) < 2e-3


def test_a_failing_resample_gets_its_reason():
    def loglik(theta, x):
        if X[0] not in x:
            raise ArithmeticError("no first row")
        return -((x - theta[0]) ** 2)

    with pytest.warns(UserWarning, match="no first row"):
        boot = fr.bootstrap(fr.mle(loglik, X, [1]), 60, method="F1P3", rng=1)
    assert (boot.replicates["theta0"].isna() == (boot.counts()[:, 0] == 0)).all()


def test_refusals():
    with pytest.raises(ValueError, match="nothing to optimise"):
        fr.bootstrap(fr.statistic(np.mean, X), method="F1P4")
    with pytest.raises(ValueError, match="fingerprint must be 1, 2"):
        fr.bootstrap(gamma_model()[1], method="F3P4")
