"""What a scheme hands to the engine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..engine.protocol import Draws, Problem


@dataclass(frozen=True)
class Plan:
    problem: Problem
    draws: Draws
    materialise: Callable[[Array], Any]
    """From one row of a batch to the data set that it stands for."""
    draws_units: bool
    """Rows of a batch are counts of the model's units."""
