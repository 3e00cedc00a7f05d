"""Which rows of a series are peaks, and whether those can be fitted.

An *exceedance* is a value over the threshold. With a run length, exceedances that are no further apart in time than
that form one *run*, and *declustering* keeps only the highest of each. A *peak* is an exceedance that is kept, and its
*excess* is by how much it is over the threshold.
"""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol, warn, whole_number
from ..conditioning import orthogonalise
from ..design import Design
from ..response import Response
from ..timeline import Timeline

FEWEST_PEAKS = 10  # Fewer peaks than this tell next to nothing of a scale and a shape.
_TIES_SHOW_ROUNDING = 3  # A series is taken to be rounded if so many exceedances share the least value.


@dataclass(frozen=True)
class Threshold:
    """The rule that picks the peaks of a series."""

    value: float
    run_length: int | None
    """The longest gap in time within a run, or None if every exceedance is a peak."""
    timeline: Timeline
    positions: Array | None
    """Each complete row's place in time, or None if there is no run length."""
    rounding: float
    """The relative error of the series' numbers, as they were given."""

    @classmethod
    def of(cls, value: Any, run_length: Any, design: Design, timeline: Timeline) -> "Threshold":
        """Read the arguments `threshold` and `run_length`, for the series that is the design's response."""
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise ValueError(f"threshold must be one finite number, not {value!r:.60}.")
        positions = None
        if run_length is not None:
            run_length = whole_number("run_length", run_length, minimum=1)
            positions = timeline.positions(run_length)
        column_type = design.data.dtypes.get(design.response.name)  # It is None if the response is an expression.
        numpy_type = getattr(column_type, "numpy_dtype", column_type)  # Nullable and Arrow types wrap one of NumPy's.
        is_single_precision = isinstance(numpy_type, np.dtype) and numpy_type == np.float32
        rounding = float(np.finfo(np.float32).eps) if is_single_precision else tol.ROUNDING
        return cls(float(value), run_length, timeline, positions, rounding)

    def exceeded_by(self, y: Array) -> Mask:
        """Tell which values are over the threshold by more than rounding error, so 121 * 0.1 does not exceed 12.1."""
        return y - self.value > self.rounding * abs(self.value)

    def excesses(self, y: Array) -> Array:
        """Return the excess of each row of a series that is a peak, and 0 for each other row."""
        peaks = self._declustered(np.flatnonzero(self.exceeded_by(y)), y)
        excesses = np.zeros(len(y))
        excesses[peaks] = y[peaks] - self.value
        return excesses

    def _declustered(self, exceedances: Indices, y: Array) -> Indices:
        """Return those of the rows that are the highest of their runs. Of equal values, the earliest is kept."""
        if self.run_length is None or self.positions is None or len(exceedances) == 0:
            return exceedances
        in_time = exceedances[np.argsort(self.positions[exceedances])]
        follows_a_long_gap = np.diff(self.positions[in_time]) > self.run_length
        starts_a_run = np.concatenate([[True], follows_a_long_gap])  # The first exceedance starts a run too.
        runs = np.cumsum(starts_a_run)
        by_run_and_falling_value = np.lexsort([-y[in_time], runs])
        # That order leaves each run where it was, with its highest value first.
        highest_of_runs = by_run_and_falling_value[starts_a_run]
        return in_time[highest_of_runs]


def check_peaks(response: Response, threshold: Threshold, excesses: Array) -> None:
    """Raise an error if there are too few peaks to fit, or if they all have the same value."""
    y = response.values
    n_peaks = int(np.count_nonzero(excesses))
    the_threshold = f"the threshold {threshold.value:.12g}"
    if n_peaks == 0:
        raise ValueError(
            f"No value of {response.name} exceeds {the_threshold}: the largest is {y.max():.12g}. Lower it."
        )
    if n_peaks < FEWEST_PEAKS:
        n_exceedances = int(threshold.exceeded_by(y).sum())
        count = f"{response.name} has {n_exceedances:,}"
        advice = "Lower the threshold"
        if n_exceedances > n_peaks:
            count += f", and declustering leaves {n_peaks}"
            advice += ", or the run length"
        raise ValueError(
            f"There are too few exceedances of {the_threshold}: {count}. At least {FEWEST_PEAKS} are needed. {advice}."
        )
    if np.ptp(excesses[excesses > 0]) == 0:
        raise ValueError(
            f"All {n_peaks:,} exceedances of {the_threshold} are tied at {y.max():.12g}, so they have no distribution."
            " Lower the threshold."
        )


def check_design(design: Design, peaks: Mask, held_shape: float | None) -> None:
    """Raise an error if the peaks are too few for the model, or do not determine one of its coefficients.

    Such a coefficient's column cannot just be dropped, since its rows would then get the others' return levels.
    """
    matrices = design.predictors.matrices
    independent = [orthogonalise(x).kept for x, _ in matrices]
    n_params = sum(len(columns) for columns in independent)
    if held_shape is not None:  # The shape's one column then has no coefficient.
        n_params -= 1
    if n_params >= peaks.sum():
        raise ValueError(
            f"{peaks.sum()} exceedances are too few for a model with {n_params} parameters. Lower the threshold, or "
            "use fewer terms."
        )
    for (x, names), in_all_rows in zip(matrices, independent, strict=True):
        lost = set(in_all_rows) - set(orthogonalise(x[peaks]).kept)
        if lost:
            raise ValueError(
                f"The exceedances do not determine the effect of {names[min(lost)]}, as when a level has none. "
                "Lower the threshold, or merge levels."
            )


def warn_of_rounding(y: Array, threshold: Threshold, excesses: Array) -> None:
    """Warn if the series is rounded, and the threshold so placed that the peaks' `excesses` are biased.

    A rounded value stands for all that are nearest to it, so the excesses truly start midway between two. The warning
    is given if the threshold is further from there than about a standard error of their mean.
    """
    above = threshold.exceeded_by(y)
    if above.all():
        return
    least_above = y[above].min()
    if np.sum(y == least_above) < _TIES_SHOW_ROUNDING:
        return
    greatest_below = y[~above].max()
    midway = (least_above + greatest_below) / 2
    # Excesses are roughly exponential, so their standard deviation is about their mean.
    if abs(midway - threshold.value) * np.sqrt(len(excesses)) > excesses.mean():
        warn(
            f"The values are rounded, with ties, and none lies between {greatest_below:g} and {least_above:g}. A "
            f"threshold of {threshold.value:g} then biases the scale by a standard error or more. Use {midway:g}."
        )
