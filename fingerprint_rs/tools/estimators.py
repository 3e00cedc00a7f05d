"""scikit-learn's estimators, refitted to resamples.

A resample may hold several *copies* of a row or of a cluster. Each of its rows has an *origin*, which is the number of
the original row or cluster that it came from. An estimator that tunes itself by cross-validation would be tested on
what it was trained on, if copies fell on both sides of its folds. So rows of one origin are kept together.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core import Indices
from ..formula.frame import from_polars


def is_estimator(candidate: Any) -> bool:
    """Tell whether something has the methods of a scikit-learn estimator that predicts."""
    return all(hasattr(candidate, name) for name in ("fit", "predict", "get_params"))


def random_state(seed: int) -> int:
    """Cut a seed down to the 32 bits that scikit-learn takes."""
    return seed % 2**32


def read_xy(x: Any, y: Any) -> tuple[Any, np.ndarray]:
    """Check `X` and `y`, and give them in forms whose rows can be picked. A lone column y is made 1-D."""
    if x is None or y is None:
        raise TypeError("A scikit-learn estimator needs X and y. Give both after the estimator.")
    x = from_polars(x)
    y = np.asarray(y)
    if hasattr(x, "tocsr"):  # It is a sparse matrix.
        x = x.tocsr()
    elif not (_is_pandas(x) or isinstance(x, np.ndarray)):
        x = np.asarray(x)
    both_have_rows = x.ndim > 0 and y.ndim > 0
    if not both_have_rows or x.shape[0] != len(y) or len(y) < 2:
        raise ValueError(
            f"X and y must have the same rows, and at least two, but their shapes are {x.shape} and {y.shape}. "
            "Give a row of X and a value of y for each observation."
        )
    if y.shape == (len(y), 1):
        y = y.squeeze(axis=1)
    return x, y


def _is_pandas(x: Any) -> bool:
    """Tell whether `x` picks its rows by position as a data frame or a series does."""
    return hasattr(x, "iloc")


def fitted(estimator: Any, x: Any, y: np.ndarray, rows: Indices, origins: Indices, seed: int) -> Any:
    """Fit a fresh clone of the estimator to these rows of x and y. `origins` gives the origin of each.

    Any `random_state` that the user left unset gets the `seed`, and any `cv` is made to keep copies together. That
    includes those of the estimators inside it, such as the steps of a pipeline.
    """
    from sklearn.base import clone, is_classifier

    fresh = clone(estimator)
    options = fresh.get_params()
    changes: dict[str, Any] = {}
    for full_name, value in options.items():
        owner_name, _, option = full_name.rpartition("__")  # An inner estimator's options are named "owner__option".
        if option == "random_state" and value is None:
            changes[full_name] = seed
        makes_folds = option == "cv" and not isinstance(value, str)  # A word, such as "prefit", asks for none.
        if makes_folds and _has_repeats(origins):
            owner = options[owner_name] if owner_name else fresh
            changes[full_name] = _CopiesTogether(
                value, is_for_classifier=is_classifier(owner), rows=rows, origins=origins
            )
    chosen_x = x.iloc[rows] if _is_pandas(x) else x[rows]
    return fresh.set_params(**changes).fit(chosen_x, y[rows])


def _has_repeats(origins: Indices) -> bool:
    """Tell whether any two rows have the same origin."""
    return len(np.unique(origins)) < len(origins)


@dataclass(frozen=True, eq=False)
class _CopiesTogether:
    """A splitter for scikit-learn. The user's own splitter divides the origins, and each row goes with its origin."""

    splitter: Any
    """The user's `cv`: None, a number of folds, a splitter, or a list of folds."""
    is_for_classifier: bool
    """Whether the estimator is a classifier, whose folds scikit-learn stratifies by default."""
    rows: Indices
    """The original row that each of the resample's rows is a copy of."""
    origins: Indices
    """The origin of each of the resample's rows."""

    @property
    def _has_written_folds(self) -> bool:
        """Tell whether the user wrote the folds out, as lists of the original rows."""
        return isinstance(self.splitter, list | tuple)

    def split(self, x: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Indices, Indices]]:
        """Yield the positions in x of each fold's training rows and test rows. `groups` is ignored.

        Each row gets a label, which is the number by which the user's folds know its original row or its origin.
        """
        if self._has_written_folds:
            labels = self.rows
            folds = self.splitter
        else:
            origins = self._origins_of(x, y)
            _, first_rows, labels = np.unique(origins, return_index=True, return_inverse=True)
            folds = self._folds_of_origins(first_rows, y)
        for training_labels, test_labels in folds:
            training_rows = np.flatnonzero(np.isin(labels, training_labels))
            test_rows = np.flatnonzero(np.isin(labels, test_labels))
            yield training_rows, test_rows

    def get_n_splits(self, x: Any = None, y: Any = None, groups: Any = None) -> int:
        """Count the folds that `split` makes. Without x, they are those of the whole resample."""
        if self._has_written_folds:
            return len(self.splitter)
        origins = self.origins if x is None else self._origins_of(x, y)
        _, first_rows = np.unique(origins, return_index=True)
        return len(self._folds_of_origins(first_rows, y))

    def _origins_of(self, x: Any, y: Any) -> np.ndarray:
        """Give a label for each row of x, which rows of one origin share.

        A search inside another one sees only some of the rows, so there the copies are known by their values.
        """
        n_rows = x.shape[0] if hasattr(x, "shape") else len(x)
        if n_rows == len(self.origins):
            return self.origins
        return _row_hashes(x, y)

    def _folds_of_origins(self, first_rows: Indices, y: Any) -> list[tuple[Indices, Indices]]:
        """Have the user's splitter divide the origins, each of which is represented by its first row."""
        from sklearn.model_selection import check_cv

        targets = None if y is None else np.asarray(y)[first_rows]
        splitter = check_cv(self.splitter, targets, classifier=self.is_for_classifier)
        table_of_origins = first_rows[:, None]  # A splitter needs a table with a row for each thing that it divides.
        groups = first_rows  # Each origin is a group of its own.
        with warnings.catch_warnings():  # Only some splitters take groups, and the others say so.
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            return list(splitter.split(table_of_origins, targets, groups))


def _row_hashes(x: Any, y: Any) -> np.ndarray:
    """Give each row a hash of its values in x and y."""
    is_sparse = hasattr(x, "toarray")
    cells = x.toarray() if is_sparse else np.asarray(x).reshape(len(x), -1)
    table = pd.DataFrame(cells)
    responses = np.reshape(np.asarray(y), (len(table), -1))
    for number, response in enumerate(responses.T):
        table[f"y{number}"] = response
    return np.asarray(pd.util.hash_pandas_object(table, index=False))
