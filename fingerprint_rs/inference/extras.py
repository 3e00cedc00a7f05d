"""The *extras* of a saved result: what its file holds only because some interval had needed it.

The *statistics* are the model's parameters and then any derived ones, and a *scale* ("variance" or "sd") says how
variance components are shown among them. `replicates` explains the calibrated interval's solutions and corrections.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core import Array
from .calibration import Correction
from .leaving_out import JackknifeValues


class CountsStream(NamedTuple):
    """What draws the counts of a plain case bootstrap again, so that a file need not hold them."""

    key: np.uint64
    n_units: int


@dataclass(frozen=True)
class Extras:
    """What a file holds only for some results. Each dict is by scale, and is empty if the file has no such thing."""

    accelerations: dict[str, Array]
    """Each statistic's acceleration, for the BCa interval."""
    jackknife: JackknifeValues | None
    """BCa's jackknife on the variance scale, from which a curve's accelerations can be found."""
    solutions: dict[str, Array]
    """The solutions of the `inversion`, for the calibrated interval, as resamples x statistics."""
    solutions_are_exact: bool
    """Whether there are solutions, and none of them is predicted."""
    corrections: dict[str, Correction]
    """What the replicates need for the calibrated interval."""
    counts_stream: CountsStream | None
    counts: np.ndarray | None
    """The number of times that each unit was drawn, as resamples x units, where no stream can tell that."""
