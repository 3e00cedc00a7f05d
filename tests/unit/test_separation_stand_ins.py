"""Reading which of a separated resample's parameters stand in for infinity."""

from types import SimpleNamespace

import numpy as np
import pytest

from fingerprint_rs.models.glmm.stand_ins import STAND_IN, SeparationStandIns
from fingerprint_rs.models.mixed.scaled import Factor, Scaled


def reader(x, weights, n_thresholds):
    """Make a reader for one column and random intercepts, whose user's parameters are the kernels' own."""
    n = len(x)
    clusters = np.arange(n)
    data = Scaled(x[:, None], np.zeros(n), np.zeros(n), weights, (Factor(clusters, np.ones((n, 1))),), clusters)
    size = 1 + n_thresholds
    layout = SimpleNamespace(
        coefficient_places=np.arange(size),
        coefficients=SimpleNamespace(origin=np.zeros(size), basis=np.eye(size)),
        covariance=SimpleNamespace(size=1, basis=np.eye(1)),
        places=lambda block: np.array([size]),
    )
    return SeparationStandIns(data, layout, n_thresholds)


@pytest.mark.parametrize("x_without_weight", [1.0, 5.0])
def test_a_row_without_weight_does_not_change_what_an_ordered_escape_leaves_finite(x_without_weight):
    stand_ins = reader(np.array([-1.0, 1.0, x_without_weight]), np.array([1.0, 1.0, 0.0]), n_thresholds=1)
    # The slope and the threshold run off together, so that their difference stays at 0.5.
    params = np.array([[STAND_IN, STAND_IN + 0.5, 1.0]])
    for ((slope, threshold),) in stand_ins.approaches(params):
        assert threshold - slope == pytest.approx(0.5)


def test_a_pure_resample_that_already_shows_its_infinities_keeps_them():
    stand_ins = reader(np.array([-1.0, 1.0]), np.ones(2), n_thresholds=0)
    params = np.array([[-np.inf, np.inf]])
    np.testing.assert_array_equal(stand_ins.shown(params).infinities, [[0, np.inf]])
    assert np.isnan(stand_ins.approaches(params)).all()
