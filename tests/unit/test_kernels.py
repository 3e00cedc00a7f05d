"""Compiled kernels against NumPy, SciPy and finite differences."""

import numpy as np
import pytest
from helpers import clustered
from scipy import stats

import fingerprint_rs as fr
from fingerprint_rs.kernels import numerics
from fingerprint_rs.models.lmm import deviance, profile, reduction
from fingerprint_rs.optimise.newton import descent_step
from fingerprint_rs.schemes.streams import multinomial_counts, uniforms


def test_log_and_exp_are_accurate_to_rounding():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.exp(rng.uniform(-600, 600, 500)), 1 + rng.normal(size=500) * 1e-3, [1.0]])
    np.testing.assert_allclose([numerics.vector_log(value) for value in x], np.log(x), rtol=1e-15)
    np.testing.assert_allclose([numerics.vector_exp(value) for value in np.log(x)], np.exp(np.log(x)), rtol=1e-15)


def test_a_saddle_point_is_left():
    step, gain = descent_step(np.zeros(2), np.diag([1.0, -1.0]))
    assert step[0] == 0
    assert abs(step[1]) > 0.1
    assert gain > 0.1


@pytest.mark.parametrize("reml", [True, False])
def test_deviance_derivatives_match_finite_differences(reml):
    problem = fr.lmer("y ~ x + I(x^3) + (x + I(x^2) | g)", clustered(230))._model.problem.deviance
    layout, between = problem.layout, problem.between
    weights, within = reduction.apply_weights(between, problem.within, np.arange(230) % 3 * 1.0)

    def evaluate(entries):
        white, log_dets = np.empty_like(between), np.empty_like(weights)
        deviance.whiten(between, layout.covariance.matrices(entries[None])[0], white, log_dets)
        log_det, c = deviance.weighted_sums(white, log_dets, weights, within)
        factor = np.linalg.cholesky(c)
        gradient, hessian = deviance.derivatives(white, weights, factor, 1800.0, reml, layout.covariance.entries)
        slopes = np.einsum("eab,ab->e", layout.covariance.matrices(np.eye(6)), gradient)
        return np.append(profile.profiled_deviance(log_det, factor, 1800.0, reml), slopes), hessian

    point = np.array([2.0, 0.3, -0.2, 1.0, 0.1, 0.5])
    values, hessian = evaluate(point)
    differences = np.array([(evaluate(point + h)[0] - evaluate(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(6)])
    np.testing.assert_allclose(values[1:], differences[:, 0], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(hessian, differences[:, 1:], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("n_units", [2, 7, 129, 1025])
def test_counts_are_multinomial(n_units):
    counts = multinomial_counts(np.uint64(5), np.arange(4000), n_units)
    assert (counts.sum(axis=1) == n_units).all()
    assert stats.chisquare(counts.sum(axis=0)).pvalue > 1e-3
    observed = np.bincount(np.minimum(counts[:, -1], 2).astype(int))
    law = stats.binom(n_units, 1 / n_units)
    assert stats.chisquare(observed, 4000 * np.array([law.pmf(0), law.pmf(1), law.sf(1)])).pvalue > 1e-3


def test_resamples_share_no_numbers_and_can_be_drawn_alone():
    numbers = uniforms(np.uint64(5), np.arange(300), 300)
    assert len(np.unique(numbers)) == numbers.size
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 1e-3
    np.testing.assert_array_equal(uniforms(np.uint64(5), np.array([17, 3]), 300), numbers[[17, 3]])


def test_the_stream_is_splitmix64():
    """A seed must give the same draws in every release. These are the generator's published outputs for 1234567."""
    words = np.array([6457827717110365317, 3203168211198807973, 9817491932198370423], dtype=np.uint64)
    np.testing.assert_allclose(uniforms(np.uint64(1234567), np.arange(1), 4)[0, 1:], words / 2.0**64, atol=1e-15)
