"""A model's response: reading it from a formula, checking it against the family, and reading replacements for it.

Every response is held as one number for each row. A family that counts successes in *trials*, such as the binomial,
holds the share of successes. An *ordered* response holds the position of its category among the *levels*, from 0.
*Prior weights* are those that the user gave. They multiply the rows' log-likelihoods.

A *frame* evaluates a formula's variables on the user's data, of which the rows that the model uses are *chosen*.
"""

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

_WHOLE_SUCCESSES = 1e-3
"""A share times its weight counts as a whole number of successes if it is this near to one, as in R."""
_SUCCESS_DECIMALS = 8
"""Successes that are worked out from shares are rounded to this many decimals, which removes the rounding error."""
_LEVELS_IN_AN_EXAMPLE = 3
"""The most levels that an error shows in its example of how to give an order."""
_LEVELS_IN_A_LIST = 5
"""The most levels that an error lists for a factor that should have two."""


def prior_weights(data: pd.DataFrame, weights: Any) -> Array:
    """Read the argument `weights=` as a number for each row of `data`. A missing one is NaN, and None gives ones."""
    values = row_values(data, weights, "weights")
    if values is None:
        return np.ones(len(data))
    values = values.infer_objects()
    if not pd.api.types.is_numeric_dtype(values):
        raise ValueError("weights must be numbers. Convert them, or name a numeric column.")
    return np.asarray(values.to_numpy(dtype=np.float64, na_value=np.nan))


@dataclass(frozen=True)
class Response:
    """The response and the weights of the rows that a model uses."""

    values: Array
    name: str
    index: pd.Index
    """The rows' labels, by which errors name them."""
    weights: Array
    """The prior weights, times any `trials`."""
    trials: Array | None = None
    """Each row's number of trials, if the response was written as cbind(successes, failures)."""
    levels: tuple[str, ...] = ()
    """The names of an ordered response's categories. Any other response has none."""

    def __post_init__(self) -> None:
        is_valid = np.isfinite(self.weights) & (self.weights >= 0)
        if not is_valid.all() or not self.weights.any():
            raise ValueError("weights must be finite and not negative, and not all 0.")

    @classmethod
    def of(cls, frame: ModelFrame, variable: Expression, prior: Array, family: Family | None) -> "Response":
        """Read a formula's response on a frame's chosen rows, in the form that the family needs.

        `prior` has a weight for every row, chosen or not. A linear model has no `family`.
        """
        name = deparse(variable)
        weights = prior[frame.rows]
        if family is not None and family.ordered:
            factor = _ordered_categories(frame, variable)
            levels = tuple(level_name(category) for category in factor.categories)
            return cls(factor.codes.astype(np.float64), name, frame.index, weights, levels=levels)
        if family is None or not family.has_trials:
            return cls(frame.numeric(variable, "response"), name, frame.index, weights)
        if isinstance(variable, Call) and variable.function == "cbind":
            shares, trials = _shares_and_trials(frame, variable)
            return cls(shares, name, frame.index, weights * trials, trials)
        return cls(_shares_in_one_column(frame, variable), name, frame.index, weights)

    @property
    def is_ordered(self) -> bool:
        """Tell whether the response is one of some ordered categories."""
        return len(self.levels) > 0

    @property
    def counted_trials(self) -> Array:
        """Give each row's number of trials. As in R, the weights give it if the response itself does not."""
        return self.weights if self.trials is None else self.trials

    @cached_property
    def scores(self) -> Array:
        """Give the numbers that stand for the `levels`: their names if those are distinct numbers, or 1, 2, ..."""
        names = pd.Series(self.levels, dtype=object)
        numbers = pd.to_numeric(names, errors="coerce").to_numpy(np.float64)
        if np.isfinite(numbers).all() and len(set(numbers)) == len(numbers):
            return numbers
        return np.arange(1.0, len(numbers) + 1)

    @property
    def observed(self) -> Array:
        """Give the values on the scale of predictions, on which an ordered category is its score."""
        if self.is_ordered:
            return self.scores[self.values.astype(np.intp)]
        return self.values

    def check(self, family: Family) -> None:
        """Raise a ValueError if the family cannot be fitted to this response, and warn of fractional successes."""
        is_accepted = np.asarray(family.accepts(self.values), dtype=bool)
        rule = f"The response {self.name} must {family.requirement}"
        require_rows(is_accepted, rule, self.values, self.index, family.advice)
        if family.has_trials and not self._has_whole_successes():
            warn(f"{self.name} times the weights is not a whole number of successes. Give the trials as weights.")
        counted_values = self.values[self.weights > 0]
        if np.ptp(counted_values) == 0:
            raise ValueError(f"The response {self.name} is constant. Check the data, and which rows were dropped.")
        has_dispersion = "log_dispersion" in family.parameters
        if has_dispersion and family.has_trials and self.counted_trials.max() <= 1:
            raise ValueError(
                f"With one trial in each row, {self.name} tells nothing of a dispersion. Use the binomial."
            )
        limits.require(len(self.levels), limits.CATEGORIES, f"The categories of {self.name}", "Merge some of them.")

    def _has_whole_successes(self) -> bool:
        """Tell whether the shares stand for whole numbers of successes. An outcome of 0 or 1 may have any weight."""
        if self.trials is not None:  # The successes were given as counts.
            return True
        is_fraction = (self.values > 0) & (self.values < 1)
        successes = self.values[is_fraction] * self.weights[is_fraction]
        return np.allclose(successes, np.round(successes), rtol=0, atol=_WHOLE_SUCCESSES)

    def from_simulate(self, table: Array) -> Array:
        """Return resamples x rows of successes, from any of the three ways in which R's `simulate` writes them.

        The table may hold the successes themselves, each resample's successes followed by its failures, or shares.
        """
        trials = self.counted_trials
        if len(table) % 2 == 0:
            successes = table[::2]
            failures = table[1::2]
            if (successes + failures == trials).all():
                return successes
        holds_shares = (table <= 1).all() and (table % 1 != 0).any()
        if holds_shares:
            return np.round(table * trials, _SUCCESS_DECIMALS)
        return table

    def replacements(self, table: Array, family: Family) -> Array:
        """Check the user's resamples x rows of new responses, and convert them in place to the form of `values`.

        The user gives ordered categories as their `scores`, and a binomial response as successes. But if the original
        response is outcomes of 0 or 1 with weights, a table of only 0 and 1 is taken to hold such outcomes too.
        """
        holds_outcomes = self._is_weighted_outcomes() and np.isin(table, (0, 1)).all()
        holds_successes = family.has_trials and not holds_outcomes
        for number, resample in enumerate(table, start=1):
            rule_start = f"In responses, resample {number} of {len(table)} must"
            if self.is_ordered:
                resample[:] = self._positions_of_scores(resample, rule_start)
            if holds_successes:
                resample[:] = self._shares_of_successes(resample, rule_start)
            is_accepted = np.asarray(family.accepts(resample), dtype=bool)
            require_rows(is_accepted, f"{rule_start} {family.requirement}", resample, self.index)
        return table

    def _is_weighted_outcomes(self) -> bool:
        """Tell whether the response is one column of 0 and 1, in which some success has a weight other than 1."""
        if self.trials is not None or not np.isin(self.values, (0, 1)).all():
            return False
        return bool((self.weights[self.values == 1] != 1).any())

    def _positions_of_scores(self, scores: Array, rule_start: str) -> Array:
        """Return each score's position among the levels. The error for an unknown one begins with `rule_start`."""
        positions = pd.Index(self.scores).get_indexer(scores)
        allowed = ", ".join(f"{score:g}" for score in self.scores)
        is_known = np.isin(scores, self.scores)
        require_rows(is_known, f"{rule_start} hold one of {allowed}", scores, self.index)
        return positions

    def _shares_of_successes(self, successes: Array, rule_start: str) -> Array:
        """Divide each row's successes by its trials. The error for an impossible number begins with `rule_start`."""
        trials = self.counted_trials
        is_in_range = (successes >= 0) & (successes <= trials)
        may_be_fractional = trials != np.round(trials)
        is_possible = is_in_range & (are_counts(successes) | may_be_fractional)
        require_rows(is_possible, f"{rule_start} count successes in the trials", successes, self.index)
        return _shares(successes, trials)

    def constant(self, family: Family) -> float:
        """Return the part of the log-likelihood that the family's `loglik` leaves out, as no parameter affects it."""
        exponential_family = exponential(family)
        if exponential_family is None:  # Only an exponential family leaves anything out.
            return 0.0
        return exponential_family.constant(self.values, self.weights, self.trials)

    def simulation(self, family: Family) -> Callable[..., Array]:
        """Make the function that draws new values for these rows, from uniform numbers and the linear predictors."""
        simulate = having(family, HasSimulation).simulate
        if not family.has_trials:
            if (self.weights != 1).any():
                raise Unsuited("a response with a prior weight has no distribution to simulate")
            return simulate
        trials = self.counted_trials
        if (trials != np.round(trials)).any():
            raise Unsuited("its weights are not whole numbers of trials")
        return partial(simulate, trials=trials)  # type: ignore[call-arg]


def _ordered_categories(frame: ModelFrame, response: Expression) -> pd.Categorical:
    """Read a factor or whole numbers as the categories that occur, in the order of the levels or of the numbers."""
    value = frame.evaluate(response)
    name = deparse(response)
    if not isinstance(value, pd.Categorical):
        numbers = frame.numeric(response, "response")
        rule = f"The response {name} must hold whole numbers"
        advice = f"For other categories, write ordered({name})."
        require_rows(numbers == np.round(numbers), rule, numbers, frame.index, advice)
        return pd.Categorical(numbers)

    if _is_column_of_text(frame, response):
        example = ", ".join(f'"{level}"' for level in value.categories[:_LEVELS_IN_AN_EXAMPLE])
        raise ValueError(
            f"The response {name} is text, which has no order. Give one, as in ordered({name}, c({example}))."
        )
    factor = value[frame.rows]
    has_no_level = factor.isna()
    if has_no_level.any():
        first_without_level = frame.index[has_no_level.argmax()]
        raise ValueError(
            f"The response {name} is not one of its levels in row {first_without_level}. List every level that occurs."
        )
    return factor.remove_unused_categories()


def _is_column_of_text(frame: ModelFrame, variable: Expression) -> bool:
    """Tell whether a variable is just the name of a column of text, which the user has not made a factor."""
    if not isinstance(variable, Name):
        return False
    series = column(frame.evaluate.data, variable.text)
    return pd.api.types.infer_dtype(series) == "string"


def _shares_and_trials(frame: ModelFrame, response: Call) -> tuple[Array, Array]:
    """Read cbind(successes, failures) as each row's share of successes and its number of trials."""
    if len(response.args) != 2:
        raise ValueError(f"{deparse(response)} must have two columns: cbind(successes, failures).")
    columns = [frame.numeric(argument, "response") for argument in response.args]
    for argument, counts in zip(response.args, columns, strict=True):
        require_rows(are_counts(counts), f"{deparse(argument)} must hold counts", counts, frame.index)
    successes, failures = columns
    trials = successes + failures
    return _shares(successes, trials), trials


def _shares(successes: Array, trials: Array) -> Array:
    """Divide each row's successes by its trials. A row with no trials has a share of 0."""
    shares = np.zeros(len(successes))
    np.divide(successes, trials, out=shares, where=trials > 0)
    return shares


def _shares_in_one_column(frame: ModelFrame, response: Expression) -> Array:
    """Read each row's share of successes from numbers, a logical, or a factor whose second level is the success."""
    value = frame.evaluate(response)
    if not isinstance(value, pd.Categorical) or is_logical(value):
        return frame.numeric(response, "response")
    factor = value[frame.rows].remove_unused_categories()
    if len(factor.categories) != 2:
        shown = ", ".join(repr(level) for level in factor.categories[:_LEVELS_IN_A_LIST])
        raise ValueError(
            f"The response {deparse(response)} must have two levels, but it has: {shown}. Recode it as success or "
            "failure."
        )
    return factor.codes.astype(np.float64)
