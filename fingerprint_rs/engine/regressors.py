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

    def __init__(self, gammas: Sequence[float] = lssvm.WIDE_GAMMAS, ridges: Sequence[float] = lssvm.RIDGES) -> None:
        self.gammas = gammas
        self.ridges = ridges

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Choose the kernel and the ridge, and fit.

        Parameters
        ----------
        X : array_like
            Points x features.
        y : array_like
            A target for each point, or a row of them.

        Returns
        -------
        LSSVM
            Itself.
        """
        features, targets = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        if not all(len(grid) > 0 and min(grid) > 0 for grid in (self.gammas, self.ridges)):
            raise ValueError("gammas and ridges must each hold one or more positive numbers.")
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
            Points x features.

        Returns
        -------
        ndarray
            A target for each point, or a row of them if `fit` was given rows.
        """
        check_is_fitted(self)
        features = validate_data(self, X, dtype=np.float64, reset=False)
        shape_of_a_target = self.loo_residuals_.shape[1:]
        return self._machine.predict(features).reshape(len(features), *shape_of_a_target)
