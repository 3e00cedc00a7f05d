"""New rows for a model that came from R, from what R's `described_rows` returns."""

from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.core import Array, Mask, tolerances as tol
from fingerprint_rs.models.design import Grouping, Predictors

_UNLIKE = "The fit's own rows could not be coded as it coded them, so newdata cannot be."


def new_predictors(fitted: Predictors, described: dict[str, Any]) -> Predictors:
    """Once R's way of coding is shown to give the fit's own first rows."""
    if (given := described.get("own")) is not None:
        again = _predictors(fitted, given, np.ones(len(given["offset"]), dtype=bool))
        pairs = zip(_arrays(again), _arrays(fitted.take(np.arange(len(again.offset)))), strict=True)
        if not all(np.allclose(*pair, tol.CANCELLED, tol.NO_SPREAD) for pair in pairs):
            raise ValueError(_UNLIKE)
    new = _predictors(fitted, described, described["rows"] > 0)
    if not all(np.isfinite(each).all() for each in _arrays(new)):
        raise ValueError("newdata has an infinite value. Correct it, or set it to NA.")
    return new


def _arrays(own: Predictors) -> list[Array]:
    return [own.offset, *(x for x, _ in own.matrices), *(each.effects for each in own.groupings)]


def _columns(parts: list[dict[str, Any]], names: list[str], n_rows: int) -> tuple[Array, list[str]]:
    given = {name: x for part in parts for name, x in zip(part["names"], part["x"].reshape(-1, n_rows), strict=True)}
    if not set(names) <= set(given):
        raise ValueError(_UNLIKE)
    return np.array([given[name] for name in names]).reshape(-1, n_rows).T, names


def _predictors(fitted: Predictors, described: dict[str, Any], rows: Mask) -> Predictors:
    """R gives a design for the mean and, from glmmTMB, for a dispersion and a zero-inflation that it may not have."""
    n, (mean, *further), groupings = len(described["offset"]), described["designs"], []
    further = [each for each in further if each["names"]][-len(fitted.others) :] if fitted.others else []
    others = tuple(_columns([part], names, n) for part, (_, names) in zip(further, fitted.others, strict=True))
    for each in fitted.groupings:
        if not (terms := [term for term in described["terms"] if _parts(term["group"][0]) == _parts(each.name)]):
            raise ValueError(_UNLIKE)
        like = terms[0]["like"].astype(np.intp) - 1  # A fitted row of the same level, or -1.
        labels = pd.Index([*each.labels, object()], dtype=object)
        blocks = [_columns(terms, names, n) for _, names in each.blocks]
        groupings.append(Grouping(each.name, np.where(like < 0, len(each.labels), each.codes[like]), labels, blocks))
    index = pd.RangeIndex(1, len(rows) + 1)
    return Predictors(index, rows, *_columns([mean], fitted.fixed_names, n), described["offset"], groupings, others)


def _parts(group: str) -> list[str]:
    return sorted(part.strip("()` ") for part in group.split(":"))
