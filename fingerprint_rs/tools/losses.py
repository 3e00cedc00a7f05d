"""The values of `loss=`, and a model's loss on some rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core import Array, Indices, choice
from ..models.base import Model
from ..models.capabilities import ScoresRows, Unsuited, having

Loss = Callable[[Any, Any], Any]

_MOST_PAIRS = 10**7


def squared(y: Any, prediction: Any) -> Array:
    return np.sum(np.reshape(np.subtract(y, prediction, dtype=np.float64), (len(y), -1)) ** 2, axis=1)


def absolute(y: Any, prediction: Any) -> Array:
    return np.sum(np.abs(np.reshape(np.subtract(y, prediction, dtype=np.float64), (len(y), -1))), axis=1)


def zero_one(y: Any, prediction: Any) -> Array:
    return np.where(np.reshape(y != prediction, (len(y), -1)).any(axis=1), 1.0, 0.0)


_NAMED = {"squared": squared, "absolute": absolute, "0-1": zero_one}


def read_loss(loss: Any) -> Loss:
    return loss if callable(loss) else _NAMED[choice("loss", loss, _NAMED)]


def each_row(loss: Loss, y: Any, prediction: Any) -> Array:
    values = np.asarray(loss(y, prediction), dtype=np.float64)
    if values.shape != (len(y),):
        raise ValueError(
            f"loss(y, prediction) must return one value for each row, not an array of shape {values.shape}."
        )
    return values


def no_information(loss: Loss, y: np.ndarray, prediction: np.ndarray) -> float:
    """The mean loss over every pairing of a response with a prediction; or over ten million, evenly spread."""
    if loss is squared:
        return float(np.sum(y.var(axis=0) + prediction.var(axis=0) + (y.mean(axis=0) - prediction.mean(axis=0)) ** 2))
    shuffled = prediction[np.random.default_rng(0).permutation(len(y))]
    shifts = range(min(len(y), max(_MOST_PAIRS // len(y), 1)))
    return float(np.mean([each_row(loss, y, np.roll(shuffled, shift, axis=0)).mean() for shift in shifts]))


class ModelLoss:
    """By default squared error where the model predicts its response, and otherwise the negative log-likelihood."""

    def __init__(self, model: Model, loss: Any) -> None:
        self.observed, self.predict, self.negative_loglik = having(model, ScoresRows).scorer()
        by_likelihood = loss == "loglik" or (loss is None and self.predict is None)
        if by_likelihood and self.negative_loglik is None:
            raise Unsuited("it has no log-likelihood for each row")
        if not by_likelihood and self.predict is None:
            raise Unsuited('it predicts no response, so its only loss is "loglik"')
        if loss == "0-1" and not np.array_equal(self.observed, np.clip(self.observed, 0, 1)):
            raise Unsuited('the loss "0-1" is for a binomial response')
        self.loss = None if by_likelihood else _rounded if loss == "0-1" else read_loss(loss or "squared")

    def __call__(self, params: Array, rows: Indices) -> Array:
        if self.loss is None:
            return self.negative_loglik(params[None], rows)[0]
        return each_row(self.loss, self.observed[rows], self.predict(params[None], rows)[0])

    def no_information(self, params: Array) -> float:
        if self.loss is None:
            return np.nan
        return no_information(self.loss, self.observed, self.predict(params[None], slice(None))[0])


def _rounded(y: Array, probability: Array) -> Array:
    """The share of a binomial response that the likelier outcome gets wrong."""
    return np.abs(y - np.round(probability))
