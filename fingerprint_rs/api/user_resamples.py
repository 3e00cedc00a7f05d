"""Resamples that the user made, and gave to `bootstrap` as `counts=` or `responses=` in place of random ones.

Each kind has the name of its `argument`, its `meaning` in words for an error, the `schemes` that may be named with it,
and the `default_scheme` among those. Its `plan` checks the table against a model, and hands it over as the resamples.
If the model does not suit, the error names the argument if that `is_named_in_refusals`, and otherwise the scheme.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..models.base import Model
from ..schemes.case import plan_from_counts
from ..schemes.plan import Plan
from ..schemes.responses import plan_from_responses

SIMULATING_SCHEMES = ("parametric", "residual", "semiparametric")
"""The schemes that keep the rows as they are, and draw new responses for them from the fitted model."""


@dataclass(frozen=True)
class UserCounts:
    """The resamples that the user gave as `counts=`."""

    table: Any
    """How often each unit is drawn, as resamples x units."""

    argument = "counts"
    meaning = "says how often each unit is drawn"
    default_scheme = "case"
    schemes = ("case",)
    is_named_in_refusals = False

    def plan(self, model: Model, key: np.uint64) -> Plan:
        """Check the counts against the model, and make them the resamples of a case bootstrap."""
        return plan_from_counts(model, self.table, key)

    def table_to_hash(self) -> Any:
        """Return the table in the form in which it is part of a checkpoint's identity."""
        return self.table


@dataclass(frozen=True)
class UserResponses:
    """The resamples that the user gave as `responses=`."""

    table: Any
    """The responses, as resamples x rows of the data."""

    argument = "responses"
    meaning = "takes the place of simulated responses"
    default_scheme = "parametric"
    schemes = (*SIMULATING_SCHEMES, "wild")
    is_named_in_refusals = True

    def plan(self, model: Model, key: np.uint64) -> Plan:
        """Check the responses against the model, and make them the resamples."""
        return plan_from_responses(model, self.table, key)

    def table_to_hash(self) -> Any:
        """Return the table in the form in which it is part of a checkpoint's identity, which is rows x resamples."""
        return np.transpose(self.table)


UserResamples = UserCounts | UserResponses


def read_user_resamples(counts: Any, responses: Any) -> UserResamples | None:
    """Return whichever of the two arguments was given, or None if neither was."""
    if counts is not None and responses is not None:
        raise ValueError("Give counts or responses, not both.")
    if responses is not None:
        return UserResponses(responses)
    if counts is not None:
        return UserCounts(counts)
    return None
