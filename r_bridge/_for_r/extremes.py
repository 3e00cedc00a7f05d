"""Extremes for the R package: the models that it describes, and the verbs for its plots, maxima and thresholds.

A model of the kind "gev" is of maxima, and one of the kind "gpd" is of peaks over a threshold. A *return level* is the
value that is exceeded once in a given *period*, on average, and a *place* is the covariates' values at which one is
wanted. R sends times as a *clock*: milliseconds since 1970, with NaN for one that is missing.

A *verb* is a function that R calls by name. R's named lists arrive as `Description`s, in which NULL is None, and
`scalar` takes a single value out of its array or list. A *token* names a result that Python holds for R.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fingerprint_rs as fr
from fingerprint_rs.foreign.basics import Array, Mask
from fingerprint_rs.foreign.designs import Design, NamedMatrix, Predictors, Response
from fingerprint_rs.foreign.extremes import (
    Curve,
    ExtremesModel,
    GEVModel,
    PeaksModel,
    Threshold,
    Timeline,
    extremes_model,
    quantile_pairs,
    read_shape,
    return_levels,
)

from .._shared.calls import Description, as_dict, as_list, as_mask, as_matrix, is_true, scalar
from . import held
from .arguments import read_options


def described_extremes_model(described: Description) -> ExtremesModel:
    """Fit the model that R's `extremes_model` describes (extreme-models.R)."""
    label = scalar(described["label"])
    design = _design(described)
    held_shape = None
    if described["shape"] is not None:  # The user has held the shape at a value, and given it no formula.
        held_shape = read_shape(scalar(described["shape"])).held
    if scalar(described["kind"]) == "gev":
        return GEVModel(label, design, held_shape)

    timeline = _timeline(described)
    threshold = Threshold.of(scalar(described["threshold"]), scalar(described["run_length"]), design, timeline)
    record_years = scalar(described["record_years"])
    has_constant_rate = is_true(described["constant_rate"])
    return PeaksModel(label, design, threshold, held_shape, record_years, has_constant_rate)


def described_return_levels(model: ExtremesModel, described: Description) -> Curve | None:
    """Make the curve of the return levels that a model's description asks for, if it asks for any."""
    if described["periods"] is None:
        return None
    places = _places(described)
    return model.levels(described["periods"], places.covariates, places.predictors, scalar(described["rows_per_year"]))


def _design(described: Description) -> Design:
    """Make a model's design. The user's table stays in R, so the one here only has as many rows."""
    is_complete = as_mask(described["rows"])
    table = pd.DataFrame({"response": np.zeros(len(is_complete))})
    weights = np.ones(is_complete.sum())
    response = Response(described["y"], scalar(described["response_name"]), table.index[is_complete], weights)
    predictors = _predictors(described["matrices"], is_complete)
    clusters = None
    if described["clusters"] is not None:
        clusters = pd.Series(described["clusters"])[is_complete]
    return Design(table[is_complete], response, predictors, table=table, clusters=clusters)


def _predictors(matrices: Description, is_complete: Mask) -> Predictors:
    """Make the predictors of a table's complete rows, from what R's `extreme_matrices` returns."""
    offset = matrices["offset"]
    designs = [as_matrix(values, len(offset)) for values in matrices["designs"]]
    named_matrices = [NamedMatrix(x, names) for x, names in zip(designs, matrices["names"], strict=True)]
    main, *others = named_matrices  # There is one for each formula.
    index = pd.RangeIndex(len(is_complete))
    return Predictors(index, is_complete, main.matrix, main.names, offset, groupings=[], others=tuple(others))


class _Places(NamedTuple):
    """The places where return levels are wanted, with a row for each."""

    covariates: pd.DataFrame
    predictors: Predictors


def _places(described: Description) -> _Places:
    """Give a table of the covariates at each place where return levels are wanted, and those places' predictors."""
    n_places = len(described["at"]["offset"])
    predictors = _predictors(described["at"], np.ones(n_places, dtype=bool))
    covariates = pd.DataFrame(as_dict(described["places"]), index=predictors.index)
    return _Places(covariates, predictors)


def _timeline(described: Description) -> Timeline:
    """Make the timeline of a model of peaks, which has the rows that are not complete too."""
    clusters = None
    if described["clusters"] is not None:
        has_label = as_mask(described["labelled"])
        clusters = pd.Series(described["clusters"]).where(has_label).to_numpy()
    timing = described["timing"]
    return Timeline.of(_table_of_dates(timing), as_mask(described["rows"]), clusters, _time_argument(timing))


def _as_times(clock: Array) -> np.ndarray:
    """Convert a clock to NumPy's times."""
    is_known = np.isfinite(clock)
    milliseconds = np.where(is_known, clock, 0).astype(np.int64)  # An integer cannot be NaN.
    times = milliseconds.astype("datetime64[ms]")
    return np.where(is_known, times, np.datetime64("NaT"))


def _table_of_dates(timing: Description) -> pd.DataFrame:
    """Make a table of the data's columns that may be dates, from what R's `describe_timing` returns."""
    columns = {}
    for number, clock in enumerate(as_list(timing["dates"])):
        columns[f"dates {number}"] = _as_times(clock)
    for number, text in enumerate(as_list(timing["texts"])):
        columns[f"text {number}"] = text
    row_numbers = timing["row_numbers"].astype(np.int64)
    return pd.DataFrame(columns, index=pd.Index(row_numbers))


def _time_argument(timing: Description) -> Any:
    """Give the user's `time=` from what R's `describe_timing` returns: times, numbers, or None if there was none."""
    if timing["clock"] is None:
        return timing["steps"]
    return _as_times(timing["clock"])


def picture(token: list[str], level: Array, interval: list[str], levels: Description | None) -> dict[str, Any]:
    """Give what R draws for a result: the return levels that `levels` asks for, or else the plot of quantiles."""
    replicates = held.require_refittable(scalar(token))
    model = extremes_model(replicates)
    if levels is None:
        plot = quantile_pairs(model, scalar(level))
    else:
        places = _places(levels)
        rows_per_year = scalar(levels["rows_per_year"])
        plot = return_levels(
            replicates,
            model,
            places.covariates,
            places.predictors,
            periods=levels["periods"],
            rows_per_year=rows_per_year,
            level=scalar(level),
            method=scalar(interval),
        )
    return {"points": dict(plot.points.items()), "band": dict(plot.band.items()), "labels": plot.labels}


def maxima(values: Array, clock: Array, names: list[str], start_month: Array, min_coverage: Array) -> dict[str, Any]:
    """Give each year's maximum of a series, and the years that were dropped for having too little of it.

    `names` has those of R's columns of values and of times. R finds each maximum's row from its clock and its value.
    """
    value_name, time_name = names
    row_numbers = pd.RangeIndex(1, len(values) + 1)
    data = pd.DataFrame({time_name: _as_times(clock), value_name: values}, row_numbers)
    table = fr.block_maxima(
        data, value_name, time_name, start_month=scalar(start_month), min_coverage=scalar(min_coverage)
    )
    dropped_coverage = pd.Series(table.attrs["dropped"], dtype=np.float64)
    return {
        "year": table["year"],
        "values": table[value_name],
        "coverage": table["coverage"],
        "dropped": dropped_coverage.index,
        "clock": table[time_name].to_numpy("datetime64[ms]").astype(np.int64),
        "dropped_coverage": dropped_coverage,
    }


class _StabilityArguments(NamedTuple):
    """What R sends for a table of threshold stability. Most are the arguments of the Python function of that name."""

    values: Array
    name: list[str]
    """The name of R's column of the `values`."""
    thresholds: Array | None
    run_length: Array | None
    clusters: Array | None
    timing: Description
    """The times of the rows, as R's `describe_timing` returns them."""
    level: Array
    interval: list[str] | None
    settings: Description
    """The options of each threshold's bootstrap."""


def threshold_stability(**arguments: Any) -> dict[str, Any]:
    """Run `fingerprint_rs.threshold_stability` on a series. R names the fields of `_StabilityArguments`."""
    given = _StabilityArguments(**arguments)
    options = read_options(given.settings)._asdict()
    del options["method"]  # `threshold_stability` takes no method.
    if given.interval is not None:
        options["interval"] = scalar(given.interval)
    value_name = scalar(given.name)
    data = _table_of_dates(given.timing)
    data[value_name] = given.values
    result = fr.threshold_stability(
        data,
        value_name,
        given.thresholds,
        run_length=scalar(given.run_length),
        clusters=given.clusters,
        time=_time_argument(given.timing),
        level=scalar(given.level),
        **options,
    )

    table = result.table.reset_index()
    status = table.pop("status").tolist()  # The status is the table's one column of text.
    return {
        "names": list(table),
        "columns": [column for _, column in table.items()],
        "status": status,
        "seed": result.seed,
        "type": result.interval,
    }
