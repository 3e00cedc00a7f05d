"""Plots of curves: a fitted curve with its confidence bands, and a test's power.

Either has a value at each of some *points*, and a point is a row of a table with a column for each quantity that was
varied. The column with the most distinct values goes along the horizontal axis. Each combination of the other columns'
values gets a line of its own. `user_axes` is the argument `ax=`, which is None for a new figure.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .panels import one_panel

_POINT_NAMES = "point"
"""The column that holds the points' names, which go along the horizontal axis if nothing else tells them apart."""
_N_COLOURS = 10
"""The number of colours in Matplotlib's cycle, which it calls C0 to C9."""
_SIMULTANEOUS_OPACITY = 0.15
_POINTWISE_OPACITY = 0.3
_CUSTOMARY_POWER = 0.8
"""The power that studies usually aim for, which a dashed line marks."""
_MOST_TICKS = 12
"""The most ticks under a power curve. With more, their labels would overlap."""
_POWER_LIMITS = (-0.02, 1.02)
"""The range of the power's axis, which leaves room for a marker at 0 or 1."""

# The names that the models give to their curves' points. A user's function that keeps them gets the same labels.
_RETURN_LEVEL_PREFIX = "return_level"
_FIRST_FITTED_VALUE = "fitted_0"


def bands(simultaneous: pd.DataFrame, pointwise: pd.DataFrame, level: float, user_axes: Axes | None) -> Axes:
    """Draw a curve with its two bands, from the tables that `BootstrapResult.band` returns."""
    ax = one_panel(user_axes)
    points = _varying_columns(pointwise)
    has_only_names = len(points.columns) == 0
    if has_only_names:
        points = pd.DataFrame({_POINT_NAMES: pointwise.index.astype(str)}, index=pointwise.index)
    horizontal = points.nunique().idxmax()
    line_columns = _columns_that_need_lines(points, horizontal)
    for number, (line_values, line_points) in enumerate(_lines(points, line_columns)):
        x = line_points[horizontal]
        if not has_only_names:  # Names stay in the curve's own order.
            x = x.sort_values()
        colour = f"C{number % _N_COLOURS}"
        is_in_legend = number == 0  # The first line's bands stand for those of all the lines.
        simultaneous_label = f"{100 * level:g}% simultaneous band" if is_in_legend else None
        pointwise_label = f"{100 * level:g}% pointwise band" if is_in_legend else None
        _draw_band(ax, x, simultaneous, colour, alpha=_SIMULTANEOUS_OPACITY, label=simultaneous_label)
        _draw_band(ax, x, pointwise, colour, alpha=_POINTWISE_OPACITY, label=pointwise_label)
        label = "estimate"
        if line_values:
            label = ", ".join(f"{name} = {value}" for name, value in line_values.items())
        ax.plot(np.asarray(x), pointwise.loc[x.index, "estimate"], color=colour, label=_literal(label))

    _label_axes_of_curve(ax, horizontal, first_point=pointwise.index[0])
    ax.legend(frameon=False)
    return ax


def _varying_columns(band: pd.DataFrame) -> pd.DataFrame:
    """Return the columns of a band's table that tell its points apart. There may be none."""
    points = band.drop(columns=["estimate", "lower", "upper"])
    return points.loc[:, points.nunique() > 1]


def _columns_that_need_lines(points: pd.DataFrame, horizontal: Any) -> list[Any]:
    """Return the other columns whose values do not follow from that of the `horizontal` one."""
    line_columns = []
    for name in points.columns.drop(horizontal):
        n_values_at_each_place = points.groupby(horizontal, observed=True)[name].nunique()
        if n_values_at_each_place.max() > 1:
            line_columns.append(name)
    return line_columns


def _draw_band(ax: Axes, x: pd.Series, band: pd.DataFrame, colour: str, alpha: float, label: str | None) -> None:
    """Shade a band over the points that index `x`."""
    lower = band.loc[x.index, "lower"].to_numpy()
    upper = band.loc[x.index, "upper"].to_numpy()
    ax.fill_between(np.asarray(x), lower, upper, color=colour, alpha=alpha, linewidth=0, label=label)


def _label_axes_of_curve(ax: Axes, horizontal: Any, first_point: Any) -> None:
    """Label both axes. A curve may be any function, so only its points' names can tell what its values are."""
    is_return_level = str(first_point).startswith(_RETURN_LEVEL_PREFIX)
    if is_return_level and horizontal == "period":
        ax.set_xlabel("return period", parse_math=False)
        ax.set_xscale("log")
    else:
        ax.set_xlabel(str(horizontal), parse_math=False)

    if is_return_level:
        ax.set_ylabel("return level")
    elif first_point == _FIRST_FITTED_VALUE:
        ax.set_ylabel("expected response")
    else:
        ax.set_ylabel("")


def power_curve(table: pd.DataFrame, index_names: tuple[str, ...], title: str, user_axes: Axes | None) -> Axes:
    """Draw the power of each study in a table, with its interval and the number of any simulations that failed.

    The table's index holds the points, such as the studies' sizes. `index_names` says in words what each part counts.
    """
    ax = one_panel(user_axes)
    points = table.index.to_frame(index=False).set_axis(list(index_names), axis=1)
    horizontal = points.nunique().idxmax()
    line_columns = [name for name in points if name != horizontal and points[name].nunique() > 1]
    for line_values, line_points in _lines(points, line_columns):
        x = line_points[horizontal].sort_values()
        label = ", ".join(f"{name}: {value:g}" for name, value in line_values.items())
        _draw_power(ax, x, table.iloc[x.index], _literal(label))

    ax.axhline(_CUSTOMARY_POWER, color="grey", linewidth=0.8, linestyle="--", zorder=0)
    ax.set(ylim=_POWER_LIMITS, ylabel="power, with its 95% interval")
    ticks = points[horizontal].unique()
    tick_spacing = math.ceil(len(ticks) / _MOST_TICKS)
    ax.set_xticks(ticks[::tick_spacing])
    ax.set_xlabel(horizontal, parse_math=False)
    ax.set_title(title, fontsize="medium", parse_math=False)
    if line_columns:
        ax.legend(frameon=False)
    return ax


def _draw_power(ax: Axes, x: pd.Series, studies: pd.DataFrame, label: str) -> None:
    """Draw one line through the powers of some studies, which are in the order of `x`."""
    power = studies["power"].to_numpy()
    lower = studies["lower"].to_numpy()
    upper = studies["upper"].to_numpy()
    ax.errorbar(x, power, yerr=[power - lower, upper - power], marker="o", capsize=3, label=label)
    for place, lower_end, n_failed in zip(x, lower, studies["failed"], strict=True):
        if n_failed > 0:
            note = f"{n_failed:,.0f} failed"
            ax.annotate(note, xy=(place, lower_end), xytext=(5, 0), textcoords="offset points", fontsize="small")


def _lines(points: pd.DataFrame, line_columns: list[Any]) -> Iterator[tuple[dict[Any, Any], pd.DataFrame]]:
    """Yield each line's values of the `line_columns`, by name, and its points. With no such column, there is one."""
    if not line_columns:
        yield {}, points
        return
    for values, line_points in points.groupby(line_columns, observed=True):
        yield dict(zip(line_columns, values, strict=True)), line_points


def _literal(label: str) -> str:
    """Escape a label's dollar signs, so that Matplotlib does not read it as a formula."""
    return label.replace("$", r"\$")
