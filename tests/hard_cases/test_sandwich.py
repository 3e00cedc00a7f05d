"""A criterion that is no log-likelihood gets the sandwich's standard errors. The data is simulated."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import fingerprint_rs as fr

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(80), RNG.normal(size=80)])
ERRORS = RNG.normal(size=80)


def minus_squares(theta, rows):
    return -((rows[:, 2] - rows[:, :2] @ theta) ** 2)


@pytest.mark.parametrize("form", [np.asarray, np.sum])
@pytest.mark.parametrize("sd", [0.05, 1.5, 1e4])
@pytest.mark.parametrize("clusters", [None, np.arange(80) // 2])
def test_a_sum_of_squares_has_robust_standard_errors(form, sd, clusters):
    y = X @ [1, 2] + sd * ERRORS
    model = fr.mle(lambda t, d: form(minus_squares(t, d)), np.column_stack([X, y]), [0, 0], clusters=clusters)
    options = {"groups": np.arange(80) if clusters is None else clusters, "use_correction": False}
    np.testing.assert_allclose(model.std_errors, sm.OLS(y, X).fit(cov_type="cluster", cov_kwds=options).bse, rtol=1e-3)
    assert "sandwich" in model.summary()


@pytest.mark.parametrize("form", [np.asarray, np.sum])
def test_a_true_likelihood_keeps_its_observed_information(form):
    model = fr.mle(lambda t, d: form(minus_squares(t, d) / 2), np.column_stack([X, X @ [1, 2] + ERRORS]), [0, 0])
    np.testing.assert_allclose(model.std_errors, np.sqrt(np.diag(np.linalg.inv(X.T @ X))), rtol=1e-4)
    assert "sandwich" not in model.summary()


def test_each_resample_is_studentized_by_its_own_sandwich():
    x = np.exp(ERRORS) / 50
    boot = fr.bootstrap(fr.mle(lambda t, x: -((x - t[0]) ** 2), x, [0]), 60, method="refit", rng=1)
    means = boot.counts() @ x / 80
    pivots = (means - x.mean()) / np.sqrt(boot.counts() @ x**2 / 80 - means**2)
    expected = x.mean() - x.std() * np.quantile(pivots, [0.975, 0.025])
    np.testing.assert_allclose(boot.confint(method="studentized").iloc[0], expected, rtol=1e-3)


def test_a_curved_valley_is_not_taken_for_a_wrong_scale():
    dose = np.tile([0.5, 1, 2, 4, 8], 6)
    response = 10 * dose / (15 + dose) + 0.35 * ERRORS[:30]

    def curve(dose, top, log_half):
        return top * dose / (np.exp(log_half) + dose)

    model = fr.mle(lambda t, d: -4 * (d[:, 1] - curve(d[:, 0], *t)) ** 2, np.column_stack([dose, response]), [5, 1])
    boot = fr.bootstrap(model, 4, rng=1)
    for counts, theta in zip(boot.counts(), boot.replicates.to_numpy(), strict=True):
        expected = optimize.curve_fit(curve, dose.repeat(counts), response.repeat(counts), [10, 3], ftol=1e-14)[0]
        np.testing.assert_allclose(theta, expected, rtol=5e-3)
