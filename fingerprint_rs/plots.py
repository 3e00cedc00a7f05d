"""Internal: plots of a bootstrap."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from .arrays import Array


def distributions(replicates: Array, table: pd.DataFrame, caption: str) -> Any:
    """A histogram for each column of `replicates`, marked with the estimate and interval in its row of `table`."""
    n_columns = min(len(table), 3 if len(table) <= 9 else 5)
    n_rows = -(-len(table) // n_columns)
    size = (max(3.3 * n_columns, 5), 2.3 * n_rows + 0.4)
    figure, grid = plt.subplots(n_rows, n_columns, figsize=size, squeeze=False, layout="constrained")
    for unused in grid.ravel()[len(table) :]:
        unused.remove()
    axes = grid.ravel()[: len(table)]
    for ax, values, (name, row) in zip(axes, replicates.T, table.iterrows(), strict=True):
        ax.axvspan(row["lower"], row["upper"], color="C0", alpha=0.15, linewidth=0, label=caption)
        finite = values[np.isfinite(values)]
        varies = len(finite) > 0 and np.ptp(finite) > 1e-12 * np.abs(finite).max()
        ax.hist(finite, bins=40 if varies else 1, color="C0")
        ax.axvline(row["estimate"], color="black", label="estimate")
        ax.set_title(str(name), fontsize="medium", parse_math=False)
        ax.set_yticks([])
        ax.locator_params(axis="x", nbins=5)
        ax.spines[["left", "right", "top"]].set_visible(False)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return axes
