"""A response as a formula and its family give it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, are_counts, require_rows, warn
from ..families.base import Exponential, Family, HasSimulation
from ..formula.frame import ModelFrame
from ..formula.syntax import Call, Expression, deparse
from ..formula.variables import is_logical
from .capabilities import Unsuited, having
from .sample import row_values

_WHOLE_SUCCESSES = 1e-3  # As in R.


def prior_weights(data: pd.DataFrame, weights: Any) -> Array:
    """One for each row of `data`, from the `weights=` argument."""
    values = row_values(data, weights, "weights")
    if values is None:
        return np.ones(len(data))
    if not pd.api.types.is_numeric_dtype(values := values.infer_objects()):
        raise ValueError("weights must be numbers.")
    return np.asarray(values.to_numpy(dtype=np.float64, na_value=np.nan))


@dataclass(frozen=True)
class Response:
    """On the rows that are used."""

    values: Array
    """A binomial one is a proportion."""
    name: str
    index: pd.Index
    weights: Array
    """Prior weights, times any `trials`."""
    trials: Array | None = None

    def __post_init__(self) -> None:
        if not (np.isfinite(self.weights) & (self.weights >= 0)).all() or not self.weights.any():
            raise ValueError("weights must be finite and not negative, and not all 0.")

    @classmethod
    def of(cls, frame: ModelFrame, variable: Expression, prior: Array, has_trials: bool) -> "Response":
        values, trials = _proportions(frame, variable) if has_trials else (frame.numeric(variable, "response"), None)
        return cls(
            values, deparse(variable), frame.index, prior[frame.rows] * (1 if trials is None else trials), trials
        )

    def check(self, family: Family) -> None:
        y, rule = self.values, f"The response {self.name} must {family.requirement}"
        require_rows(np.asarray(family.accepts(y), dtype=bool), rule, y, self.index, family.advice)
        successes = (y * self.weights)[(y > 0) & (y < 1)]
        whole = self.trials is not None or np.allclose(successes, np.round(successes), rtol=0, atol=_WHOLE_SUCCESSES)
        if family.has_trials and not whole:
            warn(f"{self.name} times the weights is not a whole number of successes. Give the trials as weights.")
        if np.ptp(y[self.weights > 0]) == 0:
            raise ValueError(f"The response {self.name} is constant.")

    def replacements(self, table: Array, family: Family) -> Array:
        """From the user's resamples x rows to values. Binomial ones are given as successes.

        But where the data's own are weighted outcomes of 0 or 1, a table of only 0 and 1 holds such outcomes too.
        """
        trials, y = self.weights if self.trials is None else self.trials, self.values
        binary = np.isin(y, (0, 1)).all() and self.trials is None and (trials[y == 1] != 1).any()
        counted = family.has_trials and not (binary and np.isin(table, (0, 1)).all())
        for number, row in enumerate(table, 1):
            rule = f"In responses, resample {number} of {len(table)} must"
            if counted:
                fit = (row >= 0) & (row <= trials) & (are_counts(row) | (trials != np.round(trials)))
                require_rows(fit, f"{rule} count successes in the trials", row, self.index)
                row /= np.where(trials > 0, trials, 1)
            require_rows(np.asarray(family.accepts(row), dtype=bool), f"{rule} {family.requirement}", row, self.index)
        return table

    def constant(self, family: Family) -> float:
        """What the family's `loglik` leaves out."""
        return family.constant(self.values, self.weights, self.trials) if isinstance(family, Exponential) else 0.0

    def simulation(self, family: Family) -> Callable[..., Array]:
        """From uniform numbers and the predictors to new values."""
        simulate, trials = having(family, HasSimulation).simulate, self.weights if self.trials is None else self.trials
        if family.has_trials and (trials != np.round(trials)).any():
            raise Unsuited("its weights are not whole numbers of trials")
        if not family.has_trials and (self.weights != 1).any():
            raise Unsuited("a response with a prior weight has no distribution to simulate")
        return partial(simulate, trials=trials) if family.has_trials else simulate  # type: ignore[call-arg]


def _proportions(frame: ModelFrame, response: Expression) -> tuple[Array, Array | None]:
    """Proportions, and the trials if they are given by cbind(successes, failures)."""
    if isinstance(response, Call) and response.function == "cbind":
        if len(response.args) != 2:
            raise ValueError(f"{deparse(response)} must have two columns: cbind(successes, failures).")
        successes, failures = (frame.numeric(part, "response") for part in response.args)
        for part, counts in zip(response.args, (successes, failures), strict=True):
            require_rows(are_counts(counts), f"{deparse(part)} must hold counts", counts, frame.index)
        return successes / np.maximum(successes + failures, 1), successes + failures
    value = frame.evaluate(response)
    if not isinstance(value, pd.Categorical) or is_logical(value):
        return frame.numeric(response, "response"), None
    factor = value[frame.rows].remove_unused_categories()
    if len(factor.categories) != 2:
        shown = ", ".join(map(repr, factor.categories[:5]))
        raise ValueError(f"The response {deparse(response)} must have two levels, but it has: {shown}.")
    return factor.codes.astype(np.float64), None
