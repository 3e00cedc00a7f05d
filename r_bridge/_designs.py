"""A mixed model's design, from what R's `describe_parts` returns."""

from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.models.design import Design, Grouping, Predictors, in_lme4_order
from fingerprint_rs.models.fixed_terms import FixedTerms, Term
from fingerprint_rs.models.response import Response


def described_design(described: dict[str, Any], table: pd.DataFrame | None = None) -> Design:
    """`table` is the data that R was given, if it came from Python. Otherwise rows count from any "first_row"."""
    y, name = described["y"], described["response_name"][0]
    rows = np.ones(len(y) + len(described["dropped"]), dtype=bool)
    rows[described["dropped"].astype(np.intp) - 1] = False
    index = pd.RangeIndex(len(rows)) + described.get("first_row", 0) if table is None else table.index
    fixed, groupings = described["x"].reshape(-1, len(y)).T, []
    for group in dict.fromkeys(term["group"][0] for term in described["terms"]):
        terms = [term for term in described["terms"] if term["group"][0] == group]
        codes, first = pd.factorize(terms[0]["codes"].astype(np.intp) - 1)
        labels = pd.Index([terms[0]["levels"][code] for code in first])
        if table is not None and group in table.columns:
            labels = pd.Index(np.asarray(table[group][rows])[np.unique(codes, return_index=True)[1]])
        blocks = [(term["z"].reshape(-1, len(y)).T, term["names"]) for term in terms]
        groupings.append(Grouping(group, codes, labels, blocks))
    columns = [(name, y), *zip(described["names"], fixed.T, strict=True), ("The offset", described["offset"])]
    for label, values in [
        *columns,
        *(pair for g in groupings for pair in zip(g.effect_names, g.effects.T, strict=True)),
    ]:
        if (bad := ~np.isfinite(values)).any():
            raise ValueError(f"{label} is infinite in {bad.sum()} row(s), first in row {index[rows][bad.argmax()]}.")
    others = tuple(
        (each["x"].reshape(-1, len(y)).T, each["names"]) for each in (described.get("others") or {}).values()
    )
    predictors = Predictors(
        index, rows, fixed, described["names"], described["offset"], in_lme4_order(groupings), others
    )
    data = pd.DataFrame({name: y}, index[rows]) if table is None else table[rows]
    response = Response(
        y, name, data.index, described["weights"], described["trials"], tuple(described.get("levels", ()))
    )
    return Design(data, response, predictors, table=table)


def described_terms(described: dict[str, Any]) -> FixedTerms:
    """From what R's `describe_terms` returns."""
    names, terms = described["names"], []
    x, centred = (described[part].reshape(len(names), -1).T for part in ("x", "centred"))
    for number, term in enumerate(described["terms"] or (), 1):
        columns = np.flatnonzero(described["assign"] == number).tolist()
        terms.append(Term(term["label"][0], frozenset(term["variables"]), columns))
    return FixedTerms.of(x, names, terms, centred, described["weights"])
