"""The surrogate's interpolants, against closed forms, differences and leaving points out."""

from dataclasses import replace

import numpy as np
import pytest

from fingerprint_rs.engine.surrogate.axes import Axes
from fingerprint_rs.engine.surrogate.interpolation import Interpolation
from fingerprint_rs.engine.surrogate.tuning import _misfit, tuned

RNG = np.random.default_rng(0)
POINTS, TRIED = RNG.normal(size=(150, 3)), 0.7 * RNG.normal(size=(20, 3))
ROUND = Axes(np.zeros(3), np.ones(3), np.zeros(3), np.eye(3), 0.05 * np.eye(3))
LEAN = np.eye(3) + 0.3 * np.tri(3, k=-1)
SKEW = Axes(np.full(3, 0.2), np.array([1, 1.3, 0.8]), np.array([0.1, 0, -0.1]), LEAN, 0.15 * LEAN.T)
RIDGE = np.array([0.6, 0.8, 0])


def bowl(x):
    return np.exp(0.5 * x @ RIDGE) + np.sum(x**2, axis=-1) / 2


def interpolant(axes, points, tried):
    fit = Interpolation(axes, points)
    functions = fit.through(np.tile(bowl(points), (len(tried), 1)))
    return fit, functions, axes.bent(tried)


def slope_error(axes, points):
    fit, functions, u = interpolant(axes, points, TRIED)
    exact = 0.5 * np.exp(0.5 * TRIED @ RIDGE)[:, None] * RIDGE + TRIED
    return np.abs(fit.at(functions, u)[1] * axes.slopes(u) - exact).max()


def test_it_passes_through_its_points_and_improves_with_more():
    fit, functions, u = interpolant(SKEW, POINTS, POINTS)
    np.testing.assert_allclose(fit.at(functions, u)[0], bowl(POINTS), atol=1e-6)
    np.testing.assert_allclose(SKEW.points(u), POINTS, atol=1e-9)
    assert slope_error(ROUND, POINTS) < slope_error(ROUND, POINTS[:40]) / 100


def test_nodes_that_coincide_are_refused():
    with pytest.raises(np.linalg.LinAlgError, match="cannot be interpolated"):
        Interpolation(replace(ROUND, metric=np.zeros((3, 3))), POINTS)


def test_its_derivatives_are_its_own():
    fit, functions, u = interpolant(SKEW, POINTS[:60], TRIED)
    ahead, behind = ([fit.at(functions, u + sign * 1e-4 * axis) for axis in np.eye(3)] for sign in (1, -1))
    slopes, curves = (np.stack([a[i] - b[i] for a, b in zip(ahead, behind, strict=True)], -1) / 2e-4 for i in (0, 1))
    np.testing.assert_allclose(fit.at(functions, u)[1], slopes, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(fit.all_gradients(functions, u)[:, 3], slopes, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(fit.hessians(functions, u), curves, rtol=1e-5, atol=1e-5)


def test_held_out_errors_are_those_of_leaving_each_point_out():
    points = POINTS[:50]
    fit, whole, _ = interpolant(SKEW, points, points[:1])
    for i in (0, 17, 49):
        rest, functions, u = interpolant(SKEW, np.delete(points, i, 0), points[[i]])
        error = bowl(points[i]) - rest.at(functions, u)[0][0]
        assert whole.weights[0, i] / fit.inverse()[i, i] == pytest.approx(error, rel=1e-4)


def test_the_marginal_likelihoods_gradient():
    def misfit(**changes):
        return _misfit(Interpolation(replace(SKEW, **changes), POINTS[:60]), bowl(POINTS[:60])[None])

    _, by_bends, by_metric = misfit()
    for name, slopes in [("bends", by_bends), ("metric", by_metric)]:
        move = 1e-5 * np.random.default_rng(1).normal(size=slopes.shape)
        ahead, behind = (misfit(**{name: getattr(SKEW, name) + sign * move})[0] for sign in (1, -1))
        assert np.sum(slopes * move) == pytest.approx((ahead - behind) / 2, rel=1e-3)


def test_tuning_finds_the_direction_that_is_not_quadratic():
    axes = tuned(ROUND, POINTS[:70], bowl(POINTS[:70])[None])
    assert abs(np.linalg.svd(axes.metric)[0][:, 0] @ RIDGE) > 0.99
    assert slope_error(axes, POINTS[:70]) < slope_error(ROUND, POINTS[:70]) / 3
