"""Extremes for the R package: the models that it describes, block maxima, and what it draws."""

from typing import Any

import numpy as np
import pandas as pd

import fingerprint_rs as fr
from fingerprint_rs.api.extremes import extremes_model
from fingerprint_rs.core.arrays import Array, Mask
from fingerprint_rs.inference.extremes import quantile_pairs, return_levels
from fingerprint_rs.inference.replicates import Replicates
from fingerprint_rs.models.curves import Curve
from fingerprint_rs.models.design import Design, Predictors
from fingerprint_rs.models.regression.extremes import ExtremesModel, GEVModel, read_shape
from fingerprint_rs.models.regression.peaks import PeaksModel
from fingerprint_rs.models.regression.threshold import Threshold
from fingerprint_rs.models.response import Response
from fingerprint_rs.models.timeline import Timeline

from ._calls import scalar


def _predictors(parts: dict[str, Any], rows: Mask | None = None) -> Predictors:
    rows = np.ones(len(parts["offset"]), dtype=bool) if rows is None else rows
    designs = [x.reshape(-1, len(parts["offset"])).T for x in parts["designs"]]
    first, *others = zip(designs, parts["names"], strict=True)
    return Predictors(pd.RangeIndex(len(rows)), rows, first[0], first[1], parts["offset"], [], tuple(others))


def _places(described: dict[str, Any]) -> tuple[pd.DataFrame, Predictors]:
    return pd.DataFrame(described["places"] or None, (at := _predictors(described["at"])).index), at


def _times(clock: Array) -> Any:
    """From milliseconds since 1970."""
    known = np.isfinite(clock)
    return np.where(known, np.where(known, clock, 0).astype(np.int64).astype("datetime64[ms]"), np.datetime64("NaT"))


def _timing(described: dict[str, Any]) -> tuple[pd.DataFrame, Any]:
    """From what R's `describe_timing` gives to a table of the data's dates, and the argument `time=`."""
    dates = {f"dates {number}": _times(clock) for number, clock in enumerate(described["dates"] or ())}
    dates |= {f"text {number}": text for number, text in enumerate(described["texts"] or ())}
    table = pd.DataFrame(dates, pd.Index(described["row_numbers"].astype(np.int64)))
    return table, described["steps"] if described["clock"] is None else _times(described["clock"])


def described_model(described: dict[str, Any]) -> tuple[ExtremesModel, Curve | None]:
    """With any return levels that were asked for."""
    rows, labels, label = described["rows"] > 0, described["clusters"], described["label"][0]
    table = pd.DataFrame({"response": np.zeros(len(rows))})
    response = Response(described["y"], described["response_name"][0], table.index[rows], np.ones(rows.sum()))
    predictors, clusters = _predictors(described["matrices"], rows), None if labels is None else pd.Series(labels)[rows]
    design = Design(table[rows], response, predictors, table=table, clusters=clusters)
    shape = None if described["shape"] is None else read_shape(scalar(described["shape"]))[1]
    model: ExtremesModel
    if described["kind"] == ["gev"]:
        model = GEVModel(label, design, shape)
    else:
        dates, time = _timing(described["timing"])
        clusters = None if labels is None else pd.Series(labels).where(described["labelled"] > 0).to_numpy()
        timeline = Timeline.of(dates, rows, clusters, time)
        threshold = Threshold.of(scalar(described["threshold"]), scalar(described["run_length"]), design, timeline)
        years, constant_rate = scalar(described["record_years"]), bool(scalar(described["constant_rate"]))
        model = PeaksModel(label, design, threshold, shape, years, constant_rate)
    if described["periods"] is None:
        return model, None
    return model, model.levels(described["periods"], *_places(described), scalar(described["rows_per_year"]))


def picture(source: Replicates, level: float, interval: str, levels: dict[str, Any] | None) -> dict[str, Any]:
    """Of the return levels that `levels` asks for, or else of the quantiles."""
    model = extremes_model(source)
    if levels is None:
        found = quantile_pairs(model, level)
    else:
        asked = *_places(levels), levels["periods"], scalar(levels["rows_per_year"])
        found = return_levels(source, model, *asked, level=level, method=interval)
    return {"points": dict(found.points.items()), "band": dict(found.band.items()), "labels": found.labels}


def maxima(values: Array, clock: Array, names: list[str], start_month: Any, min_coverage: Any) -> dict[str, Any]:
    """`clock` is in milliseconds. R finds each maximum's row from that and its value."""
    value, time = names
    options = {"start_month": scalar(start_month), "min_coverage": scalar(min_coverage)}
    data = pd.DataFrame({time: _times(clock), value: values}, pd.RangeIndex(1, len(values) + 1))
    found = fr.block_maxima(data, value, time, **options)
    dropped = pd.Series(found.attrs["dropped"], dtype=np.float64)
    return {
        "year": found["year"], "values": found[value], "coverage": found["coverage"], "dropped": dropped.index,
        "clock": found[time].to_numpy("datetime64[ms]").astype(np.int64), "dropped_coverage": dropped,
    }  # fmt: skip


def stability(
    values: Array,
    name: list[str],
    thresholds: Any,
    run_length: Any,
    clusters: Any,
    level: Any,
    interval: Any,
    timing: dict[str, Any],
    **options: Any,
) -> dict[str, Any]:
    data, time = _timing(timing)
    data[name[0]] = values
    options |= {"run_length": scalar(run_length), "clusters": clusters, "time": time, "level": scalar(level)}
    if interval is not None:
        options["interval"] = scalar(interval)
    found = fr.threshold_stability(data, name[0], thresholds, **options)
    table = found.table.reset_index()
    status = table.pop("status").tolist()
    columns = [each for _, each in table.items()]
    return {"names": list(table), "columns": columns, "status": status, "seed": found.seed, "type": found.interval}
