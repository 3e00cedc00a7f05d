"""How far a regression's predictor is from its bound, when some coefficients are undetermined."""

import numpy as np

from fingerprint_rs.models.regression.margins import BoundedPredictor


def test_an_undetermined_coefficient_leaves_out_the_rows_that_need_it():
    """A negative entry of the design gives no false margin, and a row that is known still counts."""
    design = np.array([[1.0, 1.0, 1.0], [-3.0, 1e-10, 2.0]])
    shape = BoundedPredictor(np.array([True, True]), design, bound=-1.0)
    params = np.array([[0.25, 0.25], [0.25, np.nan], [-1.0, np.nan], [np.nan, np.nan]])
    assert shape.margins(params).tolist() == [0.5, 1.25, 0.0, np.inf]
