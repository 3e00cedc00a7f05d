"""Schemes from outside the package."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, dense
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
        units, fractions, rule = model.units, model.takes_fractions, f"The {self.name} scheme must"

        def draw(index: int) -> Array:
            given = dense(self.scheme.weights(units, np.random.default_rng([int(key), index])))
            if given.shape != units.shape or not (np.isfinite(given).all() and given.min() >= 0 and given.any()):
                raise ValueError(f"{rule} give {len(units):,} finite weights, none below 0 and not all 0.")
            if not fractions and (given != np.floor(given)).any():
                raise ValueError(f"{rule} give whole numbers, since this model cannot weight its units.")
            return given

        model.case_problem()
        warn_of_few_units(model)
        if not np.array_equal(draw(0), draw(0)):
            raise ValueError(f"{rule} take its random numbers from rng, and keep no state.")
        draws = Draws(n_resamples, len(units), lambda indices: np.array(list(map(draw, indices))))
        return Plan(case_problem, draws, model.sample.materialise, np.asarray)
