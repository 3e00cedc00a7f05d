"""The paper's six figures, drawn from our own runs.

Figures 1, 2, 3 and 6 show toy models with one parameter, and figures 4 and 5 the paper's two applications. F1 and F2
are fingerprints: a resample's first, and its first two, derivatives of the objective at the original optimum. The
objective is minus the log-likelihood. In a variant F<g>P<p>, p predictions are accepted for each search. The
optima are predicted from the fingerprints by a least-squares support vector machine (LS-SVM), or by the nearest
neighbour.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core import Array
from ..engine.published.runs import LearningRun
from ._accounting import ACCURACIES, Experiment
from ._toys import CONSTRAINED, EXPONENTIAL, REGRESSION, START_NAMES, ToyBootstrap
from ._trials import ORDERS, RATIOS

_N_RESAMPLES_SHOWN = 200  # The number of resamples in figures 1, 3 and 6.
_CORE_COUNTS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)  # The numbers of cores along the axis of figure 5.
_TARGET_LINE_STYLES = {"medium": ":", "high": "--"}
# Figure 6 needs a data set whose slope lies between these two, which is just inside its bound.
_LEAST_SLOPE = 2.02
_GREATEST_SLOPE = 2.08
_MOST_ATTEMPTS = 1000  # This many seeds are tried for such a data set. About one in five gives one.

# These four sizes of a figure and its parts are in inches.
_PANEL_WIDTH = 3.9
_PANEL_HEIGHT = 3.0
_TITLE_HEIGHT = 0.7
_LEAST_WIDTH = 6.5

_N_CURVE_POINTS = 100  # The number of points at which a log-likelihood is drawn.
_LIGHTEST_COLOUR = 0.95  # The colour map is used up to this share, since its very end is too pale to see on white.


def figure1(seed: int) -> Figure:
    """Draw the exponential model's log-likelihoods, the errors of four kinds of start, and the optimum against F1."""
    title = "Figure 1. Starting values for an exponential model (simulated data)"
    figure, grid = _new_figure(title, n_rows=2, n_columns=3)
    panels = dict(zip("abcdef", grid.ravel(), strict=True))
    boot = ToyBootstrap(EXPONENTIAL, _N_RESAMPLES_SHOWN, seed)
    lssvm = boot.learning(order=1)
    nearest = boot.learning(order=1, learner="nearest")

    _plot_likelihoods(panels["a"], boot)
    errors = _errors_of_fixed_starts(boot)
    errors["nearest neighbour"] = nearest.initial_errors
    errors["LS-SVM, F1"] = lssvm.initial_errors
    _plot_initial_errors(panels, ["b", "c", "d", "e"], errors)
    _plot_optimum_against_f1(panels["f"], lssvm.run)
    panels["f"].set_title("(f) the optimum is linear in F1")
    return figure


def figure2(records: dict[str, Array]) -> Figure:
    """Draw the mean cost of each search. `records` has, for each toy, evaluations as runs x starts x searches."""
    n_runs = len(records["regression"])
    title = f"Figure 2. Evaluations, with those of fingerprints (mean of {n_runs} simulated data sets)"
    figure, grid = _new_figure(title, n_rows=1, n_columns=2, sharey=True)
    for ax, letter, toy_name in zip(grid.ravel(), "ab", records, strict=True):
        mean_costs = records[toy_name].mean(axis=0)
        ax.plot(mean_costs.T, linewidth=0.9, label=START_NAMES)
        ax.set(title=f"({letter}) {toy_name}", xlabel="resample", ylabel="evaluations")
    # The panels share their vertical axis and their labels, so one stands for both.
    last_panel = grid[-1, -1]
    last_panel.set_ylim(bottom=0)
    figure.legend(*last_panel.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def figure3(seed: int) -> Figure:
    """Draw the errors of four kinds of start for the regression, whose optimum F2 determines and F1 does not."""
    title = "Figure 3. Starting values for a regression through the origin (simulated data)"
    figure, grid = _new_figure(title, n_rows=2, n_columns=3)
    panels = dict(zip("abcdef", grid.ravel(), strict=True))
    boot = ToyBootstrap(REGRESSION, _N_RESAMPLES_SHOWN, seed)
    f1 = boot.learning(order=1)
    f2 = boot.learning(order=2)

    errors = _errors_of_fixed_starts(boot)
    errors["LS-SVM, F1"] = f1.initial_errors
    errors["LS-SVM, F2"] = f2.initial_errors
    _plot_initial_errors(panels, ["a", "b", "c", "e"], errors)
    _plot_optimum_against_f1(panels["d"], f1.run)
    panels["d"].set_title("(d) F1 leaves the optimum open")

    loglik_derivatives = -f2.run.features  # The features are derivatives of minus the log-likelihood.
    first_derivatives, second_derivatives = loglik_derivatives.T
    dots = panels["f"].scatter(first_derivatives, second_derivatives, c=f2.run.points.ravel(), s=9)
    panels["f"].set(title="(f) F2 determines it", xlabel="first derivative", ylabel="second derivative")
    figure.colorbar(dots, label="optimum")
    return figure


def figure4(experiment: Experiment, source: str) -> Figure:
    """Draw error against cost, with a row of panels for each parameter and a column for each order of fingerprint."""
    n_runs = len(experiment.all_runs)
    title = f"Figure 4. Accuracy against cost for the mixed model ({n_runs} runs on {source})"
    figure, grid = _new_figure(title, len(experiment.parameters), len(ORDERS), sharex=True, sharey="row")
    for parameter, row_of_panels in enumerate(grid):
        for ax, order in zip(row_of_panels, ORDERS, strict=True):
            _plot_error_against_cost(ax, experiment, parameter, order)
        left_panel = row_of_panels[0]
        left_panel.set_ylabel("mean error of the 2.5th percentile")
    figure.supxlabel("evaluations", fontsize="medium")
    last_panel = grid[-1, -1]  # Every panel has the same labels.
    handles, labels = last_panel.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", frameon=False, fontsize="small")
    return figure


def figure5(experiment: Experiment, source: str) -> Figure:
    """Draw the speed-up of F1P1000 against the number of cores, up to one core for each resample."""
    title = f"Figure 5. F1P1000 for the GEV in parallel\n({len(experiment.all_runs)} runs on {source})"
    figure, grid = _new_figure(title, n_rows=1, n_columns=1)
    ax = grid.item()
    fewer_than_resamples = [n_cores for n_cores in _CORE_COUNTS if n_cores < experiment.n_resamples]
    core_counts = np.array([*fewer_than_resamples, experiment.n_resamples])
    ax.plot(core_counts, experiment.parallel_speedups(core_counts), ".-", label=experiment.parameters)
    ax.axhline(1, color="grey", linewidth=0.6)
    ax.set(xscale="log", xlabel="cores", ylabel="speed-up at high accuracy")
    ax.legend()
    return figure


def figure6(seed: int) -> Figure:
    """Draw the optimum against F1 for a regression whose slope has a lower bound."""
    title = "Figure 6. A regression constrained to a slope of 2 or more (simulated data)"
    figure, grid = _new_figure(title, n_rows=1, n_columns=1)
    boot = _bootstrap_near_bound(seed)
    _plot_optimum_against_f1(grid.item(), boot.learning(order=1).run)
    return figure


def _bootstrap_near_bound(seed: int) -> ToyBootstrap:
    """Try seeds from `seed` upwards, until the constrained slope is just inside its bound, as the paper's is."""
    for attempt in range(_MOST_ATTEMPTS):
        boot = ToyBootstrap(CONSTRAINED, _N_RESAMPLES_SHOWN, seed + attempt)
        if _LEAST_SLOPE < boot.surface.optimum.item() < _GREATEST_SLOPE:
            return boot
    raise RuntimeError("No simulated data set has a slope just inside the bound. Try another `seed`.")


def _new_figure(title: str, n_rows: int, n_columns: int, **sharing: Any) -> tuple[Figure, np.ndarray]:
    """Return a titled figure, and its panels as rows x columns. `sharing` is Matplotlib's `sharex` and `sharey`."""
    width_in_inches = max(_PANEL_WIDTH * n_columns, _LEAST_WIDTH)
    height_in_inches = _PANEL_HEIGHT * n_rows + _TITLE_HEIGHT
    figure = Figure((width_in_inches, height_in_inches), layout="constrained")
    figure.suptitle(title, parse_math=False, wrap=True)
    return figure, figure.subplots(n_rows, n_columns, squeeze=False, **sharing)


def _plot_likelihoods(ax: Axes, boot: ToyBootstrap) -> None:
    """Plot the log-likelihood of each resample, and of the original data, from half to twice the estimate."""
    theta = boot.surface.optimum.item() * np.linspace(0.5, 2, _N_CURVE_POINTS)
    params = theta[None, :, None]  # The one parameter is a column, which broadcasts against the rows of data.
    terms = boot.toy.loglik(params, boot.data)  # Values of theta x rows of data.
    counts = boot.draws.take(np.arange(_N_RESAMPLES_SHOWN))
    ax.plot(theta, terms @ counts.T, color="C0", alpha=0.15, linewidth=0.7)
    ax.plot(theta, terms.sum(axis=1), color="black", label="original data")
    ax.set(title="(a) log-likelihoods", xlabel="θ", ylabel="log-likelihood")
    ax.legend(loc="lower right")


def _errors_of_fixed_starts(boot: ToyBootstrap) -> dict[str, Array]:
    """Return the start minus each resample's optimum, for the two starts that are the same in all resamples."""
    optima = boot.from_fixed_start(boot.surface.optimum).points.ravel()
    return {"naive start": boot.surface.naive - optima, "original optimum": boot.surface.optimum - optima}


def _plot_initial_errors(panels: dict[str, Axes], letters: Sequence[str], errors: dict[str, Array]) -> None:
    """Plot the errors of each kind of start in the panel with the next of the `letters`, all on one vertical scale."""
    for letter, start_name in zip(letters, errors, strict=True):
        ax = panels[letter]
        ax.axhline(0, color="grey", linewidth=0.6)
        ax.plot(errors[start_name], ".", markersize=3)
        ax.set(title=f"({letter}) {start_name}", xlabel="resample", ylabel="start minus optimum")
    first_letter, *other_letters = letters
    for letter in other_letters:
        panels[letter].sharey(panels[first_letter])


def _plot_optimum_against_f1(ax: Axes, run: LearningRun) -> None:
    """Plot a dot for each resample of a run whose only feature is the objective's first derivative."""
    ax.plot(-run.features.ravel(), run.points.ravel(), ".", markersize=3)
    ax.set(xlabel="first derivative of the log-likelihood", ylabel="optimum")


def _plot_error_against_cost(ax: Axes, experiment: Experiment, parameter: int, order: int) -> None:
    """Plot one parameter's curve for each variant of this order and for the baseline, with a line at each target."""
    runs = experiment.all_runs
    colours = colormaps["viridis"](np.linspace(0, _LIGHTEST_COLOUR, len(RATIOS)))
    for ratio, colour in zip(RATIOS, colours, strict=True):
        curve = experiment.curve(f"F{order}P{ratio}", runs)
        ax.loglog(curve.costs, curve.errors[:, parameter], color=colour, linewidth=1, label=f"p = {ratio}")
    baseline = experiment.curve("original", runs)
    ax.loglog(baseline.costs, baseline.errors[:, parameter], color="crimson", linewidth=1, label="original optimum")

    targets = experiment.targets(runs)[parameter]
    for accuracy, target in zip(ACCURACIES, targets, strict=True):
        style = _TARGET_LINE_STYLES[accuracy]
        ax.axhline(target, color="grey", linestyle=style, linewidth=0.9, label=f"{accuracy} accuracy")
    ax.set(title=f"{experiment.parameters[parameter]}, F{order}")
