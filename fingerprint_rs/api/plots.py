"""Plots of a bootstrap. Each kind takes the replicates, the request, the table of intervals, and any axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from ..core import Array, tolerances as tol
from ..engine.columns import quantiles
from ..inference.intervals import Request
from ..inference.monte_carlo import quantile_errors
from ..inference.replicates import Replicates

_MOST_PANELS = 60


def one_panel(given: Any) -> Any:
    ax = plt.subplots(figsize=(6.5, 4), layout="constrained")[1] if given is None else given
    ax.spines[["right", "top"]].set_visible(False)
    return ax


def panels(names: pd.Index, given: Any) -> Any:
    """One titled axes for each name."""
    if given is not None:
        if len(axes := np.ravel(given)) != len(names):
            raise ValueError(f"ax must hold one axes for each of the {len(names)} statistics. Choose some with names=.")
    elif len(names) > _MOST_PANELS:
        raise ValueError(f"{len(names)} panels are too many for one figure. Choose some with names=.")
    else:
        n_columns = min(len(names), 2 if len(names) == 4 else 3 if len(names) <= 9 else 5)
        n_rows = -(-len(names) // n_columns)
        size = (max(3.3 * n_columns, 5), 2.4 * n_rows + 0.5)
        grid = plt.subplots(n_rows, n_columns, figsize=size, squeeze=False, layout="constrained")[1].ravel()
        for unused in grid[len(names) :]:
            unused.remove()
        axes = grid[: len(names)]
    for ax, name in zip(axes, names, strict=True):
        ax.set_title(str(name), fontsize="medium", parse_math=False)
        ax.locator_params(nbins=5)
        ax.spines[["right", "top"]].set_visible(False)
    return axes


def _legend(axes: Any, given: Any) -> Any:
    if given is None:
        axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return axes


def _columns(replicates: Replicates, request: Request, table: pd.DataFrame) -> Array:
    return replicates.values(request.scale)[:, pd.Index(replicates.names(request.scale)).get_indexer(table.index)]


def distribution(replicates: Replicates, request: Request, table: pd.DataFrame, given: Any) -> Any:
    axes, weights = panels(table.index, given), replicates.weights
    for ax, values, (_, row) in zip(axes, _columns(replicates, request, table).T, table.iterrows(), strict=True):
        finite = np.isfinite(values)
        varies = finite.any() and np.ptp(values[finite]) > tol.NO_SPREAD * np.abs(values[finite]).max()
        ax.hist(values[finite], 40 if varies else 1, weights=None if weights is None else weights[finite], color="C0")
        ends = np.nan_to_num([row["lower"], row["upper"]], nan=np.nan, neginf=ax.get_xlim()[0], posinf=ax.get_xlim()[1])
        ax.axvspan(*ends, color="C0", alpha=0.15, linewidth=0, label=request.caption)
        ax.axvline(row["estimate"], color="black", label="estimate")
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    return _legend(axes, given)


def forest(replicates: Replicates, request: Request, table: pd.DataFrame, given: Any) -> Any:
    size = (7, 1.1 + 0.32 * len(table))
    ax = plt.subplots(figsize=size, layout="constrained")[1] if given is None else np.ravel(given)[0]
    places, ends = np.arange(len(table)), table[["lower", "upper"]].to_numpy()
    ax.plot(table["estimate"], places, "o", color="black", zorder=3)
    ax.plot(np.where(np.isfinite(ends), ends, np.nan), places, "|", color="C0")
    left, right = ax.get_xlim()
    ax.hlines(places, *np.clip(ends, left, right).T, color="C0", linewidth=2)
    ax.axvline(0, color="grey", linewidth=0.8, zorder=0)
    ax.set_yticks(places, table.index, parse_math=False)
    ax.set(xlim=(left, right), ylim=(len(table) - 0.5, -0.5), xlabel=f"estimate and {request.caption}")
    ax.spines[["right", "top"]].set_visible(False)
    return np.array([ax])


def stability(replicates: Replicates, request: Request, table: pd.DataFrame, given: Any) -> Any:
    if replicates.weights is not None or request.method != "percentile":
        raise ValueError('kind="stability" follows percentile endpoints, over random resamples.')
    values, axes = _columns(replicates, request, table), panels(table.index, given)
    sizes = np.unique(np.linspace(min(50, len(values)), len(values), 80).astype(int))
    ends, errors = (np.array([f(values[:n], request.tails) for n in sizes]) for f in (quantiles, quantile_errors))
    sides = {"two-sided": (0, 1), "less": (1,), "greater": (0,)}[request.alternative]
    for j, ax in enumerate(axes):
        for side in sides:
            line, reach = ends[:, side, j], 2 * errors[:, side, j]
            labels = (f"ends of the {request.caption}", "± 2 Monte Carlo errors") if side == sides[0] else (None, None)
            ax.plot(sizes, line, color="C0", label=labels[0])
            ax.fill_between(sizes, line - reach, line + reach, color="C0", alpha=0.2, linewidth=0, label=labels[1])
        ax.set_xlabel("resamples")
    return _legend(axes, given)


def predictions(replicates: Replicates, request: Request, table: pd.DataFrame, given: Any) -> Any:
    state, names = replicates.state, pd.Index(replicates.param_names)
    if state.predicted is None:
        raise ValueError(
            "This bootstrap made no held-out predictions. To see some, use method=Auto(always_learn=True)."
        )
    columns = [j for j in pd.Index(replicates.names(request.scale)).get_indexer(table.index) if j < len(names)]
    if not columns:
        raise ValueError("Only the model's own parameters are predicted, and names= has none of them.")
    axes = panels(names[columns], given)
    for ax, j in zip(axes, columns, strict=True):
        optima, guesses = state.params[state.refitted, j], state.predicted[state.refitted, j]
        ax.plot(optima, guesses, ".", markersize=4, alpha=0.6, label="refitted resamples")
        ax.axline(
            (replicates.estimate("variance")[j],) * 2, slope=1, color="grey", linewidth=0.8, zorder=0, label="no error"
        )
        error = pd.Series(np.abs(optima - guesses)).median() / (pd.Series(state.params[:, j]).std() or np.nan)
        ax.text(0.03, 0.97, f"median error {error:.1g} SD", transform=ax.transAxes, va="top", fontsize="small")
        ax.set(xlabel="optimum", ylabel="held-out prediction")
    return _legend(axes, given)


KINDS = {"distribution": distribution, "forest": forest, "stability": stability, "predictions": predictions}


def bands(simultaneous: pd.DataFrame, pointwise: pd.DataFrame, level: float, given: Any) -> Any:
    """The horizontal axis is the column with the most values. Each mix of the others' values is a line."""
    ax = one_panel(given)
    points = pointwise.drop(columns=["estimate", "lower", "upper"])
    points = points.loc[:, points.nunique() > 1]
    points = points if points.shape[1] else pd.DataFrame({"point": pointwise.index.astype(str)}, pointwise.index)
    across = points.nunique().idxmax()
    others = [
        name for name in points if name != across and points.groupby(across, observed=True)[name].nunique().max() > 1
    ]
    groups = points.groupby(others, observed=True) if others else [((), points)]
    for number, (values, own) in enumerate(groups):
        x, colour = own[across] if across == "point" else own[across].sort_values(), f"C{number % 10}"
        for table, alpha, kind in [(simultaneous, 0.15, "simultaneous"), (pointwise, 0.3, "pointwise")]:
            ends, label = table.loc[x.index, ["lower", "upper"]].to_numpy().T, f"{100 * level:g}% {kind} band"
            ax.fill_between(
                np.asarray(x), *ends, color=colour, alpha=alpha, linewidth=0, label=None if number else label
            )
        label = ", ".join(f"{name} = {value}" for name, value in zip(others, values, strict=True)) or "estimate"
        ax.plot(np.asarray(x), pointwise.loc[x.index, "estimate"], color=colour, label=label.replace("$", r"\$"))
    levels = str(pointwise.index[0]).startswith("return_level")
    ax.set_xlabel("return period" if levels and across == "period" else str(across), parse_math=False)
    ax.set_ylabel("return level" if levels else "expected response" if pointwise.index[0] == "fitted_0" else "")
    if levels and across == "period":
        ax.set_xscale("log")
    ax.legend(frameon=False)
    return ax


def power_curve(table: pd.DataFrame, axes: tuple[str, ...], title: str, given: Any) -> Any:
    """The horizontal axis is the part of the index with the most values. Each mix of the others' values is a line."""
    ax = one_panel(given)
    sizes = table.index.to_frame(index=False).set_axis(list(axes), axis=1)
    across = sizes.nunique().idxmax()
    others = [name for name in sizes if name != across and sizes[name].nunique() > 1]
    for values, own in sizes.groupby(others) if others else [((), sizes)]:
        x = own[across].sort_values()
        power, lower, upper, failed = table.iloc[x.index][["power", "lower", "upper", "failed"]].to_numpy().T
        label = ", ".join(f"{name}: {value:g}" for name, value in zip(others, values, strict=True))
        ax.errorbar(x, power, [power - lower, upper - power], marker="o", capsize=3, label=label.replace("$", r"\$"))
        for place, height, count in zip(x[failed > 0], lower[failed > 0], failed[failed > 0], strict=True):
            ax.annotate(f"{count:,.0f} failed", (place, height), (5, 0), textcoords="offset points", fontsize="small")
    ax.axhline(0.8, color="grey", linewidth=0.8, linestyle="--", zorder=0)
    ax.set(ylim=(-0.02, 1.02), ylabel="power, with its 95% interval")
    ax.set_xticks(sizes[across].unique()[:: -(-sizes[across].nunique() // 12)])
    ax.set_xlabel(across, parse_math=False)
    ax.set_title(title, fontsize="medium", parse_math=False)
    if others:
        ax.legend(frameon=False)
    return ax
