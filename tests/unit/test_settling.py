"""The test of whether quantiles are settled, against trying the values that the bands allow."""

import itertools

import numpy as np
import pytest

from fingerprint_rs.engine.settling import (
    are_at_quantiles,
    check_quantiles,
    check_quantiles_exactly,
    check_quantiles_sparingly,
)

SEEDS = pytest.mark.parametrize("seed", range(20))


def case(seed, n):
    """Two statistics with some ties, a failed resample and some refits; and a probability of its own for each end."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n, 2)).round(1 + seed % 3)
    bands = rng.exponential(3 / n, (n, 2))
    bands[rng.random(n) < 0.3] = 0
    values[0], bands[0] = np.nan, 0
    return rng, values, bands, rng.random((2, 2))


def numpy_quantiles(values, probabilities):
    return np.column_stack([np.nanquantile(*column) for column in zip(values.T, probabilities.T, strict=True)])


@SEEDS
def test_the_error_is_the_worst_over_every_corner_of_the_bands(seed):
    _, values, bands, probabilities = case(seed, 7)
    centre, allowed = numpy_quantiles(values, probabilities), np.array([0.2, 0.5])
    corners = [values + np.array(signs)[:, None] * bands for signs in itertools.product([-1, 1], repeat=7)]
    worst = np.max([np.abs(numpy_quantiles(corner, probabilities) - centre) for corner in corners], axis=0)
    for check in check_quantiles, check_quantiles_sparingly:
        answer = check(values, bands, probabilities, allowed)
        np.testing.assert_allclose(answer.errors, worst, atol=1e-12)
        assert answer.is_settled == (worst <= allowed).all()
    assert (check_quantiles_exactly(values, bands, probabilities).errors >= worst - 1e-12).all()


@SEEDS
@pytest.mark.parametrize("check", [check_quantiles, check_quantiles_sparingly])
def test_refitting_what_is_asked_for_brings_the_quantiles_within_what_is_allowed(check, seed):
    rng, values, bands, probabilities = case(seed, 60)
    truth, allowed = values + bands * rng.uniform(-1, 1, bands.shape), np.array([0.005, 0.02])
    while not (answer := check(values, bands, probabilities, allowed)).is_settled:
        assert bands[answer.to_refit].any()
        values[answer.to_refit], bands[answer.to_refit] = truth[answer.to_refit], 0
    assert not answer.to_refit.any()
    assert (np.abs(numpy_quantiles(values, probabilities) - numpy_quantiles(truth, probabilities)) <= allowed).all()


@SEEDS
def test_one_exact_check_gives_the_quantiles_of_refitting_everything(seed):
    rng, values, bands, probabilities = case(seed, 60)
    to_refit = check_quantiles_exactly(values, bands, probabilities).to_refit
    assert to_refit.sum() < bands.any(axis=1).sum()
    for _ in range(10):
        truth = values + bands * rng.choice([-1, -0.3, 0.6, 1], bands.shape)
        mixed = np.where(to_refit[:, None], truth, values)
        np.testing.assert_array_equal(numpy_quantiles(mixed, probabilities), numpy_quantiles(truth, probabilities))


@pytest.mark.parametrize("seed", range(5))
def test_fewer_refits_settle_every_quantile_if_they_are_as_predicted(seed):
    rng, wanted, allowed = np.random.default_rng(seed), (0.025, 0.975), np.full(3, 0.01)
    values, bands = rng.normal(size=(2000, 3)), rng.exponential(0.02, (2000, 3))
    check = check_quantiles(values, bands, wanted, allowed)
    fewest = check_quantiles_sparingly(values, bands, wanted, allowed).to_refit
    assert check.errors.max() > 0.01
    assert fewest.sum() < check.to_refit.sum()
    assert check_quantiles(values, bands * ~fewest[:, None], wanted, allowed).errors.max() <= 0.01
    ends = np.sort(values[:, 0][are_at_quantiles(values, wanted)[:, 0]])
    np.testing.assert_array_equal(ends, np.sort(values[:, 0])[[49, 50, 1949, 1950]])
