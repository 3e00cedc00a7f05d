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


def one_panel(user_axes: Axes | None, size: tuple[float, float] = (6.5, 4)) -> Axes:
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
        ax.locator_params(nbins=5)
        ax.spines[["right", "top"]].set_visible(False)
    return axes


def _new_grid(n_panels: int) -> np.ndarray:
    """Make a figure with this many panels, and return them row by row as a flat array."""
    if n_panels > _MOST_PANELS:
        raise ValueError(f"{n_panels} panels are too many for one figure. Choose some with names=.")
    n_columns = _n_columns(n_panels)
    n_rows = math.ceil(n_panels / n_columns)
    width = max(3.3 * n_columns, 5)
    height = 2.4 * n_rows + 0.5
    _, grid = plt.subplots(n_rows, n_columns, figsize=(width, height), squeeze=False, layout="constrained")
    axes = grid.ravel()
    for unused in axes[n_panels:]:
        unused.remove()
    return axes[:n_panels]


def _n_columns(n_panels: int) -> int:
    """Return how many panels to put side by side."""
    if n_panels <= 3:
        return n_panels
    if n_panels == 4:
        return 2
    return 3 if n_panels <= 9 else 5
