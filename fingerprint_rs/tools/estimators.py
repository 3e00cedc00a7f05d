"""scikit-learn estimators, refitted to resamples."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Indices
from ..formula.frame import from_polars


def is_estimator(candidate: Any) -> bool:
    return all(hasattr(candidate, name) for name in ("fit", "predict", "get_params"))


def read_xy(x: Any, y: Any) -> tuple[Any, np.ndarray]:
    if x is None or y is None:
        raise TypeError("A scikit-learn estimator needs X and y.")
    x, y = from_polars(x), np.asarray(y)
    x = x.tocsr() if hasattr(x, "tocsr") else x if hasattr(x, "iloc") or isinstance(x, np.ndarray) else np.asarray(x)
    if y.ndim == 0 or x.shape[:1] != y.shape[:1] or len(y) < 2:
        raise ValueError(
            f"X and y must have the same rows, and at least two, but their shapes are {x.shape} and {y.shape}."
        )
    return x, y[:, 0] if y.shape[1:] == (1,) else y


def fitted(estimator: Any, x: Any, y: np.ndarray, rows: Indices, origins: Indices, seed: int) -> Any:
    """A fresh copy fitted to those rows. Rows with one of the `origins` stay together in any inner folds."""
    from sklearn.base import clone, is_classifier

    copy, changes = clone(estimator), {}
    for name, value in copy.get_params().items():
        owner, _, option = name.rpartition("__")
        if option == "random_state" and value is None:
            changes[name] = seed
        if option == "cv" and not isinstance(value, str) and len(np.unique(origins)) < len(origins):
            classifier = is_classifier(copy.get_params()[owner] if owner else copy)
            changes[name] = _CopiesTogether(value, classifier, rows, origins)  # type: ignore[assignment]
    return copy.set_params(**changes).fit(x.iloc[rows] if hasattr(x, "iloc") else x[rows], y[rows])


@dataclass(eq=False)
class _CopiesTogether:
    """The user's splitter, applied to one copy of each row or cluster."""

    splitter: Any
    classifier: bool
    rows: Indices
    origins: Indices

    def split(self, x: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Indices, Indices]]:
        from sklearn.model_selection import check_cv

        n = x.shape[0] if hasattr(x, "shape") else len(x)
        if isinstance(self.splitter, list | tuple):  # Folds that were written out for the original rows.
            yield from (tuple(np.flatnonzero(np.isin(self.rows, side)) for side in pair) for pair in self.splitter)  # type: ignore[misc]
            return
        # A search inside another one sees only some of the rows, so there the copies are known by their values.
        _, first, codes = np.unique(self.origins if n == len(self.origins) else _hashes(x, y), True, True)
        targets = None if y is None else np.asarray(y)[first]
        splitter = check_cv(self.splitter, targets, classifier=self.classifier)
        with warnings.catch_warnings():  # Only some splitters take groups, and the others say so.
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            pairs = list(splitter.split(first[:, None], targets, first))
        for pair in pairs:
            yield np.flatnonzero(np.isin(codes, pair[0])), np.flatnonzero(np.isin(codes, pair[1]))

    def get_n_splits(self, x: Any = None, y: Any = None, groups: Any = None) -> int:
        return sum(1 for _ in self.split(self.origins if x is None else x, y))


def _hashes(x: Any, y: Any) -> np.ndarray:
    import pandas as pd

    table = pd.DataFrame(x.toarray() if hasattr(x, "toarray") else np.asarray(x).reshape(len(x), -1))
    return np.asarray(pd.util.hash_pandas_object(table.assign(y=np.ravel(y)[: len(table)]), index=False))
