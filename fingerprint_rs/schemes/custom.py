"""Schemes that users write: the class that they derive from, and the checks of what it gives.

A *unit* is a row of the data, or a cluster. A user's scheme gives each unit a weight in each resample.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices, dense
from ..engine.protocol import Draws
from ..models.base import Model
from .case import are_valid_weights, are_whole, warn_of_few_units
from .plan import Plan, plan_of_counts, require_units


class Scheme(ABC):
    """A way to resample: a random weight for each of a model's units. Give an instance to `bootstrap` as `scheme`.

    Attributes
    ----------
    name : str
        What the summary calls the scheme. If the scheme is a dataclass, its fields also tell one checkpoint from
        another.
    """

    name = "custom"

    @abstractmethod
    def weights(self, units: pd.Index, rng: np.random.Generator) -> Any:
        """Draw one resample. It is drawn again when needed, so it must depend on the arguments alone.

        Parameters
        ----------
        units : Index
            The model's `units`.
        rng : Generator
            The source of this resample's random numbers.

        Returns
        -------
        array_like
            A weight of 0 or more for each unit, where 1 is the original data's and 2 stands for two copies. Fractions
            suit the models that the Bayesian bootstrap does.
        """


@dataclass(frozen=True)
class Custom:
    """A user's `Scheme`, in the form that `bootstrap` expects of any scheme."""

    scheme: Scheme

    @property
    def name(self) -> str:
        return self.scheme.name

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        """Set up the resamples, after checking that the scheme gives the same one when it is asked twice."""
        require_units(model)
        warn_of_few_units(model)
        weights = _CheckedWeights(self.scheme, model.units, allows_fractions=model.takes_fractions, key=key)
        drawn = weights.of_resample(0)
        drawn_again = weights.of_resample(0)
        if not np.array_equal(drawn, drawn_again):
            raise ValueError(f"The {self.name} scheme must take its random numbers from rng, and keep no state.")
        return plan_of_counts(model, Draws(n_resamples, len(model.units), weights.of_resamples))


@dataclass(frozen=True)
class _CheckedWeights:
    """A source of weights from a user's scheme, which refuses any that the model cannot take."""

    scheme: Scheme
    units: pd.Index
    allows_fractions: bool
    key: np.uint64
    """The key that, together with a resample's number, seeds that resample's generator."""

    def of_resample(self, number: int) -> Array:
        """Draw a weight for each unit, in the resample that has this number."""
        rng = np.random.default_rng([int(self.key), number])
        weights = dense(self.scheme.weights(self.units, rng))
        name = self.scheme.name
        if weights.shape != self.units.shape or not are_valid_weights(weights):
            raise ValueError(
                f"The {name} scheme must give {len(self.units):,} finite weights, none below 0 and not all 0."
            )
        if not self.allows_fractions and not are_whole(weights):
            raise ValueError(f"The {name} scheme must give whole numbers, since this model cannot weight its units.")
        return weights

    def of_resamples(self, numbers: Indices) -> Array:
        """Draw resamples x units of weights."""
        return np.array([self.of_resample(number) for number in numbers])
