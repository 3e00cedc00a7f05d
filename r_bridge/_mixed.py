"""`lmer` and `glmer`."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.api.fits import MixedFit
from fingerprint_rs.core import tolerances as tol
from fingerprint_rs.core.checks import whole_number
from fingerprint_rs.families.binomial import Binomial
from fingerprint_rs.formula.frame import as_frame
from fingerprint_rs.formula.variables import column
from fingerprint_rs.models.design import Design, mixed_design
from fingerprint_rs.models.response import prior_weights

from . import _tables
from ._designs import described_design
from ._fits import through_lme4
from ._session import helper, session


def lmer(formula: str, data: Any, reml: bool = True, *, weights: Any = None, clusters: str | None = None) -> MixedFit:
    """`fingerprint_rs.lmer` with lme4's deviance as the objective.

    Parameters
    ----------
    formula : str
        R reads it, so it may use any function.
    data, reml, weights, clusters
        As in `fingerprint_rs.lmer`.

    Returns
    -------
    MixedFit
        The fitted model, whose refits call R.
    """
    described, design = _describe(formula, data, weights, None, None)
    return MixedFit(through_lme4(described, design.drawing(clusters), reml, 1))


def glmer(
    formula: str,
    data: Any,
    family: Any = "binomial",
    *,
    link: str | None = None,
    n_agq: int = 1,
    weights: Any = None,
    clusters: str | None = None,
) -> MixedFit:
    """`fingerprint_rs.glmer` with lme4's deviance as the objective, for any family, link and grouping factors.

    Parameters
    ----------
    family : str or R object
        The name of one of R's family functions, or an rpy2 family object.
    link : str, optional
        Any that R has for that family.
    n_agq : int
        lme4's `nAGQ`.
    formula, data, weights, clusters
        As in `fingerprint_rs.glmer`.

    Returns
    -------
    MixedFit
        The fitted model, whose refits call R.
    """
    n_agq = whole_number("n_agq", n_agq, 0)
    if not isinstance(family, str | session().r.Sexp):
        raise TypeError(f"family must be a name such as 'poisson', or an R family from rpy2, not {family!r}.")
    if isinstance(family, str) and family == "gaussian" and link in (None, "identity"):
        raise ValueError("The gaussian family with the identity link is a linear model. Use r_bridge.lmer.")
    described, design = _describe(formula, data, weights, family, link)
    return MixedFit(through_lme4(described, design.drawing(clusters), False, n_agq))


def _describe(formula: str, data: Any, weights: Any, family: Any, link: Any) -> tuple[dict[str, Any], Design]:
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    data, found = as_frame(data), helper("formula_variables")(formula)
    names, known, groups = ([name for (name,) in found[part]] for part in ("names", "known", "groups"))
    names = (
        list(data.columns) if "." in names else [name for name in names if name in data.columns or name not in known]
    )
    # Text becomes a factor here, so that its levels have the order they have in Python whatever R's locale.
    used = pd.DataFrame({name: column(data, name).array for name in names})
    used = used.astype({name: "category" for name in names if pd.api.types.infer_dtype(used[name]) == "string"})
    # R would round a label of over 15 digits.
    whole = [name for name in groups if name in names and pd.api.types.is_integer_dtype(used[name])]
    used = used.astype({name: "category" for name in whole if used[name].abs().max() >= 10**15})
    prior = None if weights is None else prior_weights(data, weights)
    described = helper("describe_table")(formula, _tables.describe(used), prior, family, link)
    design = described_design(described, data.copy())
    binomial = described["family"] is not None and described["family"]["name"] == ["binomial"]
    return described, _ours_if_equal(design, formula, data, weights, binomial)


def _ours_if_equal(theirs: Design, formula: str, data: pd.DataFrame, weights: Any, binomial: bool) -> Design:
    """Our own design can be applied to new data, so use it wherever it is the one that R made."""
    try:
        with warnings.catch_warnings(action="ignore"):
            ours = mixed_design(formula, data, weights, Binomial() if binomial else None)
    except ValueError:
        return theirs

    def parts(design: Design) -> tuple[list[str], list[np.ndarray]]:
        x = design.predictors
        blocks = [(f"{g.name} {names}", g.codes, z) for g in x.groupings for z, names in g.blocks]
        random = sorted(blocks, key=lambda block: block[0])
        arrays = [
            x.rows,
            design.response.values,
            design.response.weights,
            x.fixed,
            x.offset,
            *(a for _, *both in random for a in both),
        ]
        return [*x.fixed_names, *(name for name, _, _ in random)], arrays

    (our_names, our_arrays), (their_names, their_arrays) = parts(ours), parts(theirs)
    pairs = zip(our_arrays, their_arrays, strict=False)
    equal = our_names == their_names and all(
        a.shape == b.shape and np.allclose(a, b, tol.CANCELLED, tol.NO_SPREAD) for a, b in pairs
    )
    return ours if equal else theirs
