"""Bringing a result that was saved in an earlier format up to the next one. `saving` describes a file's contents.

A file has a JSON *header* and named arrays. Its *statistics* are the model's parameters and then any derived ones, on
each *scale* ("variance" or "sd"). Format 1 holds some facts only in its sentences and names. Those can never change, so
they are read by patterns.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from ..core import Array, Mask
from ..inference.endpoints import LOWER, Endpoints
from ..optimise.objective import unbounded

_ABOUT_THE_RUN = re.compile(r"calls of the objective|^Everything was refitted|second mode|model's default, because")
"""The pattern of those lines of format 1's note that tell how the run went. The other lines are cautions."""
_BOUNDED_BY_ZERO = re.compile(r"(var|sd)_.+\|.+|sigma|scale|dispersion|rate")
"""The pattern of the names that built-in models give to parameters which cannot be negative."""


class Contents(NamedTuple):
    """All that a saved result's file holds."""

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def from_format_1(contents: Contents) -> Contents:
    """Give the header and the arrays of a file of format 1, as format 2 has them.

    Format 1's default is the percentile interval, and it has no p-values. It has one note for both the account of the
    run and the cautions. It does not say which statistics are biased, nor what their bounds are, so those are inferred.
    """
    header, arrays = contents
    lines = header["note"].splitlines()
    header_changes = {
        "interval": "percentile",
        "tested": [],
        "note": "\n".join(line for line in lines if _ABOUT_THE_RUN.search(line)),
        "cautions": "\n".join(line for line in lines if not _ABOUT_THE_RUN.search(line)),
    }
    new_arrays: dict[str, np.ndarray] = {"biased": _inferred_biased(arrays)}
    n_params = len(header["param_names"])
    for scale, names in header["names"].items():
        new_arrays[f"bounds_{scale}"] = _inferred_bounds(names, n_params, arrays[f"values_{scale}"])
    return Contents(header | header_changes, arrays | new_arrays)


def _inferred_biased(arrays: dict[str, np.ndarray]) -> Mask:
    """Tell which statistics the scheme biases.

    The first interval in a file is a percentile one, which any statistic with replicates has unless it is biased.
    """
    first_interval = Endpoints(*arrays["interval_0"])
    has_replicates = ~np.isnan(arrays["values_variance"]).all(axis=0)
    return np.isnan(first_interval.ends[LOWER]) & has_replicates


def _inferred_bounds(names: list[str], n_params: int, values: Array) -> Array:
    """Give (lower, upper) x statistics. A parameter is bounded by 0 if its name says so and no value is below."""
    bounds = unbounded(len(names))
    for place, name in enumerate(names[:n_params]):
        if _BOUNDED_BY_ZERO.fullmatch(name) and not (values[:, place] < 0).any():
            bounds[LOWER, place] = 0
    return bounds
