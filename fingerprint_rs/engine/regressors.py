"""The built-in learner of `lssvm.py` as a scikit-learn regressor.

The default method does not import this module, which is slow to load.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ..core import Array
from . import lssvm


class LSSVM(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Least-squares support vector regression with an RBF kernel on standardised features.

    Parameters
    ----------
    gammas, ridges : sequence of float
        The kernel is exp(-gamma * mean squared difference of the features), and the ridge is added to its diagonal.
        Each output gets the pair with the least leave-one-out error, which has a closed form.

    Attributes
    ----------
    gamma_, ridge_ : ndarray
        The pair that `fit` chose for each output.
    loo_residuals_ : ndarray
        The leave-one-out residuals.

    Examples
    --------
    >>> import numpy as np
    >>> from fingerprint_rs import LSSVM
    >>> x = np.linspace(-2, 2, 30)[:, None]
    >>> LSSVM().fit(x, x[:, 0] ** 2).predict([[1.5]]).round(3).tolist()
    [2.25]
    """

    gamma_: Array
    ridge_: Array
    loo_residuals_: Array
    _machine: lssvm.Machine

    def __init__(self, gammas: Sequence[float] = lssvm.WIDE_GAMMAS, ridges: Sequence[float] = lssvm.RIDGES) -> None:
        self.gammas = gammas
        self.ridges = ridges

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Choose the kernel and the ridge, and fit.

        Parameters
        ----------
        X : array_like
            The training points, with a row for each and a column for each feature.
        y : array_like
            A target for each point, or a row of them.

        Returns
        -------
        LSSVM
            This regressor, fitted.
        """
        features, targets = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        for grid in (self.gammas, self.ridges):
            is_valid = len(grid) > 0 and min(grid) > 0
            if not is_valid:
                raise ValueError(
                    "gammas and ridges must each hold one or more positive numbers. Leave them out for the defaults."
                )
        outputs = targets.reshape(len(targets), -1).astype(np.float64)
        self._machine = lssvm.train(features, outputs, gammas=self.gammas, ridges=self.ridges)
        self.gamma_ = self._machine.gamma
        self.ridge_ = self._machine.ridge
        self.loo_residuals_ = self._machine.loo_residuals.reshape(targets.shape)
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Predict the targets.

        Parameters
        ----------
        X : array_like
            The points to predict at, with a row for each and a column for each feature.

        Returns
        -------
        ndarray
            A target for each point, or a row of them if `fit` was given rows.
        """
        check_is_fitted(self)
        features = validate_data(self, X, dtype=np.float64, reset=False)
        predictions = self._machine.predict(features)
        was_given_rows = self.loo_residuals_.ndim == 2
        return predictions if was_given_rows else predictions.ravel()
