"""`lmer` and `glmer`: mixed models whose formula R reads, and whose deviance lme4 computes."""

from typing import Any, NamedTuple

import pandas as pd

from fingerprint_rs.foreign.basics import whole_number
from fingerprint_rs.foreign.designs import Design, as_frame, column, ours_if_equal, prior_weights
from fingerprint_rs.foreign.mixed import MixedFit

from .._shared.calls import Description, scalar
from .._shared.designs import described_design
from .._shared.lme4 import through_lme4
from .session import helper, is_r_object
from .tables import describe_data

_LEAST_ROUNDED_LABEL = 10**15  # R rounds a number of over 15 digits when it makes a label of it.


def lmer(formula: str, data: Any, reml: bool = True, *, weights: Any = None, clusters: str | None = None) -> MixedFit:
    """Fit the model of `fingerprint_rs.lmer`, with lme4's deviance as the objective.

    Parameters
    ----------
    formula : str
        The model's formula. R reads it, so it may use any function.
    data, reml, weights, clusters
        As in `fingerprint_rs.lmer`.

    Returns
    -------
    MixedFit
        The fitted model, whose refits call R.
    """
    reading = _read_in_r(formula, data, weights, family=None, link=None)
    return MixedFit(through_lme4(reading.described, reading.design.drawing(clusters), reml=reml))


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
    """Fit the model of `fingerprint_rs.glmer` by lme4's deviance, for any family, link and grouping factors.

    Parameters
    ----------
    family : str or R object
        The name of one of R's family functions, or an rpy2 family object.
    link : str, optional
        The name of any link that R has for the family.
    n_agq : int
        The number of quadrature points, which is lme4's `nAGQ`.
    formula, data, weights, clusters
        As in `fingerprint_rs.glmer`.

    Returns
    -------
    MixedFit
        The fitted model, whose refits call R.
    """
    n_agq = whole_number("n_agq", n_agq, 0)
    if not is_r_object(family) and not isinstance(family, str):
        raise TypeError(f"family must be a name such as 'poisson', or an R family from rpy2, not {family!r}.")
    if isinstance(family, str) and family == "gaussian" and link in (None, "identity"):
        raise ValueError("The gaussian family with the identity link is a linear model. Use r_bridge.lmer.")
    reading = _read_in_r(formula, data, weights, family=family, link=link)
    return MixedFit(through_lme4(reading.described, reading.design.drawing(clusters), n_agq=n_agq))


class _Reading(NamedTuple):
    """What comes of having R apply a formula to some data."""

    described: Description
    """R's description of the model."""
    design: Design


def _read_in_r(formula: str, data: Any, weights: Any, *, family: Any, link: str | None) -> _Reading:
    """Have R apply a formula to the data. Return R's description of the model, and the design that goes with it."""
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    table = as_frame(data)
    columns = _columns_for_r(formula, table)
    row_weights = None if weights is None else prior_weights(table, weights)
    described = helper("describe_table")(formula, describe_data(columns), row_weights, family, link)
    their_design = described_design(described, table.copy())
    is_binomial = described["family"] is not None and scalar(described["family"]["name"]) == "binomial"
    # Our own design is preferred where it is the same, because it can be applied to new data.
    design = ours_if_equal(their_design, formula, table, weights, is_binomial=is_binomial)
    return _Reading(described, design)


def _columns_for_r(formula: str, table: pd.DataFrame) -> pd.DataFrame:
    """Pick the columns that a formula needs, and make factors of those that R would otherwise read differently."""
    variables = helper("formula_variables")(formula)
    in_formula = [scalar(name) for name in variables["names"]]
    known_to_r = [scalar(name) for name in variables["known"]]
    in_grouping_factors = [scalar(name) for name in variables["groups"]]

    uses_every_column = "." in in_formula  # In R's formulas a dot stands for all the other columns.
    if uses_every_column:
        names = list(table.columns)
    else:
        # A name that neither the table nor R has is kept, so that `column` raises its error for it.
        names = [name for name in in_formula if name in table.columns or name not in known_to_r]
    columns = pd.DataFrame({name: column(table, name).array for name in names})

    # Text becomes a factor here, so that its levels have the order they have in Python whatever R's locale.
    text_names = [name for name in names if pd.api.types.infer_dtype(columns[name]) == "string"]
    columns = columns.astype(dict.fromkeys(text_names, "category"))
    for name in in_grouping_factors:
        if name in names and _has_long_integers(columns[name]):
            columns = columns.astype({name: "category"})
    return columns


def _has_long_integers(labels: pd.Series) -> bool:
    """Tell whether a column has whole numbers that R would round if it made labels of them."""
    return bool(pd.api.types.is_integer_dtype(labels) and labels.abs().max() >= _LEAST_ROUNDED_LABEL)
