"""Held-out predictions, from the built-in LS-SVM or from any scikit-learn regressor."""

from typing import Any

import numpy as np

from ..core import Array, Indices, choice
from . import lssvm

_FOLDS = 5


def check_learner(learner: Any) -> None:
    if isinstance(learner, str):
        choice("learner", learner, ("lssvm", "nearest", "mars"))
    elif learner is not None and not all(hasattr(learner, name) for name in ("predict", "get_params")):
        raise TypeError(f"learner must be a scikit-learn regressor, not {learner!r}.")


def named_learner(learner: Any) -> Any:
    """The regressor for a value of `learner=`. None stands for the built-in LS-SVM."""
    if not isinstance(learner, str):
        return learner
    if learner == "nearest":
        from sklearn.neighbors import KNeighborsRegressor

        return KNeighborsRegressor(1)
    if learner == "mars":
        try:
            from pymars import Earth
        except ImportError as error:
            raise ImportError("learner='mars' needs the package mars-earth: pip install mars-earth") from error
        return Earth(max_degree=2)
    return None


def held_out_predictions(learner: Any, features: Array, training: Indices, targets: Array, noise: Array) -> Array:
    """Predict every row of `features`, none from a model that saw its own target.

    `targets` and `noise` (the relative size of each one's error) belong to the `training` rows.
    """
    if learner is None:
        machine = lssvm.train(features[training], targets, noise)
        predictions = machine.predict(features)
        predictions[training] = targets - machine.loo_residuals
        return predictions
    standardised = standardise(features)[0]
    scaled, centre, spread = standardise(targets)
    columns = [_predict_one_output(learner, standardised, training, target) for target in scaled.T]
    return np.column_stack(columns) * spread + centre


def standardise(values: Array) -> tuple[Array, Array, Array]:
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
