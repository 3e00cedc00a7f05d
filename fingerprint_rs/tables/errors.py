"""The errors that several steps of reading a table raise."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

CORRECT_OR_NAME_AS_MISSING = "Correct it, or name it with missing= or --missing"
"""The advice for a cell that does not fit its column."""


@contextmanager
def reading_as(name: str, kind: str) -> Iterator[None]:
    """Turn any failure of another library into an error that names the file and the `kind` that it was taken for."""
    try:
        yield
    except ImportError as error:
        raise ImportError(f"{name} is {kind}. To read it: pip install 'fingerprint-rs[files]' ({error})") from error
    except Exception as error:  # Each library has its own errors.
        raise ValueError(f"{name} cannot be read as {kind}: {error}") from error


def refuse_any(faulty: pd.Series, kind: str, advice: str) -> None:
    """Raise an error about the first of the `faulty` cells of a column, if there are any.

    The cells are indexed by line number, and `kind` says what the column holds, such as "dates".
    """
    if faulty.empty:
        return
    first_line = faulty.index[0]
    first_cell = faulty.iloc[0]
    raise ValueError(
        f"Column {faulty.name!r} holds {kind}, and line {first_line} has {first_cell!r}. {advice}. If the "
        "column holds labels, name it with text= or --text."
    )
