"""The errors that several steps of reading a table raise. The argument `name` is the file's, for messages."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

CORRECT_OR_NAME_AS_MISSING = "Correct it, or name it with missing= or --missing"
"""The advice for a cell that does not fit its column."""


def no_rows_error(name: str) -> ValueError:
    """Return the error for a file that holds no table."""
    return ValueError(f"{name} has no rows of data. Check that it is the right file, and was saved in full.")


@contextmanager
def reading_as(name: str, kind: str) -> Iterator[None]:
    """Turn any failure of another library into an error that names the file and the `kind` that it was taken for."""
    try:
        yield
    except ImportError as error:
        raise ImportError(f"{name} is {kind}. To read it: pip install 'fingerprint-rs[files]' ({error})") from error
    except Exception as error:  # Each library has its own errors.
        reason = str(error).removesuffix(".")
        raise ValueError(f"{name} cannot be read as {kind}: {reason}. If it is damaged, save it anew.") from error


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
