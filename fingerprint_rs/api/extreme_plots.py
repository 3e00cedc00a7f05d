"""Drawing the plots of a model of extremes: quantiles, return levels, and estimates over a range of thresholds.

A `Picture` holds what the first two show: the observed points, a fitted line with a band, and their labels.
`user_axes` is the argument `ax=`, which is None for a new figure.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from ..inference.extremes import Picture
from .panels import one_panel, panels

_MARKER_SIZE = 3.5
_SMALL_MARKER_SIZE = 2
_MANY_POINTS = 300
"""A picture with more points than this gets the small markers, so that they do not run together."""

_THRESHOLD_PANELS = {"shape": "shape", "modified_scale": "scale - shape * threshold"}
"""The columns that are drawn against the threshold, with their panels' titles."""
_THRESHOLD_FIGURE_INCHES = (9, 4)
_N_PEAK_COUNTS = 4
"""The number of peaks is shown at no more than this many thresholds."""


def quantiles(picture: Picture, user_axes: Axes | None) -> Axes:
    """Draw a picture on linear axes. Its labels may hold the user's names, so none is read as a formula."""
    ax = one_panel(user_axes)
    points = picture.points
    band = picture.band
    labels = picture.labels
    band_style: dict[str, Any] = {"color": "C0", "alpha": 0.25, "linewidth": 0}
    ax.fill_between(band["x"], band["lower"], band["upper"], label=labels["band"], **band_style)
    ax.plot(band["x"], band["y"], color="C0", label="fit")
    marker_size = _SMALL_MARKER_SIZE if len(points) > _MANY_POINTS else _MARKER_SIZE
    ax.plot(points["x"], points["y"], "o", color="black", markersize=marker_size, label=labels["points"])
    ax.set_xlabel(labels["x"], parse_math=False)
    ax.set_ylabel(labels["y"], parse_math=False)
    legend = ax.legend(frameon=False, loc="upper left")
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax


def return_levels(picture: Picture, user_axes: Axes | None) -> Axes:
    """Draw a picture with its return periods on a logarithmic axis, whose ticks are written out in full."""
    ax = quantiles(picture, user_axes)
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    return ax


def over_thresholds(table: pd.DataFrame, level: float, user_axes: Any) -> np.ndarray:
    """Draw the shape and the modified scale with their intervals, from a table that has a row for each threshold."""
    titles = pd.Index(list(_THRESHOLD_PANELS.values()))
    axes = panels(titles, user_axes)
    if user_axes is None:
        figure = axes[0].figure  # The panels all have the same one.
        figure.set_size_inches(_THRESHOLD_FIGURE_INCHES)
    thresholds = table.index
    for ax, column in zip(axes, _THRESHOLD_PANELS, strict=True):
        ax.vlines(thresholds, table[f"{column}_lower"], table[f"{column}_upper"], color="C0")
        ax.plot(thresholds, table[column], "o", color="black", markersize=_MARKER_SIZE)
        ax.set(xlabel="threshold", ylabel=f"estimate and {100 * level:g}% interval")
        _add_peak_counts(ax, table["peaks"])
    return axes


def _add_peak_counts(ax: Axes, peak_counts: pd.Series) -> None:
    """Show along the top of a panel how many peaks there are at a few evenly chosen thresholds."""
    even_places = np.linspace(0, len(peak_counts) - 1, _N_PEAK_COUNTS)
    shown_rows = np.unique(even_places.round().astype(int))
    shown = peak_counts.iloc[shown_rows]
    top = ax.secondary_xaxis("top")
    top.set_ticks(shown.index, [f"{count:,}" for count in shown], fontsize="small")
    top.set_xlabel("peaks", fontsize="small")
