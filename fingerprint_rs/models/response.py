"""A response as a formula and its family give it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, are_counts, limits, require_rows, warn
from ..families.base import Family, HasSimulation, exponential
from ..formula.frame import ModelFrame
from ..formula.syntax import Call, Expression, Name, deparse
from ..formula.variables import column, is_logical, level_name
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
    """A binomial one is a proportion, and an ordered one the position of its category among the `levels`."""
    name: str
    index: pd.Index
    weights: Array
    """Prior weights, times any `trials`."""
    trials: Array | None = None
    levels: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not (np.isfinite(self.weights) & (self.weights >= 0)).all() or not self.weights.any():
            raise ValueError("weights must be finite and not negative, and not all 0.")

    @classmethod
    def of(cls, frame: ModelFrame, variable: Expression, prior: Array, family: Family | None) -> "Response":
        name, prior, trials = deparse(variable), prior[frame.rows], None
        if family is not None and family.ordered:
            factor = _categories(frame, variable)
            levels = tuple(map(level_name, factor.categories))
            return cls(factor.codes.astype(np.float64), name, frame.index, prior, levels=levels)
        if family is not None and family.has_trials:
            values, trials = _proportions(frame, variable)
        else:
            values = frame.numeric(variable, "response")
        return cls(values, name, frame.index, prior * (1 if trials is None else trials), trials)

    @property
    def counted_trials(self) -> Array:
        return self.weights if self.trials is None else self.trials

    @cached_property
    def scores(self) -> Array:
        """The numbers that stand for the `levels`: their names if all are numbers, and otherwise 1, 2 and so on."""
        named = pd.to_numeric(pd.Series(self.levels, dtype=object), errors="coerce").to_numpy(np.float64)
        return named if np.isfinite(named).all() and len(set(named)) == len(named) else np.arange(1.0, len(named) + 1)

    @property
    def observed(self) -> Array:
        """On the scale of predictions."""
        return self.scores[self.values.astype(np.intp)] if self.levels else self.values

    def check(self, family: Family) -> None:
        y, rule = self.values, f"The response {self.name} must {family.requirement}"
        require_rows(np.asarray(family.accepts(y), dtype=bool), rule, y, self.index, family.advice)
        successes = (y * self.weights)[(y > 0) & (y < 1)]
        whole = self.trials is not None or np.allclose(successes, np.round(successes), rtol=0, atol=_WHOLE_SUCCESSES)
        if family.has_trials and not whole:
            warn(f"{self.name} times the weights is not a whole number of successes. Give the trials as weights.")
        if np.ptp(y[self.weights > 0]) == 0:
            raise ValueError(f"The response {self.name} is constant.")
        if "log_dispersion" in family.parameters and family.has_trials and self.counted_trials.max() <= 1:
            raise ValueError(
                f"With one trial in each row, {self.name} tells nothing of a dispersion. Use the binomial."
            )
        limits.require(len(self.levels), limits.CATEGORIES, f"The categories of {self.name}", "Merge some of them.")

    def from_simulate(self, table: Array) -> Array:
        """Resamples x rows of successes, from that or from the other two ways in which R writes them.

        One has each resample's failures after its successes, and the other has shares.
        """
        trials = self.counted_trials
        if len(table) % 2 == 0 and (table[::2] + table[1::2] == trials).all():
            return table[::2]
        return np.round(table * trials, 8) if (table <= 1).all() and (table % 1 != 0).any() else table

    def replacements(self, table: Array, family: Family) -> Array:
        """From the user's resamples x rows to values. Ordered ones are given as `scores`, and binomial as successes.

        But where the data's own are weighted outcomes of 0 or 1, a table of only 0 and 1 holds such outcomes too.
        """
        trials, y = self.counted_trials, self.values
        binary = np.isin(y, (0, 1)).all() and self.trials is None and (trials[y == 1] != 1).any()
        counted = family.has_trials and not (binary and np.isin(table, (0, 1)).all())
        for number, row in enumerate(table, 1):
            rule = f"In responses, resample {number} of {len(table)} must"
            if self.levels:
                places = pd.Index(self.scores).get_indexer(row)
                require_rows(
                    places >= 0, f"{rule} hold one of {', '.join(f'{x:g}' for x in self.scores)}", row, self.index
                )
                row[:] = places
            if counted:
                fit = (row >= 0) & (row <= trials) & (are_counts(row) | (trials != np.round(trials)))
                require_rows(fit, f"{rule} count successes in the trials", row, self.index)
                row /= np.where(trials > 0, trials, 1)
            require_rows(np.asarray(family.accepts(row), dtype=bool), f"{rule} {family.requirement}", row, self.index)
        return table

    def constant(self, family: Family) -> float:
        """What the family's `loglik` leaves out."""
        return 0.0 if (own := exponential(family)) is None else own.constant(self.values, self.weights, self.trials)

    def simulation(self, family: Family) -> Callable[..., Array]:
        """From uniform numbers and the predictors to new values."""
        simulate, trials = having(family, HasSimulation).simulate, self.counted_trials
        if family.has_trials and (trials != np.round(trials)).any():
            raise Unsuited("its weights are not whole numbers of trials")
        if not family.has_trials and (self.weights != 1).any():
            raise Unsuited("a response with a prior weight has no distribution to simulate")
        return partial(simulate, trials=trials) if family.has_trials else simulate  # type: ignore[call-arg]


def _categories(frame: ModelFrame, response: Expression) -> pd.Categorical:
    """Those that occur, in the order of a factor's levels or of the numbers."""
    value, name = frame.evaluate(response), deparse(response)
    if not isinstance(value, pd.Categorical):
        numbers = frame.numeric(response, "response")
        rule, advice = f"The response {name} must hold whole numbers", f"For other categories, write ordered({name})."
        require_rows(numbers == np.round(numbers), rule, numbers, frame.index, advice)
        return pd.Categorical(numbers)
    if isinstance(response, Name) and pd.api.types.infer_dtype(column(frame.evaluate.data, response.text)) == "string":
        example = ", ".join(f'"{level}"' for level in value.categories[:3])
        raise ValueError(
            f"The response {name} is text, which has no order. Give one, as in ordered({name}, c({example}))."
        )
    if (missing := value[frame.rows].isna()).any():
        raise ValueError(f"The response {name} is not one of its levels in row {frame.index[missing.argmax()]}.")
    return value[frame.rows].remove_unused_categories()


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
