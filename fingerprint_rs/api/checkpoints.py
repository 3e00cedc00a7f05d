"""A run's journal on disk. It is an SQLite file, so a kill at any moment leaves it whole."""

import hashlib
import io
import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core import tolerances as tol, warn
from ..engine.journal import Entry
from ..engine.outcomes import status_as_text, status_from_text
from ..engine.pilot import Calls
from ..engine.protocol import Fingerprints, Fits
from ..engine.published.searching import Derivatives, SimplexOptima
from ..models.base import Model
from ..models.capabilities import HasRestrictedLikelihood

FORMAT = 2
"""It adds the kind "Calls" to format 1. A file is marked as the first format that can hold it."""
_APPLICATION = 0x46505253  # "FPRS", in the file's header.
_RECORDS = {"Fits": Fits, "Fingerprints": Fingerprints, "Found": SimplexOptima, "Slopes": Derivatives, "Calls": Calls}
"""By their names in the file."""
_NO_OPTIONS = ("tolerance", "name")


def digest(parts: list[Any]) -> str:
    """Of the values in some tables and arrays, whatever their types' widths."""
    total = hashlib.sha256()
    for part in (each for each in parts if each is not None):
        table = part if isinstance(part, pd.DataFrame) else pd.DataFrame(np.reshape(np.asarray(part), (len(part), -1)))
        for _, column in table.items():
            if pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "c":
                values = column.to_numpy(dtype=np.float64, na_value=np.nan)
                total.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
            else:
                total.update("\0".join(map(str, column)).encode(errors="replace"))
    return total.hexdigest()


def described(options: Any) -> Any:
    """A scheme's or a method's options as plain values. A function or a learner is known only by its name."""
    if is_dataclass(options) and not isinstance(options, type):
        given = [(part, described(getattr(options, part.name))) for part in fields(options)]
        # Defaults are left out, so that an option which a later release adds does not orphan a checkpoint.
        return {part.name: value for part, value in given if value != part.default and part.name not in _NO_OPTIONS}
    if isinstance(options, str | int | float | None):
        return options
    return digest([options]) if np.ndim(options) == 1 else getattr(options, "__name__", type(options).__name__)


def identity(model: Model, scheme: Any, method: Any, given: Any) -> dict[str, Any]:
    """What a checkpoint must have been made from. The number of resamples is no part of it, unless they are given."""
    return {
        "data": digest(model.contents()),
        "model": [*model.params.index, *([model.reml] if isinstance(model, HasRestrictedLikelihood) else [])],
        "scheme": [scheme.name, described(scheme), None if given is None else digest([given])],
        "method": [method.label, described(method)],
        "estimate": [*model.params, model.loglik],
    }


@dataclass
class Checkpoint:
    path: Path
    failed: bool = False

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        with closing(sqlite3.connect(self.path, timeout=60)) as connection, connection:
            connection.execute("PRAGMA synchronous = NORMAL")
            yield connection

    def resume(self, run: dict[str, Any], seed: int, seed_given: bool) -> tuple[int, list[Entry]]:
        """The seed and the work of an earlier `run` like this one. Without such a file, one is begun."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"Cannot write {self.path}: the folder {self.path.parent} does not exist.")
        try:
            with self._open() as file:
                marks = [file.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")]
                if not self.path.stat().st_size:
                    self._begin(file, run | {"seed": seed})
                    return seed, []
                if marks[0] != _APPLICATION:
                    raise sqlite3.DatabaseError("it is another program's")
                if marks[1] > FORMAT:
                    raise ValueError(f"{self.path} was made by a newer fingerprint-rs. Upgrade to resume it.")
                stored = json.loads(file.execute("SELECT identity FROM run").fetchone()[0])
                self._compare(stored, json.loads(json.dumps(run)) | ({"seed": seed} if seed_given else {}))
                return stored["seed"], [_decode(*row) for row in file.execute("SELECT * FROM blocks ORDER BY rowid")]
        except sqlite3.Error as error:
            raise ValueError(f"{self.path} cannot be used as a checkpoint ({error}). Name another file.") from error

    def _begin(self, file: sqlite3.Connection, run: dict[str, Any]) -> None:
        file.execute("BEGIN")
        file.execute(f"PRAGMA application_id = {_APPLICATION}")
        file.execute("PRAGMA user_version = 1")
        file.execute("CREATE TABLE run (identity TEXT)")
        file.execute("CREATE TABLE blocks (label TEXT, kind TEXT, arrays BLOB)")
        file.execute("INSERT INTO run VALUES (?)", [json.dumps(run)])

    def _compare(self, stored: dict[str, Any], run: dict[str, Any]) -> None:
        for part, value in run.items():
            # Another machine or release finds the same optimum only to the optimiser's tolerance.
            close = part == "estimate" and np.allclose(stored[part], value, tol.SAME_OPTIMUM, tol.CONVERGED, True)
            if not close and stored[part] != value:
                raise self.refusal({"data": "other data", "estimate": "another model"}.get(part, f"another {part}"))

    def refusal(self, other: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} was made with {other}. Name another file, or delete it.")

    def keep(self, *entries: Entry) -> None:
        """A disk that fails does not end the run."""
        try:
            if not self.failed:
                with self._open() as file:
                    if any(isinstance(record, Calls) for *_, record in entries):
                        file.execute("PRAGMA user_version = 2")
                    file.executemany("INSERT INTO blocks VALUES (?, ?, ?)", (_encode(*entry) for entry in entries))
        except sqlite3.Error as error:
            self.failed = True
            warn(f"The checkpoint {self.path} can no longer be written ({error}). The run goes on without it.")


def _encode(label: str, indices: np.ndarray, record: Any) -> tuple[str, str, bytes]:
    arrays, parts = io.BytesIO(), [getattr(record, part.name) for part in fields(record)]
    np.savez(arrays, indices, *(status_as_text(part).astype(str) if part.dtype == object else part for part in parts))
    return label, next(name for name, kind in _RECORDS.items() if kind is type(record)), arrays.getvalue()


def _decode(label: str, kind: str, content: bytes) -> Entry:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            indices, *parts = (arrays[name] for name in arrays.files)
        parts = [status_from_text(part) if part.dtype.kind == "U" else part for part in parts]
        return label, indices, _RECORDS[kind](*parts)
    except Exception as error:  # Damage shows in many ways.
        raise sqlite3.DatabaseError("it is damaged") from error
