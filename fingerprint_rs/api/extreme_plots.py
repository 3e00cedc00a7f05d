"""Plots of extremes: return levels, quantiles, and estimates over thresholds."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import StrMethodFormatter

from ..inference.extremes import Picture
from .plots import one_panel, panels

_MANY_POINTS = 300


def quantiles(picture: Picture, given: Any) -> Any:
    ax, points, band, labels = one_panel(given), picture.points, picture.band, picture.labels
    ax.fill_between(band["x"], band["lower"], band["upper"], color="C0", alpha=0.25, linewidth=0, label=labels["band"])
    ax.plot(band["x"], band["y"], color="C0", label="fit")
    size = 2 if len(points) > _MANY_POINTS else 3.5
    ax.plot(points["x"], points["y"], "o", color="black", markersize=size, label=labels["points"])
    ax.set_xlabel(labels["x"], parse_math=False)
    ax.set_ylabel(labels["y"], parse_math=False)
    for text in ax.legend(frameon=False, loc="upper left").get_texts():
        text.set_parse_math(False)
    return ax


def return_levels(picture: Picture, given: Any) -> Any:
    ax = quantiles(picture, given)
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    return ax


def over_thresholds(table: pd.DataFrame, level: float, given: Any) -> Any:
    names, axes = ("shape", "modified_scale"), panels(pd.Index(["shape", "scale - shape * threshold"]), given)
    if given is None:
        axes[0].figure.set_size_inches(9, 4)
    for ax, name in zip(axes, names, strict=True):
        ax.vlines(table.index, table[f"{name}_lower"], table[f"{name}_upper"], color="C0")
        ax.plot(table.index, table[name], "o", color="black", markersize=3.5)
        ax.set(xlabel="threshold", ylabel=f"estimate and {100 * level:g}% interval")
        shown = table.iloc[np.unique(np.linspace(0, len(table) - 1, 4).round().astype(int))]
        top = ax.secondary_xaxis("top")
        top.set_ticks(shown.index, [f"{count:,}" for count in shown["peaks"]], fontsize="small")
        top.set_xlabel("peaks", fontsize="small")
    return axes
