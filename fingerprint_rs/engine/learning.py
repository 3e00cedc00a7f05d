"""Held-out predictions, from the built-in LS-SVM or from any scikit-learn regressor."""

from typing import Any

import numpy as np

from ..arrays import Array, Indices
from . import lssvm

_FOLDS = 5


def held_out_predictions(learner: Any, features: Array, training: Indices, targets: Array, noise: Array) -> Array:
    """Predict every row of `features`, none from a model that saw its own target.

    `targets` and `noise` (the relative size of each one's error) belong to the `training` rows.
    """
    if learner is None:
        machine = lssvm.train(features[training], targets, noise)
        predictions = machine.predict(features)
        predictions[training] = targets - machine.loo_residuals
        return predictions
    standardised = _standardise(features)[0]
    scaled, centre, spread = _standardise(targets)
    columns = [_predict_one_output(learner, standardised, training, target) for target in scaled.T]
    return np.column_stack(columns) * spread + centre


def _standardise(values: Array) -> tuple[Array, Array, Array]:
    centre, spread = values.mean(axis=0), values.std(axis=0)
    return (values - centre) / np.where(spread > 0, spread, 1), centre, spread


def _predict_one_output(learner: Any, features: Array, training: Indices, target: Array) -> Array:
    from sklearn.base import clone
    from sklearn.model_selection import KFold, cross_val_predict

    learner = clone(learner)
    unseeded = [key for key, value in learner.get_params().items() if key.endswith("random_state") and value is None]
    learner.set_params(**dict.fromkeys(unseeded, 0))
    fitted = clone(learner).fit(features[training], target)
    predictions = np.array(fitted.predict(features), dtype=np.float64).ravel()
    if hasattr(fitted, "loo_residuals_"):
        predictions[training] = target - fitted.loo_residuals_
    else:
        folds = KFold(min(_FOLDS, len(training)), shuffle=True, random_state=0)
        predictions[training] = cross_val_predict(learner, features[training], target, cv=folds).ravel()
    return predictions
