"""The paper's six figures, from our own runs."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..core import Array
from ._accounting import ACCURACIES, Experiment
from ._toys import CONSTRAINED, EXPONENTIAL, REGRESSION, ToyBootstrap
from ._trials import ORDERS, RATIOS

_SHOWN = 200


def _panels(title: str, n_rows: int, n_columns: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((max(3.9 * n_columns, 6.5), 3.0 * n_rows + 0.7), layout="constrained")
    figure.suptitle(title, parse_math=False, wrap=True)
    return figure, figure.subplots(n_rows, n_columns, squeeze=False, **options)


def _initial_errors(axes: Any, boot: ToyBootstrap, learned: dict[str, Array], letters: str) -> None:
    optima = boot.from_fixed_start(naive=False).points[:, 0]
    errors = {"naive start": boot.surface.naive - optima, "original optimum": boot.surface.optimum - optima, **learned}
    for ax, letter, (name, values) in zip(axes, letters, errors.items(), strict=True):
        ax.axhline(0, color="grey", linewidth=0.6)
        ax.plot(values, ".", markersize=3)
        ax.set(title=f"({letter}) {name}", xlabel="resample", ylabel="start minus optimum")
    for ax in axes[1:]:
        ax.sharey(axes[0])


def _map(ax: Any, run: Any, title: str) -> None:
    ax.plot(-run.features[:, 0], run.points[:, 0], ".", markersize=3)
    ax.set(title=title, xlabel="first derivative of the log-likelihood", ylabel="optimum")


def figure1(seed: int) -> Figure:
    figure, axes = _panels("Figure 1. Starting values for an exponential model (simulated data)", 2, 3)
    boot, axes = ToyBootstrap(EXPONENTIAL, _SHOWN, seed), axes.ravel()
    run, errors = boot.learning(1)
    theta = boot.surface.optimum[0] * np.linspace(0.5, 2, 100)
    terms = EXPONENTIAL.loglik(theta[None, :, None], boot.data)
    axes[0].plot(theta, terms @ boot.draws.take(np.arange(_SHOWN)).T, color="C0", alpha=0.15, linewidth=0.7)
    axes[0].plot(theta, terms.sum(axis=1), color="black", label="original data")
    axes[0].set(title="(a) log-likelihoods", xlabel="θ", ylabel="log-likelihood")
    axes[0].legend(loc="lower right")
    learned = {"nearest neighbour": boot.learning(1, "nearest")[1], "LS-SVM, F1": errors}
    _initial_errors(axes[1:5], boot, learned, "bcde")
    _map(axes[5], run, "(f) the optimum is linear in F1")
    return figure


def figure2(records: dict[str, Array]) -> Figure:
    title = (
        f"Figure 2. Evaluations, with those of fingerprints (mean of {len(records['regression'])} simulated data sets)"
    )
    figure, axes = _panels(title, 1, 2, sharey=True)
    for ax, letter, (name, counts) in zip(axes[0], "ab", records.items(), strict=True):
        ax.plot(counts.mean(axis=0).T, linewidth=0.9, label=["naive start", "original optimum", "F1", "F2"])
        ax.set(title=f"({letter}) {name}", xlabel="resample", ylabel="evaluations")
    ax.set_ylim(bottom=0)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def figure3(seed: int) -> Figure:
    figure, axes = _panels("Figure 3. Starting values for a regression through the origin (simulated data)", 2, 3)
    boot, axes = ToyBootstrap(REGRESSION, _SHOWN, seed), axes.ravel()
    (first, first_errors), (second, second_errors) = boot.learning(1), boot.learning(2)
    _initial_errors(axes[[0, 1, 2, 4]], boot, {"LS-SVM, F1": first_errors, "LS-SVM, F2": second_errors}, "abce")
    _map(axes[3], first, "(d) F1 leaves the optimum open")
    dots = axes[5].scatter(*-second.features.T, c=second.points[:, 0], s=9)
    axes[5].set(title="(f) F2 determines it", xlabel="first derivative", ylabel="second derivative")
    figure.colorbar(dots, label="optimum")
    return figure


def figure4(experiment: Experiment, source: str) -> Figure:
    runs = experiment.runs
    title = f"Figure 4. Accuracy against cost for the mixed model ({len(runs)} runs on {source})"
    figure, axes = _panels(title, len(experiment.parameters), 2, sharex=True, sharey="row")
    colours = colormaps["viridis"](np.linspace(0, 0.95, len(RATIOS)))
    for j, (name, levels) in enumerate(zip(experiment.parameters, experiment.levels(runs), strict=True)):
        for ax, order in zip(axes[j], ORDERS, strict=True):
            lines = {f"F{order}P{p}": (f"p = {p}", colour) for p, colour in zip(RATIOS, colours, strict=True)}
            for variant, (label, colour) in {**lines, "original": ("original optimum", "crimson")}.items():
                costs, errors = experiment.curve(variant, runs)
                ax.loglog(costs, errors[:, j], color=colour, linewidth=1, label=label)
            for accuracy, level, style in zip(ACCURACIES, levels, (":", "--"), strict=True):
                ax.axhline(level, color="grey", linestyle=style, linewidth=0.9, label=f"{accuracy} accuracy")
            ax.set(title=f"{name}, F{order}")
        axes[j, 0].set_ylabel("mean error of the 2.5th percentile")
    figure.supxlabel("evaluations", fontsize="medium")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize="small")
    return figure


def figure5(experiment: Experiment, source: str) -> Figure:
    title = f"Figure 5. F1P1000 for the GEV in parallel\n({len(experiment.runs)} runs on {source})"
    figure, ((ax,),) = _panels(title, 1, 1)
    n_resamples = experiment.records["exact"].shape[1]
    cores = np.unique(np.minimum([1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, n_resamples], n_resamples))
    ax.plot(cores, experiment.parallel_speedups(cores), ".-", label=experiment.parameters)
    ax.axhline(1, color="grey", linewidth=0.6)
    ax.set(xscale="log", xlabel="cores", ylabel="speed-up at high accuracy")
    ax.legend()
    return figure


def figure6(seed: int) -> Figure:
    figure, ((ax,),) = _panels("Figure 6. A regression constrained to a slope of 2 or more (simulated data)", 1, 1)
    # As in the paper, the data set is one whose own optimum is just inside the bound.
    boots = (ToyBootstrap(CONSTRAINED, _SHOWN, seed + attempt) for attempt in range(1000))
    _map(ax, next(boot for boot in boots if 2.02 < boot.surface.optimum[0] < 2.08).learning(1)[0], "")
    return figure
