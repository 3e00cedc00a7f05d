"""The models that the R package describes. They are compiled where they can be, and otherwise call back into R."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.engine.protocol import is_built_in
from fingerprint_rs.models.base import Model
from fingerprint_rs.models.curves import Curve
from fingerprint_rs.models.glmm.model import GeneralisedMixedModel
from fingerprint_rs.models.lmm.model import LinearMixedModel
from fingerprint_rs.models.mixed.model import MixedModel

from ._any_fit import mixed_model
from ._calls import RFunction
from ._designs import described_design
from ._extremes import described_model
from ._fits import quadrature
from ._mle import fit_in_r

_SAME_MAXIMUM = 0.01  # Of a log-likelihood. R's optimisers stop some way short.


def build(described: dict[str, Any]) -> tuple[Model, Curve | None]:
    """The model, and any return levels that were asked for."""
    return (_likelihood(described), None) if described["kind"] == ["mle"] else described_model(described)


def comparable(large: dict[str, Any], small: dict[str, Any]) -> tuple[MixedModel, MixedModel]:
    """The smaller model may be an lm, a glm or a clm, which has no random terms. It is computed as the larger is."""
    model: MixedModel = mixed_model(large | {"first_row": 1})
    if "proof" in small:
        own = mixed_model(small | {"through_lme4": [not is_built_in(model.problem)], "first_row": 1})
    families = [each["family"] and (each["family"]["name"], each["family"]["link"]) for each in (large, small)]
    if isinstance(model, GeneralisedMixedModel) and is_built_in(model.problem) and small["family"]:
        if "proof" in small:
            return model, own
        if (way := quadrature(small, 1)) is not None:
            return model, GeneralisedMixedModel(small["label"][0], described_design(small), way)
    if families[0] != families[1] and not (isinstance(model, LinearMixedModel) and families[1] is None):
        raise ValueError("The two models must have the same family and link.")
    return model, model.by_maximum_likelihood(described_design(small))


def comparable_regressions(large: dict[str, Any], small: dict[str, Any]) -> tuple[MixedModel, MixedModel]:
    """From two of R's `tested_regression`."""
    return _regression(large), _regression(small)


def _regression(described: dict[str, Any]) -> MixedModel:
    """Ours, once its maximum is shown to be the fit's."""
    label, design = described["label"][0], described_design(described | {"first_row": 1})
    model: MixedModel
    if described["family"] is None:
        model = LinearMixedModel(label, design, bool(described.get("reml", [False])[0]))
    elif (way := quadrature(described, 1)) is not None:
        model = GeneralisedMixedModel(label, design, way)
    else:
        raise ValueError(f"The family or link of {label} is not compiled, so its likelihood ratio cannot be tested.")
    if abs(model.loglik - described["loglik"][0]) > _SAME_MAXIMUM:
        raise ValueError(f"The log-likelihood of {label} is not the maximum of the plain likelihood.")
    return model


def _likelihood(described: dict[str, Any]) -> Model:
    """The data stays in R. Here a row is its number, and whether it is complete.

    The clusters' labels are negative until a resample renumbers them, so that R knows when to put them in its data.
    """
    complete, labels = described["complete"], described["clusters"]
    rows = pd.DataFrame({"row": np.arange(1.0, len(complete) + 1), "complete": np.where(complete > 0, 1, np.nan)})
    rows["cluster"] = -1.0 if labels is None else -labels
    bounds, in_r = (
        list(zip(described["lower"], described["upper"], strict=True)),
        partial(_bind_rows, described["bind"]),
    )
    model = fit_in_r(in_r, rows, described["start"], described["names"], bounds, None if labels is None else "cluster")
    model.table = rows, rows.index.isin(model.sample.data.index)
    if labels is not None:
        model.units = pd.Index(described["levels"])[(-model.units - 1).astype(int)]
    return model


def _bind_rows(bind: RFunction, data: pd.DataFrame) -> Any:
    return bind(data["row"].to_numpy(), data["cluster"].to_numpy())
