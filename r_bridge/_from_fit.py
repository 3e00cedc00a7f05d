"""`from_fit`."""

from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.api.fits import Fit, MixedFit
from fingerprint_rs.core.checks import choice
from fingerprint_rs.models.mixed.model import MixedModel

from ._any_fit import adopt_any
from ._session import helper, session


def from_fit(obj: Any, *, clusters: Any = None, engine: str = "auto", weights: str | None = None) -> Fit:
    """The model of a fit in R, of any class that has `coef` and `update`.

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
    if not isinstance(obj, session().r.Sexp):
        raise TypeError(f"from_fit needs a fit that was made in R, as an rpy2 object, not {type(obj).__name__}.")
    if not (clusters is None or isinstance(clusters, str | session().r.Sexp)):
        if np.ndim(clusters) != 1:
            raise TypeError("clusters must be the name of a grouping factor or a column, or a label for each row.")
        clusters = [None if pd.isna(label) else str(label) for label in clusters]
    engine = choice("engine", engine, ("auto", "lme4", "update"))
    described = helper("describe_for_python")(obj, clusters, engine, weights)
    linear = described["kind"] == ["mixed"] and described["family"] is None
    model = adopt_any(described, linear).model
    return MixedFit(model) if isinstance(model, MixedModel) else Fit(model)
