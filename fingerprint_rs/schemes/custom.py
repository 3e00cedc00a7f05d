"""Schemes from outside the package."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array, Indices
from ..engine.protocol import Draws
from ..models.base import Model
from .case import warn_of_few_units
from .plan import Plan, case_problem


class Scheme(ABC):
    """A way to resample: a random weight for each of a model's units. Give an instance to `bootstrap` as `scheme`.

    Attributes
    ----------
    name : str
        For the summary. As a dataclass, its fields also tell one checkpoint from another.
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
            This resample's own.

        Returns
        -------
        array_like
            A weight of 0 or more for each unit, where 1 is the original data's and 2 stands for two copies. Fractions
            suit the models that the Bayesian bootstrap does.
        """


@dataclass(frozen=True)
class Custom:
    scheme: Scheme

    @property
    def name(self) -> str:
        return self.scheme.name

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        case_problem(model)
        warn_of_few_units(model)
        draws = Draws(n_resamples, len(model.units), partial(self._draw, model.units, model.takes_fractions, int(key)))
        if not np.array_equal(*draws.take(np.zeros(2, dtype=np.intp))):
            raise ValueError(f"The {self.name} scheme must take its random numbers from rng, and keep no state.")
        return Plan(case_problem, draws, model.sample.materialise, np.asarray)

    def _draw(self, units: pd.Index, fractions: bool, key: int, indices: Indices) -> Array:
        batch = np.empty((len(indices), len(units)))
        for row, index in zip(batch, indices, strict=True):
            given = np.asarray(self.scheme.weights(units, np.random.default_rng([key, index])), dtype=np.float64)
            if given.shape != row.shape or not (np.isfinite(given).all() and given.min() >= 0 and given.any()):
                raise ValueError(
                    f"The {self.name} scheme must give {len(row):,} finite weights, none below 0 and not all 0."
                )
            if not fractions and (given != np.floor(given)).any():
                raise ValueError(f"The {self.name} scheme gives fractional weights, and this model takes only counts.")
            row[:] = given
        return batch
