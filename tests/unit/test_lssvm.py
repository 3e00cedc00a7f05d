import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.utils.estimator_checks import parametrize_with_checks

import fingerprint_rs as fr
from fingerprint_rs.engine import lssvm


@parametrize_with_checks([fr.LSSVM()])
def test_it_is_a_scikit_learn_regressor(estimator, check):
    check(estimator)


@pytest.mark.parametrize("weighted", [False, True])
def test_closed_forms_match_solving_the_system_each_time(weighted):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(25, 3))
    y = np.column_stack([np.sin(x[:, 0]) + 5, x[:, 1] * x[:, 2]])
    noise = rng.uniform(1, 3, 25) if weighted else np.ones(25)
    machine = lssvm.train(x, y, noise, gammas=[0.5], ridges=[0.01])
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    kernel = np.exp(-0.5 * cdist(z, z, "sqeuclidean") / 3)

    def predictions(rows):
        ones = np.ones((len(rows), 1))
        system = np.block([[kernel[np.ix_(rows, rows)] + np.diag(0.01 * noise[rows] ** 2), ones], [ones.T, 0]])
        solution = np.linalg.solve(system, np.vstack([y[rows], [0, 0]]))
        return kernel[:, rows] @ solution[:-1] + solution[-1]

    np.testing.assert_allclose(machine.predict(x), predictions(np.arange(25)), atol=1e-9)
    left_out = [y[i] - predictions(np.delete(np.arange(25), i))[i] for i in range(25)]
    np.testing.assert_allclose(machine.loo_residuals, left_out, atol=1e-9)


def test_each_output_gets_its_own_ridge():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(80, 1))
    fitted = fr.LSSVM().fit(x, np.column_stack([x[:, 0] ** 2, rng.normal(size=80)]))
    assert fitted.ridge_[0] < 1e-6 < fitted.ridge_[1]
