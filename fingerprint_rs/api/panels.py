"""The axes that plots are drawn on: the user's own, from the argument `ax=`, or else those of a new figure.

A *panel* is one Matplotlib `Axes`. Sizes are in inches. A name from the user's data is always set with
`parse_math=False`, or with its dollar signs escaped, so that Matplotlib does not read it as a formula.
"""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

_MOST_PANELS = 60
"""The most panels that a new figure may have. A larger one is slow to draw, and too tall to read."""
_MOST_TICK_INTERVALS = 5
"""The most intervals between the ticks of a panel's axis. With more, the labels of a narrow panel would overlap."""
_SINGLE_PANEL_SIZE = (6.5, 4)
"""The width and the height of a figure that has one panel."""

# These set the size and the shape of a figure that has a grid of panels.
_PANEL_WIDTH = 3.3
_PANEL_HEIGHT = 2.4
_LEAST_FIGURE_WIDTH = 5
_LEGEND_HEIGHT = 0.5
_USUAL_N_COLUMNS = 3
_MOST_COLUMNS = 5
_SMALL_SQUARE_SIDE = 2


def one_panel(user_axes: Axes | None, size: tuple[float, float] = _SINGLE_PANEL_SIZE) -> Axes:
    """Return the user's axes, or else those of a new figure of this size, without their top and right borders."""
    ax = user_axes
    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["right", "top"]].set_visible(False)
    return ax


def panels(names: pd.Index, user_axes: Any) -> np.ndarray:
    """Return a flat array with one panel for each name, which is its title. They are the user's, if any are given."""
    if user_axes is None:
        axes = _new_grid(len(names))
    else:
        axes = np.ravel(user_axes)
        if len(axes) != len(names):
            raise ValueError(f"ax must hold one axes for each of the {len(names)} statistics. Choose some with names=.")
    for ax, name in zip(axes, names, strict=True):
        ax.set_title(str(name), fontsize="medium", parse_math=False)
        ax.locator_params(nbins=_MOST_TICK_INTERVALS)
        ax.spines[["right", "top"]].set_visible(False)
    return axes


def _new_grid(n_panels: int) -> np.ndarray:
    """Make a figure with this many panels, and return them row by row as a flat array."""
    if n_panels > _MOST_PANELS:
        raise ValueError(f"{n_panels} panels are too many for one figure. Choose some with names=.")
    n_columns = _n_columns(n_panels)
    n_rows = math.ceil(n_panels / n_columns)
    width = max(_PANEL_WIDTH * n_columns, _LEAST_FIGURE_WIDTH)
    height = _PANEL_HEIGHT * n_rows + _LEGEND_HEIGHT
    _, grid = plt.subplots(n_rows, n_columns, figsize=(width, height), squeeze=False, layout="constrained")
    axes = grid.ravel()
    for unused in axes[n_panels:]:
        unused.remove()
    return axes[:n_panels]


def _n_columns(n_panels: int) -> int:
    """Return how many panels to put side by side."""
    if n_panels <= _USUAL_N_COLUMNS:
        return n_panels
    if n_panels == _SMALL_SQUARE_SIDE**2:  # In the usual columns, the last panel would be alone in its row.
        return _SMALL_SQUARE_SIDE
    fits_in_a_square = n_panels <= _USUAL_N_COLUMNS**2
    return _USUAL_N_COLUMNS if fits_in_a_square else _MOST_COLUMNS
