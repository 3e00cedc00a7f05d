"""Which rows of a series are peaks, and whether those can be fitted."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import Array, Mask, tolerances as tol, warn, whole_number
from ..conditioning import orthogonalise
from ..design import Design
from ..response import Response
from ..timeline import Timeline

FEWEST_PEAKS = 10
_TIES_SHOW_ROUNDING = 3  # So many peaks with the least value.


@dataclass(frozen=True)
class Threshold:
    value: float
    run_length: int | None
    timeline: Timeline
    positions: Array | None
    """With a run length, each complete row's place in time."""
    rounding: float
    """The relative error of the series' numbers, as they were given."""

    @classmethod
    def of(cls, value: Any, run_length: Any, design: Design, timeline: Timeline) -> "Threshold":
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise ValueError(f"threshold must be one finite number, not {value!r:.60}.")
        run_length = None if run_length is None else whole_number("run_length", run_length, 1)
        single = str(design.data.dtypes.get(design.response.name)).lower().startswith(("float32", "float["))
        rounding = float(np.finfo(np.float32).eps) if single else tol.ROUNDING
        positions = None if run_length is None else timeline.positions(run_length)
        return cls(float(value), run_length, timeline, positions, rounding)

    def exceeded_by(self, y: Array) -> Mask:
        """121 * 0.1 does not exceed 12.1."""
        return y - self.value > self.rounding * abs(self.value)

    def excesses(self, y: Array) -> Array:
        """The peaks', and 0 in the other rows. Of equal values in one run, the first is the peak."""
        rows, excesses = np.flatnonzero(self.exceeded_by(y)), np.zeros(len(y))
        if self.run_length is not None and self.positions is not None and len(rows):
            rows = rows[np.argsort(self.positions[rows])]
            runs = np.cumsum(np.diff(self.positions[rows], prepend=-np.inf) > self.run_length)
            rows = rows[np.lexsort([-y[rows], runs])[np.unique(runs, return_index=True)[1]]]
        excesses[rows] = y[rows] - self.value
        return excesses


def check_peaks(response: Response, threshold: Threshold, excesses: Array) -> None:
    y, count, u = response.values, int(np.count_nonzero(excesses)), f"the threshold {threshold.value:.12g}"
    if not count:
        raise ValueError(f"No value of {response.name} exceeds {u}: the largest is {y.max():.12g}. Lower it.")
    if count < FEWEST_PEAKS:
        every = int(threshold.exceeded_by(y).sum())
        left = f", and declustering leaves {count}" * (every > count)
        raise ValueError(
            f"There are too few exceedances of {u}: {response.name} has {every:,}{left}. At least {FEWEST_PEAKS} are "
            "needed. Lower the threshold" + ", or the run length" * (every > count) + "."
        )
    if np.ptp(excesses[excesses > 0]) == 0:
        raise ValueError(f"All {count:,} exceedances of {u} are tied at {y.max():.12g}, so they have no distribution.")


def check_design(design: Design, peaks: Mask, held: float | None) -> None:
    """A dropped column would give its rows the others' return levels."""
    kept = [orthogonalise(x).kept for x, _ in design.predictors.matrices]
    if (k := sum(map(len, kept)) - (held is not None)) >= peaks.sum():
        raise ValueError(f"{peaks.sum()} exceedances are too few for a model with {k} parameters.")
    for (x, names), own in zip(design.predictors.matrices, kept, strict=True):
        if lost := sorted(set(own) - set(orthogonalise(x[peaks]).kept)):
            raise ValueError(
                f"The exceedances do not determine the effect of {names[lost[0]]}, as when a level has none. "
                "Lower the threshold, or merge levels."
            )


def warn_of_rounding(y: Array, threshold: Threshold, excesses: Array) -> None:
    """A rounded value stands for all that are nearest to it, so the excesses truly start midway between two."""
    above = threshold.exceeded_by(y)
    if above.all() or np.sum(y == y[above].min()) < _TIES_SHOW_ROUNDING:
        return
    midway = (y[above].min() + y[~above].max()) / 2
    if abs(midway - threshold.value) * np.sqrt(len(excesses)) > excesses.mean():
        warn(
            f"The values are rounded, with ties, and none lies between {y[~above].max():g} and {y[above].min():g}. A "
            f"threshold of {threshold.value:g} then biases the scale by a standard error or more. Use {midway:g}."
        )
