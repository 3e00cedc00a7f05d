"""`from_fit`: the model of a fit that was made in R."""

from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.foreign.basics import choice
from fingerprint_rs.foreign.mixed import Fit, as_fit

from .._shared.any_fit import adopt_any
from .._shared.calls import scalar
from .session import helper, is_r_object


def from_fit(obj: Any, *, clusters: Any = None, engine: str = "auto", weights: str | None = None) -> Fit:
    """Make the model of a fit in R, of any class that has `coef` and `update`.

    Parameters
    ----------
    obj : R object
        The fit, from rpy2.
    clusters : str or array_like, optional
        What the case bootstrap draws: a grouping factor, a column of the fit's data, or a label for each row. By
        default, the fit's outermost grouping factor, or else its rows.
    engine : {"auto", "lme4", "update"}
        By default, the quickest way that is shown to give the fit's own refits; but for a fit by `lmer`, lme4 computes
        the deviance. With "update" the fit's own call refits every resample.
    weights : {"frequency", "sampling"}, optional
        Whether the fit's whole-number weights count individuals, or stay with their rows. It is needed only where the
        fit and its data leave that open.

    Returns
    -------
    Fit
        The fitted model. It is a `MixedFit` where it is one of our mixed or generalised models.

    Raises
    ------
    ValueError
        If the fit's data is gone or has changed, or its call does not give the fit again.
    """
    if not is_r_object(obj):
        raise TypeError(
            f"from_fit needs a fit that was made in R, as an rpy2 object, not {type(obj).__name__}. "
            "Give a fit that was made in Python to fingerprint_rs.bootstrap itself."
        )
    clusters = _clusters_for_r(clusters)
    engine = choice("engine", engine, ("auto", "lme4", "update"))
    described = helper("describe_for_python")(obj, clusters, engine, weights)
    is_linear_mixed = scalar(described["kind"]) == "mixed" and described["family"] is None
    adopted = adopt_any(described, needs_lme4=is_linear_mixed)
    return as_fit(adopted.model)


def _clusters_for_r(clusters: Any) -> Any:
    """Read the argument `clusters`. A label for each row becomes a list of strings, with None for a missing one."""
    if clusters is None or isinstance(clusters, str) or is_r_object(clusters):
        return clusters
    if np.ndim(clusters) != 1:
        raise TypeError("clusters must be the name of a grouping factor or a column, or a label for each row.")
    return [None if pd.isna(label) else str(label) for label in clusters]
