"""The table of `--responses`, which is laid out as R's `simulate()` gives it."""

from dataclasses import replace

import pandas as pd

from ..core import Array
from ..models.base import Model
from ..models.glmm.model import GeneralisedMixedModel, as_successes
from ..tables import Reader


def read_responses(source: str, reader: Reader, model: Model) -> Array:
    """As resamples x rows. The file is spelt as the data's is, but has its own header and sheet."""
    reader = replace(reader, text=(), skip=None, sheet=None)
    try:
        table = reader.read(source, None)[0]
    except ValueError as error:
        try:  # A header that only numbers the resamples looks like values.
            table = replace(reader, skip=0).read(source, None)[0]
        except ValueError:
            raise error from None
    if len(table) != model.n_obs:
        raise ValueError(
            f"--responses needs a header, and then a line for each of the {model.n_obs:,} rows that the model kept, "
            f"with a column for each resample. It has {len(table):,} such lines."
        )
    labels, columns = _labels(model), []
    for name, values in table.items():
        columns.append(values if pd.api.types.is_numeric_dtype(values) else values.astype(object).map(labels))
        if columns[-1].isna().any():
            wanted = f"one of {', '.join(labels)}" if labels else "a number"
            raise ValueError(f"The column {name!r} of --responses must hold {wanted} in every row.")
    return as_successes(model, pd.concat(columns, axis=1).to_numpy(dtype=float).T)


def _labels(model: Model) -> dict[str, float]:
    """The number that each level stands for, if the response is a factor."""
    if not isinstance(model, GeneralisedMixedModel):
        return {}
    response, data = model.design.response, model.design.data
    if response.levels:
        return dict(zip(response.levels, response.scores, strict=True))
    if response.name not in data or pd.api.types.is_numeric_dtype(data[response.name]):
        return {}
    return dict(zip(map(str, data[response.name]), response.values, strict=True))
