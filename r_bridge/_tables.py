"""Data frames and arrays on their way to R, as values that `as_data` in helpers.R gives their types."""

from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.formula.variables import level_name

_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "empty"}
_LARGEST_INTEGER = 2**31 - 1


def describe(data: Any) -> dict[str, Any]:
    if isinstance(data, pd.DataFrame):
        columns = [_column(column) for _, column in data.items()]
        return {"columns": columns, "names": [str(name) for name in data.columns], "shape": np.array(data.shape)}
    column = data if isinstance(data, pd.Series) else pd.Series(np.ravel(data, order="F"))
    return {"columns": [_column(column)], "shape": np.array(np.shape(data))}


def _column(series: pd.Series) -> dict[str, Any]:
    if isinstance(series.dtype, pd.CategoricalDtype):
        kind = "ordered" if series.cat.ordered else "factor"
        return _coded(kind, series.cat.codes.to_numpy(), series.cat.categories)
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in {*_NUMBERS, "boolean"}:
        values = series.to_numpy(dtype=np.float64, na_value=np.nan)
        whole = kind == "integer" and not (np.abs(values) > _LARGEST_INTEGER).any()
        return {"kind": "logical" if kind == "boolean" else "integer" if whole else "double", "values": values}
    if kind == "period":
        return _column(series.dt.to_timestamp())
    if kind in {"datetime64", "datetime", "date"}:
        times = pd.to_datetime(series)
        seconds = (pd.to_datetime(times, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")).dt.total_seconds()
        if times.dt.tz is None and not (seconds % 86400).any():
            return {"kind": "date", "values": seconds / 86400}
        return {"kind": "time", "values": seconds, "levels": [str(times.dt.tz or "UTC")]}
    if kind in {"timedelta64", "timedelta"}:
        return {"kind": "days", "values": pd.to_timedelta(series).dt.total_seconds() / 86400}
    if kind != "string":
        raise ValueError(
            f"Column {series.name!r} holds {kind} values, which R has no type for. Make it one plain type."
        )
    return _coded("text", *pd.factorize(series))


def _coded(kind: str, codes: np.ndarray, levels: Any) -> dict[str, Any]:
    return {"kind": kind, "values": np.where(codes < 0, np.nan, codes + 1.0), "levels": list(map(level_name, levels))}
