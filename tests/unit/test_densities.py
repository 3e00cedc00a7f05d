"""Each family's density and simulation against SciPy, and the deviance's gradient against its differences."""

import numpy as np
import pytest
from helpers import every_family
from scipy import special, stats

import fingerprint_rs as fr
from fingerprint_rs.families.base import read_family
from fingerprint_rs.families.zero_inflation import ZeroInflated
from fingerprint_rs.kernels.rowwise import RESPONSE, evaluate_rows, predictor_inputs
from fingerprint_rs.kernels.symbolic import derivative
from fingerprint_rs.kernels.tracing import log_rising
from fingerprint_rs.schemes.streams import uniforms

DATA = every_family(12)
LAWS = {
    "nbinom2": lambda eta, size: stats.nbinom(size, size / (size + np.exp(eta))),
    "nbinom1": lambda eta, extra: stats.nbinom(np.exp(eta) / extra, 1 / (1 + extra)),
    "gamma": lambda eta, cv: stats.gamma(cv**-2, scale=np.exp(eta) * cv**2),
    "beta": lambda eta, size: stats.beta(special.expit(eta) * size, special.expit(-eta) * size),
    "betabinomial": lambda eta, size: stats.betabinom(12, special.expit(eta) * size, special.expit(-eta) * size),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(("dispersion", "zeros"), [(0.7, 0), (2.5, 0.3)])
def test_simulated_responses_have_their_distribution(name, dispersion, zeros):
    family, law, n = read_family(name), LAWS[name](0.4, dispersion), 40_000
    predictors = [np.full((1, n), 0.4), np.log([[dispersion]]), *[special.logit([[zeros]])] * (zeros > 0)]
    trials = {"trials": np.full(n, 12.0)} if family.has_trials else {}
    family = ZeroInflated(family) if zeros else family
    values = family.simulate(uniforms(np.uint64(1), np.arange(1), n), *predictors, **trials)[0] * (12 if trials else 1)
    at = law.ppf(np.linspace(0.02, 0.98, 25))
    shares = np.mean(values[:, None] <= at * (1 + 1e-12), axis=0)
    np.testing.assert_allclose(shares, zeros + (1 - zeros) * law.cdf(at), atol=2 / np.sqrt(n))
    assert values.mean() == pytest.approx(family.mean(*predictors)[0, 0] * (12 if trials else 1), rel=0.06)


def test_a_rising_factorial_keeps_its_digits():
    (log_size,), n = predictor_inputs([]), np.array([0.0, 1, 7, 40, 900] * 6)
    logs = np.repeat([-30, -2, 1.9, 2.1, 12, 50], 5)
    value = log_rising(np.exp(log_size), RESPONSE)
    found = evaluate_rows([value, *(derivative(value, *[log_size] * k) for k in (1, 2, 3))], n, logs[None])
    for count, log, ours in zip(n, logs, found.T, strict=True):
        p = special.expit(np.log(np.arange(1, count)) - log)  # The sum is over log(1 + j / size).
        expected = np.logaddexp(0, np.log(np.arange(1, count)) - log), -p, p * (1 - p), -p * (1 - p) * (1 - 2 * p)
        np.testing.assert_allclose(ours, np.sum(expected, axis=1), rtol=1e-11, atol=1e-10)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("over0 ~ x + (x | g)", "nbinom2", {"zi": "~ z", "dispersion": "~ x"}),
        ("over0 ~ x + (x | g) + (1 | item)", "nbinom2", {"zi": "~ z", "dispersion": "~ x"}),
        ("over ~ x + (1 | g)", "nbinom1", {"n_agq": 4}),
        ("cbind(k, n - k) ~ x + (1 | room) + (x | g)", "betabinomial", {}),
        ("grade ~ x + (x | g) + (1 | item)", "cumulative", {}),
        ("yes ~ x + (1 | room) + (x | g)", "binomial", {"link": "probit"}),
        ("yes ~ x + (1 | room) + (x | g)", "binomial", {"link": "probit", "n_agq": 0}),
    ],
)
def test_the_gradient_is_that_of_the_deviance(formula, family, options):
    deviance = fr.glmer(formula, DATA, family, **options)._model.problem.deviance
    evaluate = deviance.of((1.0 + np.arange(deviance.data.n_clusters)[None]) % 3).evaluate
    k = deviance.layout.n_coordinates
    point, rows = np.linspace(0.1, 0.9, k), np.zeros(k, dtype=np.intp)
    ahead, behind = (evaluate(rows, point + h * np.eye(k)).deviance for h in (1e-4, -1e-4))
    np.testing.assert_allclose(evaluate(rows[:1], point[None]).gradient[0], (ahead - behind) / 2e-4, atol=2e-4)
