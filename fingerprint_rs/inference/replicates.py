"""What intervals need of a bootstrap, whether it can still refit or was read from a file."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array, Mask
from ..engine.protocol import Status
from ..engine.run import Goal


@dataclass(frozen=True)
class State:
    """Each array has one row for each resample."""

    params: Array
    status: Status
    refitted: Mask
    predicted: Array | None
    """The parameters as they were predicted without the resample's own optimum, if they were."""
    n_evaluations: int
    verified: bool
    note: str


class Replicates(ABC):
    param_names: list[str]
    weights: Array | None
    """Each resample's probability, if they are all the resamples that there are."""

    @property
    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def names(self, scale: str) -> list[str]: ...

    @abstractmethod
    def estimate(self, scale: str) -> Array: ...

    @abstractmethod
    def values(self, scale: str) -> Array:
        """Resamples x statistics."""

    @abstractmethod
    def goal(self, scale: str, **endpoints: Any) -> Goal: ...

    @abstractmethod
    def verify(self, goal: Goal) -> Array:
        """As `Run.verify`."""

    @abstractmethod
    def acceleration(self, scale: str) -> Array: ...

    @abstractmethod
    def studentized(
        self, scale: str, n_inner: int | None, probabilities: tuple[float, ...]
    ) -> tuple[Array, Array, Array]:
        """Resamples x pivots; the estimates' standard errors; and the prediction errors of those endpoints."""

    @abstractmethod
    def counts(self) -> np.ndarray: ...
