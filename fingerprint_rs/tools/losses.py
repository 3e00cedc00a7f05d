"""The values of the argument `loss=`, and a model's loss on some of its rows.

A *loss* is a function `loss(y, prediction)` that gives a number for each row. A response y may have several columns.
The *no-information* loss is what the predictions would score if they had nothing to do with their own rows' responses.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core import Array, Indices, choice
from ..models.base import Model
from ..models.capabilities import Scorer, ScoresRows, Unsuited, having

Loss = Callable[[Any, Any], Any]
"""A function that takes the responses and their predictions, and gives a number for each row."""

_MOST_PAIRS = 10**7
"""The no-information loss is a mean over at most about this many pairs of a response and a prediction."""
_SHUFFLE_SEED = 0
"""The seed of the shuffle that chooses those pairs. It is fixed, so that the loss depends on the data alone."""


def _errors(y: Any, prediction: Any) -> Array:
    """Give the responses less their predictions, as rows x columns."""
    differences = np.subtract(y, prediction, dtype=np.float64)
    return np.reshape(differences, (len(y), -1))


def squared(y: Any, prediction: Any) -> Array:
    """Give each row's sum of squared errors."""
    return np.sum(_errors(y, prediction) ** 2, axis=1)


def absolute(y: Any, prediction: Any) -> Array:
    """Give each row's sum of absolute errors."""
    return np.sum(np.abs(_errors(y, prediction)), axis=1)


def zero_one(y: Any, prediction: Any) -> Array:
    """Give 1 for each row in which any column is predicted wrongly, and 0 for the others."""
    is_wrong = np.reshape(y != prediction, (len(y), -1))
    return np.where(is_wrong.any(axis=1), 1.0, 0.0)


def _binomial_zero_one(y: Array, probability: Array) -> Array:
    """Give the share of each row's trials that the likelier outcome gets wrong. y is its share of successes."""
    return np.abs(y - np.round(probability))


_LOSSES_BY_NAME = {"squared": squared, "absolute": absolute, "0-1": zero_one}


def read_loss(loss: Any, default: str) -> Loss:
    """Give the function for the argument `loss=`, which is a function or a name. Without one, it is the `default`."""
    if loss is None:
        loss = default
    if callable(loss):
        return loss
    return _LOSSES_BY_NAME[choice("loss", loss, _LOSSES_BY_NAME)]


def each_row(loss: Loss, y: Any, prediction: Any) -> Array:
    """Call a loss, which may be the user's, and check that it gives one value for each row."""
    values = np.asarray(loss(y, prediction), dtype=np.float64)
    if values.shape != (len(y),):
        raise ValueError(
            f"loss(y, prediction) must return one value for each row, not an array of shape {values.shape}. "
            "Do not sum or average over the rows."
        )
    return values


def no_information(loss: Loss, y: np.ndarray, prediction: np.ndarray) -> float:
    """Give the mean loss over every pairing of a response with a prediction.

    For squared error that is var(y) + var(prediction) + the squared difference of their means, summed over columns.
    For any other loss the predictions are shuffled, and then rotated past the responses one place at a time. If that
    stops at `_MOST_PAIRS`, every row has still been used equally often.
    """
    if loss is squared:
        mean_errors = y.mean(axis=0) - prediction.mean(axis=0)
        return float(np.sum(y.var(axis=0) + prediction.var(axis=0) + mean_errors**2))
    n_rows = len(y)
    random_order = np.random.default_rng(_SHUFFLE_SEED).permutation(n_rows)
    shuffled = prediction[random_order]
    affordable_shifts = max(_MOST_PAIRS // n_rows, 1)
    n_shifts = min(n_rows, affordable_shifts)
    mean_losses = []
    for shift in range(n_shifts):
        rotated = np.roll(shuffled, shift, axis=0)
        mean_losses.append(each_row(loss, y, rotated).mean())
    return float(np.mean(mean_losses))


class ModelLoss:
    """The loss of one of our models on its own rows, at any parameters.

    By default it is squared error if the model predicts its response, and otherwise the negative log-likelihood.
    """

    scorer: Scorer
    """The model's responses, and its functions that predict them and give their negative log-likelihoods."""
    of_predictions: Loss | None
    """The loss of the model's predictions. It is None if the loss is the negative log-likelihood."""

    def __init__(self, model: Model, loss: Any) -> None:
        """Read the argument `loss=`, and raise `Unsuited` if the model cannot give that loss."""
        self.scorer = having(model, ScoresRows).scorer()
        self.of_predictions = self._read(loss)

    def _read(self, loss: Any) -> Loss | None:
        """Give the function that the argument `loss=` asks for, or None for the negative log-likelihood."""
        predicts = self.scorer.predict is not None
        if loss == "loglik" or (loss is None and not predicts):
            if self.scorer.negative_loglik is None:
                raise Unsuited("it has no log-likelihood for each row")
            return None
        if not predicts:
            raise Unsuited('it predicts no response, so its only loss is "loglik"')
        if loss == "0-1":
            observed = self.scorer.observed
            are_shares = np.all((observed >= 0) & (observed <= 1))
            if not are_shares:
                raise Unsuited('the loss "0-1" is for a binomial response')
            return _binomial_zero_one
        return read_loss(loss, default="squared")

    def __call__(self, params: Array, rows: Indices) -> Array:
        """Give the loss of each of these rows, at one vector of parameters."""
        if self.of_predictions is None:
            (losses,) = self.scorer.negative_loglik(params[None], rows)
            return losses
        (prediction,) = self.scorer.predict(params[None], rows)
        return each_row(self.of_predictions, self.scorer.observed[rows], prediction)

    def no_information(self, params: Array) -> float:
        """Give the no-information loss at one vector of parameters. The negative log-likelihood has none, so is NaN."""
        if self.of_predictions is None:
            return np.nan
        all_rows = slice(None)
        (prediction,) = self.scorer.predict(params[None], all_rows)
        return no_information(self.of_predictions, self.scorer.observed, prediction)
