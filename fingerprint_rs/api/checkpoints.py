"""A *checkpoint*: a file that keeps a bootstrap's work as it is done, so that the same call can resume it.

It is an SQLite file, so a kill at any moment leaves it whole. It has two tables:

- `run` has one row of JSON. That is the run's *identity*, which tells what it was made from, and its seed.
- `blocks` has one row for each entry of the run's journal. An *entry* is a label for some work, the numbers of the
  resamples that it was done for, and a *record* of the results, which is a dataclass of arrays.

Every later release must resume these files. So nothing may change in how an identity is computed, in the records'
names, or in the order of their fields.
"""

import hashlib
import io
import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Indices, tolerances as tol, warn
from ..engine.journal import Entry
from ..engine.methods import Method
from ..engine.outcomes import status_as_text, status_from_text
from ..engine.pilot import Calls
from ..engine.protocol import Fingerprints, Fits
from ..engine.published.searching import Derivatives, SimplexOptima
from ..models.base import Model
from ..models.capabilities import HasRestrictedLikelihood
from ..schemes.plan import Planner

# A file is marked with the earliest format that can hold it. Format 2 adds the record "Calls" to format 1.
_FIRST_FORMAT = 1
_FORMAT_WITH_CALLS = 2
_NEWEST_FORMAT = _FORMAT_WITH_CALLS

_APPLICATION_ID = 0x46505253
"""The letters "FPRS", which mark the file's header as ours."""
_SECONDS_TO_WAIT_FOR_A_LOCK = 60
"""How long to wait for another process that is writing the file. One write takes far less, even on a slow disk."""

_RECORD_TYPES = {
    "Fits": Fits,
    "Fingerprints": Fingerprints,
    "Found": SimplexOptima,
    "Slopes": Derivatives,
    "Calls": Calls,
}
"""The types of record, by their names in the file."""
_RECORD_NAMES = {record_type: name for name, record_type in _RECORD_TYPES.items()}
_INDICES_IN_ARCHIVE = "arr_0"
"""The name of the resamples' numbers in an entry's archive. NumPy calls the first array that it is given so."""

_FIELDS_OUTSIDE_IDENTITY = ("tolerance", "name")
"""The fields of a scheme or a method that are not counted among its options."""
_MISMATCH_WORDS = {"data": "other data", "estimate": "another model"}
"""What a refusal says of these parts of an identity. For any other part, it is "another" and the part's name."""

Identity = dict[str, Any]
"""What a checkpoint was made from, by the name of each part."""


class StoredRun(NamedTuple):
    """What a checkpoint holds of a run, for that run to go on from."""

    seed: int
    entries: list[Entry]


def identity(model: Model, scheme: Planner, method: Method, user_resamples: Any) -> Identity:
    """Describe what a checkpoint must have been made from, in values that JSON can hold.

    `user_resamples` is the table of resamples if the user made them, and otherwise None. The number of random
    resamples is no part of the identity, so a finished run can be given more.
    """
    model_description: list[Any] = list(model.params.index)
    if isinstance(model, HasRestrictedLikelihood):
        model_description.append(model.reml)
    resamples_digest = None if user_resamples is None else digest([user_resamples])
    return {
        "data": digest(model.contents()),
        "model": model_description,
        "scheme": [scheme.name, _described(scheme), resamples_digest],
        "method": [method.label, _described(method)],
        "estimate": [*model.params, model.loglik],
    }


def digest(tables: list[Any]) -> str:
    """Return a hash of the values in some data frames and arrays. Any None among them is passed over.

    Equal numbers give the same hash whatever their numeric types, and the names of rows and columns do not count.
    """
    total = hashlib.sha256()
    for table in tables:
        if table is None:
            continue
        if not isinstance(table, pd.DataFrame):
            rows = np.asarray(table).reshape(len(table), -1)
            table = pd.DataFrame(rows)
        for _, column in table.items():
            total.update(_column_bytes(column))
    return total.hexdigest()


def _column_bytes(column: pd.Series) -> bytes:
    """Return a column of real numbers as little-endian doubles, and any other column as text."""
    is_real = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column)
    if not is_real:
        return "\0".join(map(str, column)).encode(errors="replace")
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    with_one_kind_of_nan = np.where(np.isnan(values), np.nan, values)  # NaN has many patterns of bits.
    return with_one_kind_of_nan.astype("<f8").tobytes()


def _described(value: Any) -> Any:
    """Return a scheme, a method or one of their options as plain values.

    A dataclass becomes a dict, and a vector its hash. A function or a learner is known only by its name.
    """
    if is_dataclass(value) and not isinstance(value, type):
        return _described_options(value)
    if isinstance(value, str | int | float | None):
        return value
    if np.ndim(value) == 1:
        return digest([value])
    return getattr(value, "__name__", type(value).__name__)


def _described_options(instance: Any) -> dict[str, Any]:
    """Describe a dataclass's fields, but for those that have their default values.

    Defaults are left out so that an option which a later release adds does not change the identity. So a
    default must be a number, text or None, each of which is its own description.
    """
    options = {}
    for field in fields(instance):
        description = _described(getattr(instance, field.name))
        if description != field.default and field.name not in _FIELDS_OUTSIDE_IDENTITY:
            options[field.name] = description
    return options


@dataclass
class Checkpoint:
    """One checkpoint's file. It is opened for each reading or writing, and closed again."""

    path: Path
    is_abandoned: bool = False
    """Whether the run goes on without the file, because it cannot be written or its work is not trusted."""

    def begin(self, run_identity: Identity, seed: int) -> None:
        """Make a new file, with no entries, for the run that has this identity and seed."""
        try:
            with self._transaction() as database:
                _make_tables(database, run_identity, seed)
        except sqlite3.Error as error:
            raise self._unusable(str(error)) from error

    def resume(self, run_identity: Identity, seed: int, *, seed_given: bool) -> StoredRun:
        """Return the seed and the entries of the file's run, which must have this identity.

        If the user gave the `seed`, the file must have that too. If there is no file yet, one is begun with this seed,
        and there are no entries.
        """
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"Cannot write {self.path}: the folder {self.path.parent} does not exist. "
                "Create it, or give another path."
            )
        try:
            with self._transaction() as database:
                application_id = _single_value(database, "PRAGMA application_id")
                file_format = _single_value(database, "PRAGMA user_version")
                if self.path.stat().st_size == 0:  # SQLite makes an empty file if there is none.
                    _make_tables(database, run_identity, seed)
                    return StoredRun(seed, entries=[])
                if application_id != _APPLICATION_ID:
                    raise self._unusable("it is another program's")
                if file_format > _NEWEST_FORMAT:
                    raise ValueError(f"{self.path} was made by a newer fingerprint-rs. Upgrade to resume it.")

                stored = json.loads(_single_value(database, "SELECT identity FROM run"))
                expected = json.loads(json.dumps(run_identity))  # This gives its values the stored ones' types.
                if seed_given:
                    expected["seed"] = seed
                self._require_same_run(stored, expected)
                return StoredRun(stored["seed"], self._read_entries(database))
        except sqlite3.Error as error:
            raise self._unusable(str(error)) from error

    def keep(self, *entries: Entry) -> None:
        """Add entries to the file. If the disk fails, it warns and abandons the file, so that the run can go on."""
        if self.is_abandoned:
            return
        try:
            with self._transaction() as database:
                if any(isinstance(entry.record, Calls) for entry in entries):
                    database.execute(f"PRAGMA user_version = {_FORMAT_WITH_CALLS}")
                for entry in entries:
                    record_name = _RECORD_NAMES[type(entry.record)]
                    row = [entry.label, record_name, _encode(entry.indices, entry.record)]
                    database.execute("INSERT INTO blocks VALUES (?, ?, ?)", row)
        except sqlite3.Error as error:
            self.is_abandoned = True
            warn(f"The checkpoint {self.path} can no longer be written ({error}). The run goes on without it.")

    def refusal(self, difference: str) -> ValueError:
        """Return the error for a file of another run. `difference` completes "It was made with"."""
        return ValueError(f"The checkpoint {self.path} was made with {difference}. Name another file, or delete it.")

    def _unusable(self, reason: str) -> ValueError:
        """Return the error for a file that cannot be a checkpoint at all."""
        return ValueError(f"{self.path} cannot be used as a checkpoint ({reason}). Name another file.")

    def _read_entries(self, database: sqlite3.Connection) -> list[Entry]:
        """Return the file's entries, in the order in which they were kept."""
        entries = []
        for label, record_name, content in database.execute("SELECT * FROM blocks ORDER BY rowid"):
            try:
                entries.append(_decode(label, record_name, content))
            except Exception as error:  # Damage shows in many ways.
                raise self._unusable("it is damaged") from error
        return entries

    def _require_same_run(self, stored: Identity, expected: Identity) -> None:
        """Raise the refusal for the first part of the `expected` identity that the `stored` one does not match."""
        for part, value in expected.items():
            is_near_enough = part == "estimate" and _is_same_optimum(stored[part], value)
            if not is_near_enough and stored[part] != value:
                raise self.refusal(_MISMATCH_WORDS.get(part, f"another {part}"))

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """Open the file. On leaving, commit what was written, or undo it if there was an error, and close the file."""
        database = sqlite3.connect(self.path, timeout=_SECONDS_TO_WAIT_FOR_A_LOCK)
        try:
            with database:  # This commits or undoes, but does not close.
                database.execute("PRAGMA synchronous = NORMAL")
                yield database
        finally:
            database.close()


def _is_same_optimum(stored: list[float], expected: list[float]) -> bool:
    """Tell whether two estimates agree. Another machine or release finds one only to the optimiser's tolerance."""
    return np.allclose(stored, expected, rtol=tol.SAME_OPTIMUM, atol=tol.CONVERGED, equal_nan=True)


def _single_value(database: sqlite3.Connection, query: str) -> Any:
    """Return the result of a query that gives one row of one column."""
    (value,) = database.execute(query).fetchone()
    return value


def _make_tables(database: sqlite3.Connection, run_identity: Identity, seed: int) -> None:
    """Make an empty file into the checkpoint of the run with this identity and seed, all in one transaction."""
    database.execute("BEGIN")
    database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {_FIRST_FORMAT}")
    database.execute("CREATE TABLE run (identity TEXT)")
    database.execute("CREATE TABLE blocks (label TEXT, kind TEXT, arrays BLOB)")
    database.execute("INSERT INTO run VALUES (?)", [json.dumps(run_identity | {"seed": seed})])


def _encode(indices: Indices, record: Any) -> bytes:
    """Return a NumPy archive of the resamples' numbers, followed by the record's fields in their order."""
    arrays = []
    for field in fields(record):
        array = getattr(record, field.name)
        if array.dtype == object:  # Only the fits' statuses are objects. As text, they need no pickle.
            array = status_as_text(array).astype(str)
        arrays.append(array)
    archive = io.BytesIO()
    np.savez(archive, indices, *arrays)
    return archive.getvalue()


def _decode(label: str, record_name: str, content: bytes) -> Entry:
    """Return the entry that a row of the table `blocks` holds. Its `content` is an archive that `_encode` made."""
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        indices = archive[_INDICES_IN_ARCHIVE]
        stored_fields = [archive[name] for name in archive.files if name != _INDICES_IN_ARCHIVE]
    arrays = []
    for array in stored_fields:
        is_text = np.issubdtype(array.dtype, np.str_)
        arrays.append(status_from_text(array) if is_text else array)
    record_type = _RECORD_TYPES[record_name]
    return Entry(label, indices, record_type(*arrays))
