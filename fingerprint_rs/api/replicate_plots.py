"""The four kinds of plot that `BootstrapResult.plot` draws.

`draw` chooses among them. Each is a function of the same four arguments, and returns an array of the axes that it drew
on:

- `replicates`: the value of each statistic in each resample;
- `request`: which interval is wanted, and on which scale;
- `table`: a row for each statistic that is to be drawn, with its `estimate`, `lower` and `upper`;
- `user_axes`: the argument `ax=`, which is None for a new figure.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..core import Array, Indices, choice, tolerances as tol
from ..engine.columns import quantiles
from ..inference.endpoints import LOWER, UPPER
from ..inference.intervals import Request
from ..inference.monte_carlo import quantile_errors
from ..inference.replicates import Replicates
from ..inference.report import Report
from .panels import one_panel, panels

_N_BINS = 40
"""The number of bins in a histogram. At the default number of resamples, they hold 50 each on average."""

# The plot of stability works out the endpoints for at most this many numbers of resamples, starting at this one.
_N_SIZES = 80
_FIRST_SIZE = 50

# These set the size of a forest plot, in inches.
_FOREST_WIDTH = 7
_FOREST_MARGINS = 1.1
_FOREST_ROW_HEIGHT = 0.32

_TOP_LEFT = (0.03, 0.97)
"""The place of a note in a panel, as shares of its width and height."""
_FINITE_SIDES = {"two-sided": (LOWER, UPPER), "less": (UPPER,), "greater": (LOWER,)}
"""The ends that each kind of interval has."""


def draw(kind: str, report: Report, request: Request, names: Any, user_axes: Any) -> np.ndarray:
    """Draw one of the `KINDS` of plot for the statistics that the argument `names=` chooses, and return its axes."""
    table = report.table(request)
    wanted_rows = table.loc[_read_names(names, table.index)]
    draw_kind = KINDS[kind]
    return draw_kind(report.replicates, request, wanted_rows, user_axes)


def _read_names(names: Any, statistics: pd.Index) -> list[str]:
    """Read the argument `names=`, which is one of the statistics, several of them, or None for all."""
    if names is None:
        names = statistics
    elif isinstance(names, str):
        names = [names]
    chosen = [choice("name", name, statistics) for name in names]
    if not chosen:
        raise ValueError("names is empty, so there is nothing to draw. Name some statistics, or leave it out for all.")
    return chosen


def distribution(replicates: Replicates, request: Request, table: pd.DataFrame, user_axes: Any) -> np.ndarray:
    """Draw a histogram of each statistic's finite replicates, with its estimate and its interval."""
    axes = panels(table.index, user_axes)
    values = _values_of_rows(replicates, request, table)
    for place, ax in enumerate(axes):
        row = table.iloc[place]
        _draw_histogram(ax, values[:, place], replicates.weights)
        left_edge, right_edge = ax.get_xlim()
        # An infinite end runs to the edge, and one that is missing stays so.
        ends = np.array([row["lower"], row["upper"]])
        ends[ends == -np.inf] = left_edge
        ends[ends == np.inf] = right_edge
        ax.axvspan(ends[LOWER], ends[UPPER], color="C0", alpha=0.15, linewidth=0, label=request.caption)
        ax.axvline(row["estimate"], color="black", label="estimate")
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    if user_axes is None:
        _add_figure_legend(axes)
    return axes


def _draw_histogram(ax: Axes, values: Array, weights: Array | None) -> None:
    """Draw the finite values. If they differ only by rounding, they get a single bin."""
    is_finite = np.isfinite(values)
    finite_values = values[is_finite]
    finite_weights = None if weights is None else weights[is_finite]
    varies = is_finite.any() and np.ptp(finite_values) > tol.NO_SPREAD * np.abs(finite_values).max()
    ax.hist(finite_values, bins=_N_BINS if varies else 1, weights=finite_weights, color="C0")


def forest(replicates: Replicates, request: Request, table: pd.DataFrame, user_axes: Any) -> np.ndarray:
    """Draw all the estimates and intervals in one panel, one below another. An infinite end runs to the edge."""
    user_panel = None
    if user_axes is not None:
        user_panel = np.ravel(user_axes)[0]  # Of several panels, only the first is used.
    figure_height = _FOREST_MARGINS + _FOREST_ROW_HEIGHT * len(table)
    ax = one_panel(user_panel, size=(_FOREST_WIDTH, figure_height))
    heights = np.arange(len(table))
    ends = table[["lower", "upper"]].to_numpy()
    ax.plot(table["estimate"], heights, "o", color="black", zorder=3)
    ax.plot(np.where(np.isfinite(ends), ends, np.nan), heights, "|", color="C0")

    # The estimates and the finite ends have now set the range, which nothing below may widen.
    left_edge, right_edge = ax.get_xlim()
    lower, upper = np.clip(ends, left_edge, right_edge).T
    ax.hlines(heights, lower, upper, color="C0", linewidth=2)
    ax.axvline(0, color="grey", linewidth=0.8, zorder=0)
    ax.set_yticks(heights, table.index, parse_math=False)
    first_row_on_top = (len(table) - 0.5, -0.5)
    ax.set(xlim=(left_edge, right_edge), ylim=first_row_on_top, xlabel=f"estimate and {request.caption}")
    return np.array([ax])


def stability(replicates: Replicates, request: Request, table: pd.DataFrame, user_axes: Any) -> np.ndarray:
    """Draw each statistic's percentile endpoints against the number of resamples, with their Monte Carlo errors."""
    if replicates.weights is not None or request.method != "percentile":
        raise ValueError(
            'kind="stability" follows percentile endpoints, over random resamples. Leave out method=, or choose '
            "another kind."
        )
    values = _values_of_rows(replicates, request, table)
    axes = panels(table.index, user_axes)
    n_resamples = len(values)
    first_size = min(_FIRST_SIZE, n_resamples)
    even_sizes = np.linspace(first_size, n_resamples, _N_SIZES)
    sizes = np.unique(even_sizes.astype(int))
    # Both of these arrays are sizes x (lower, upper) x statistics.
    ends = np.array([quantiles(values[:size], request.tails) for size in sizes])
    errors = np.array([quantile_errors(values[:size], request.tails) for size in sizes])

    sides = _FINITE_SIDES[request.alternative]
    for statistic, ax in enumerate(axes):
        for number, side in enumerate(sides):
            is_in_legend = number == 0  # One entry stands for both sides.
            line_label = f"ends of the {request.caption}" if is_in_legend else None
            band_label = "± 2 Monte Carlo errors" if is_in_legend else None
            line = ends[:, side, statistic]
            margin = 2 * errors[:, side, statistic]
            ax.plot(sizes, line, color="C0", label=line_label)
            ax.fill_between(sizes, line - margin, line + margin, color="C0", alpha=0.2, linewidth=0, label=band_label)
        ax.set_xlabel("resamples")
    if user_axes is None:
        _add_figure_legend(axes)
    return axes


def predictions(replicates: Replicates, request: Request, table: pd.DataFrame, user_axes: Any) -> np.ndarray:
    """Draw each parameter's held-out predictions against its optima, for the resamples that were refitted.

    A *held-out* prediction is one that was made without knowing that resample's own optimum.
    """
    state = replicates.state
    if state.predicted is None:
        raise ValueError(
            "This bootstrap made no held-out predictions. To see some, use method=Auto(always_learn=True)."
        )
    param_names = pd.Index(replicates.param_names)
    # Among the statistics, the model's parameters come before any derived ones.
    columns = [column for column in _columns_of_rows(replicates, request, table) if column < len(param_names)]
    if not columns:
        raise ValueError(
            "Only the model's own parameters are predicted, and names= has none of them. Name some, or leave it out."
        )

    axes = panels(param_names[columns], user_axes)
    estimates = replicates.estimate("variance")
    for ax, column in zip(axes, columns, strict=True):
        optima = state.params[state.refitted, column]
        predicted = state.predicted[state.refitted, column]
        ax.plot(optima, predicted, ".", markersize=4, alpha=0.6, label="refitted resamples")
        estimate = estimates[column]
        ax.axline((estimate, estimate), slope=1, color="grey", linewidth=0.8, zorder=0, label="no error")
        error = _median_error_in_sd(optima - predicted, state.params[:, column])
        ax.text(*_TOP_LEFT, f"median error {error:.1g} SD", transform=ax.transAxes, va="top", fontsize="small")
        ax.set(xlabel="optimum", ylabel="held-out prediction")
    if user_axes is None:
        _add_figure_legend(axes)
    return axes


def _median_error_in_sd(errors: Array, values: Array) -> float:
    """Return the errors' median size over the values' standard deviation, or NaN if that is 0. Both pass over NaN."""
    median_size = pd.Series(np.abs(errors)).median()
    spread = pd.Series(values).std()
    return np.nan if spread == 0 else median_size / spread


KINDS = {"distribution": distribution, "forest": forest, "stability": stability, "predictions": predictions}
"""The function that draws each kind of plot, by the value of `kind=`."""


def _columns_of_rows(replicates: Replicates, request: Request, table: pd.DataFrame) -> Indices:
    """Return, for each row of the table, the column that its statistic has among the replicates."""
    all_names = pd.Index(replicates.names(request.scale))
    return all_names.get_indexer(table.index)


def _values_of_rows(replicates: Replicates, request: Request, table: pd.DataFrame) -> Array:
    """Return the replicates of the table's statistics, as resamples x rows of the table."""
    columns = _columns_of_rows(replicates, request, table)
    return replicates.values(request.scale)[:, columns]


def _add_figure_legend(axes: np.ndarray) -> None:
    """Put one legend under the whole figure. The panels all have the same entries, so it takes those of the first."""
    first = axes[0]
    handles, labels = first.get_legend_handles_labels()
    first.figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
