"""Results that were saved in an earlier format, as they would be in the next."""

import re
from typing import Any

import numpy as np

from ..optimise.objective import unbounded

_ABOUT_THE_RUN = re.compile(r"calls of the objective|^Everything was refitted|second mode|model's default, because")
_BOUNDED_BY_ZERO = re.compile(r"(var|sd)_.+\|.+|sigma|scale|dispersion|rate")


def from_format_1(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Its default was the percentile interval, and it had no p-values. Its parameters' names tell their bounds."""
    lines, n_params = header["note"].splitlines(), len(header["param_names"])
    note = "\n".join(line for line in lines if _ABOUT_THE_RUN.search(line))
    cautions = "\n".join(line for line in lines if not _ABOUT_THE_RUN.search(line))
    # The first interval is a percentile one, which any statistic with replicates has unless the scheme biases it.
    has_values = ~np.isnan(arrays["values_variance"]).all(axis=0)
    more = {"biased": np.isnan(arrays["interval_0"][0, 0]) & has_values}
    for scale, names in header["names"].items():
        more[f"bounds_{scale}"] = bounds = unbounded(len(names))
        for place, name in enumerate(names[:n_params]):
            if _BOUNDED_BY_ZERO.fullmatch(name) and not (arrays[f"values_{scale}"][:, place] < 0).any():
                bounds[0, place] = 0
    return header | {"interval": "percentile", "tested": [], "note": note, "cautions": cautions}, arrays | more
