"""The learner, which is a regression from fingerprints to optima: the built-in LS-SVM, or any scikit-learn regressor.

A *fingerprint* is a row of *features* that sums up one resample. LS-SVM is least-squares support vector regression.

The predictions are *held out*: none comes from a model that was trained on that same resample. So the errors in the
training set are a fair measure of those elsewhere.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core import Array, Indices, choice
from . import lssvm

_FOLDS = 5  # The number of folds that cross-validate a regressor that gives no leave-one-out errors of its own.


class Regressor(Protocol):
    """A scikit-learn regressor. Wherever one is optional, None stands for the built-in LS-SVM."""

    def get_params(self) -> dict[str, Any]:
        """Return its options by name."""

    def predict(self, features: Array, /) -> Array:
        """Predict a target for each row of features."""


def check_learner(learner: object) -> None:
    """Raise an error unless this is a valid value of `learner=`."""
    if isinstance(learner, str):
        choice("learner", learner, ("lssvm", "nearest", "mars"))
    elif learner is not None and not (hasattr(learner, "predict") and hasattr(learner, "get_params")):
        raise TypeError(
            f"learner must be a scikit-learn regressor, not {learner!r}. Leave it out for the built-in one."
        )


def named_learner(learner: str | Regressor | None) -> Regressor | None:
    """Return the regressor for a value of `learner=`, or None for the built-in LS-SVM."""
    if not isinstance(learner, str):
        return learner
    if learner == "nearest":
        from sklearn.neighbors import KNeighborsRegressor

        return KNeighborsRegressor(n_neighbors=1)
    if learner == "mars":
        try:
            from pymars import Earth
        except ImportError as error:
            raise ImportError("learner='mars' needs the package mars-earth: pip install mars-earth") from error
        return Earth(max_degree=2)
    return None  # The one name left is "lssvm".


class Standardised(NamedTuple):
    """Columns with a mean of 0 and an SD of 1, and the means and SDs that they had. A constant one is only centred."""

    values: Array
    centre: Array
    spread: Array


def standardise(values: Array) -> Standardised:
    """Standardise each column."""
    centre = values.mean(axis=0)
    spread = values.std(axis=0)
    standardised = values - centre
    np.divide(standardised, spread, out=standardised, where=spread > 0)
    return Standardised(standardised, centre, spread)


def held_out_predictions(
    learner: Regressor | None, features: Array, training: Indices, targets: Array, noise: Array
) -> Array:
    """Predict the targets of every row of `features`, none from a model that saw its own target.

    `targets` and `noise` have a row for each of the `training` rows. The noise is the relative size of that row's
    error, and only the built-in LS-SVM heeds it.
    """
    if learner is None:
        machine = lssvm.train(features[training], targets, noise)
        predictions = machine.predict(features)
        predictions[training] = targets - machine.loo_residuals
        return predictions
    inputs = standardise(features).values
    outputs = standardise(targets)
    columns = [_predict_one_output(learner, inputs, training, target) for target in outputs.values.T]
    return np.column_stack(columns) * outputs.spread + outputs.centre


def _predict_one_output(learner: Regressor, features: Array, training: Indices, target: Array) -> Array:
    """Make held-out predictions of one target. The regressor itself is left as it was."""
    from sklearn.base import clone
    from sklearn.model_selection import KFold, cross_val_predict

    seeded = _seeded_copy(learner)
    fitted = clone(seeded).fit(features[training], target)
    predictions = np.array(fitted.predict(features), dtype=np.float64).ravel()
    if hasattr(fitted, "loo_residuals_"):
        predictions[training] = target - fitted.loo_residuals_
    else:
        folds = KFold(min(_FOLDS, len(training)), shuffle=True, random_state=0)
        predictions[training] = cross_val_predict(seeded, features[training], target, cv=folds).ravel()
    return predictions


def _seeded_copy(learner: Regressor) -> Regressor:
    """Copy a regressor, and seed each random state that the user left unset, so that results can be repeated."""
    from sklearn.base import clone

    copy = clone(learner)
    seeds = {}
    for name, value in copy.get_params().items():
        is_seed = name.endswith("random_state")  # That of a part of a pipeline is called "part__random_state".
        if is_seed and value is None:
            seeds[name] = 0
    copy.set_params(**seeds)
    return copy
