"""Reading the table of `--responses`, whose columns take the place of simulated responses.

It is laid out as R's `simulate()` gives it: a header, a column for each resample, and a line for each row of the model.
"""

from dataclasses import replace

import pandas as pd

from ..core import Array
from ..models.base import Model
from ..models.capabilities import CodesResponses
from ..tables.reader import Reader


def read_responses(source: str, reader: Reader, model: Model) -> Array:
    """Return the responses as an array of resamples x rows. `reader` has the options with which the data was read.

    A model that `CodesResponses` has a number for each level of a response that is a factor. For a binomial response,
    it also turns what R simulates into what `bootstrap` takes.
    """
    table = _read_table(source, reader)
    if len(table) != model.n_obs:
        raise ValueError(
            f"--responses needs a header, and then a line for each of the {model.n_obs:,} rows that the model kept, "
            f"with a column for each resample. It has {len(table):,} such lines. Leave out the lines of any rows "
            "that the model dropped."
        )
    if isinstance(model, CodesResponses):
        responses = _as_array(table, model.numbers_by_level())
        return model.as_successes(responses)
    return _as_array(table, numbers_by_level={})


def _read_table(source: str, data_reader: Reader) -> pd.DataFrame:
    """Read the file, whose values are spelt as the data's are, but which has its own columns, header and sheet."""
    reader = replace(data_reader, text=(), skip=None, sheet=None)
    try:
        return reader.read(source).table
    except ValueError as first_error:
        # A header that only numbers the resamples looks like values, so try the first line as the header.
        try:
            return replace(reader, skip=0).read(source).table
        except ValueError:
            raise first_error from None


def _as_array(table: pd.DataFrame, numbers_by_level: dict[str, float]) -> Array:
    """Return the table as numbers, in an array of resamples x rows. A response that is no factor has no levels."""
    columns = [_as_numbers(column, numbers_by_level) for _, column in table.items()]
    rows_by_resamples = pd.concat(columns, axis=1).to_numpy(dtype=float)
    return rows_by_resamples.T


def _as_numbers(column: pd.Series, numbers_by_level: dict[str, float]) -> pd.Series:
    """Return one resample's responses as numbers. Refuse a missing value, and text that is no level of the response."""
    if not pd.api.types.is_numeric_dtype(column):
        column = column.astype(object).map(numbers_by_level)
    if column.isna().any():
        expected = f"one of {', '.join(numbers_by_level)}" if numbers_by_level else "a number"
        raise ValueError(f"The column {column.name!r} of --responses must hold {expected} in every row.")
    return column
