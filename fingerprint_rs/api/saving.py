"""A result on disk. It is a NumPy .npz archive with a JSON header, and holds no pickle.

The *statistics* are the model's parameters and then any derived ones. They are saved on both *scales*, "variance" and
"sd", which differ in how they show variance components. These are the archive's arrays:

    header                the JSON text, as bytes
    status                each resample's outcome, as a place in the header's "statuses"
    refitted              whether each resample was refitted
    predicted             resamples x parameters as they were predicted, if the method predicts
    weights               each resample's probability, in an exhaustive bootstrap
    interval_<number>     the `Endpoints` of that one of the header's "requests", stacked
    test_<number>         the p-values of that one of the header's "tested"
    biased                whether the scheme biases each statistic
    values_<scale>        resamples x statistics
    estimate_<scale>      the statistics of the original data
    bounds_<scale>        (lower, upper) x statistics

`saved_extras` describes those that only some results have. Any change to all this needs a new `FORMAT`, and a function
in `result_formats` that brings the earlier one up to it.
"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..core import replacing
from ..engine.outcomes import status_as_text, status_from_text
from ..inference.endpoints import Endpoints
from ..inference.intervals import SCALES, Request
from ..inference.replicates import State
from ..inference.report import Heading, Report
from ..inference.saved_replicates import SavedReplicates, SavedStatistics
from .result_formats import Contents, from_format_1
from .saved_extras import extras_as_arrays, extras_from_arrays

FORMAT = 2
"""The number of the format that results are saved in."""
_KIND = "fingerprint-rs result"
"""The header's mark, which tells a result from any other archive."""


def write(path: Path, report: Report) -> None:
    """Save a result. Any file at `path` is replaced only once the new one is whole."""
    arrays = packed(report)
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)


def packed(report: Report) -> dict[str, Any]:
    """Give the archive's arrays, by name.

    First the default interval is made, every interval gets its p-values, and all are brought up to date. That may refit
    some resamples.
    """
    for request in [report.request(), *report.intervals]:
        report.pvalues(request)
    report.refresh()

    replicates = report.replicates
    has_calibrated_interval = any(request.method == "calibrated" for request in report.intervals)
    extras = replicates.extras_to_save(for_calibrated=has_calibrated_interval)
    arrays = extras_as_arrays(extras)
    state = replicates.state
    status_texts = status_as_text(state.status).astype(str)
    statuses, status_codes = np.unique(status_texts, return_inverse=True)
    header = _header(report, state, statuses.tolist())
    header_bytes = json.dumps(header).encode()
    arrays["header"] = np.frombuffer(header_bytes, np.uint8)
    arrays["status"] = status_codes
    arrays["refitted"] = state.refitted
    if state.predicted is not None:
        arrays["predicted"] = state.predicted
    if replicates.weights is not None:
        arrays["weights"] = replicates.weights
    for number, endpoints in enumerate(report.intervals.values()):
        arrays[f"interval_{number}"] = np.array(endpoints)
    for number, p_values in enumerate(report.tests.values()):
        arrays[f"test_{number}"] = p_values
    arrays["biased"] = replicates.biased()
    for scale in SCALES:
        arrays[f"values_{scale}"] = replicates.values(scale)
        arrays[f"estimate_{scale}"] = replicates.estimate(scale)
        arrays[f"bounds_{scale}"] = replicates.bounds(scale)
    return arrays


def _header(report: Report, state: State, statuses: list[str]) -> dict[str, Any]:
    """Collect all of a result that is no array. `statuses` spells each of the resamples' distinct outcomes."""
    return {
        "kind": _KIND,
        "format": FORMAT,
        "level": report.level,
        "interval": report.interval,
        "seed": report.seed,
        "heading": report.heading.lines,
        "requests": [asdict(request) for request in report.intervals],
        "tested": [asdict(request) for request in report.tests],
        "param_names": report.replicates.param_names,
        "names": {scale: report.replicates.names(scale) for scale in SCALES},
        "statuses": statuses,
        "n_evaluations": state.n_evaluations,
        "verified": state.verified,
        "note": state.note,
        "cautions": state.cautions,
    }


def read(path: Path) -> Report:
    """Load the result that is saved at `path`."""
    with path.open("rb") as file:
        return read_from(file, str(path))


def read_from(file: IO[bytes], name: str) -> Report:
    """Load a result of this format or an earlier one from an open file. Errors call the file by this `name`."""
    try:
        with np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            is_result = header["kind"] == _KIND
            if is_result and header["format"] <= FORMAT:
                return _unpacked(Contents(header, dict(archive)))
    except Exception as error:  # Damage shows in many ways.
        raise _unreadable(name) from error
    if not is_result:
        raise _unreadable(name)
    raise ValueError(
        f"{name} was saved by a newer fingerprint-rs, in format {header['format']}. This one reads up to format "
        f"{FORMAT}, so upgrade it."
    )


def _unreadable(name: str) -> ValueError:
    """Make the error for a file that holds no whole result."""
    return ValueError(
        f"{name} is not a saved bootstrap result, or it is truncated or damaged. Check the path, or save it again."
    )


def _unpacked(contents: Contents) -> Report:
    """Make the report that a file's header and arrays describe."""
    if contents.header["format"] == 1:
        contents = from_format_1(contents)
    header, arrays = contents
    intervals = {}
    for number, fields in enumerate(header["requests"]):
        intervals[Request(**fields)] = Endpoints(*arrays[f"interval_{number}"])
    tests = {}
    for number, fields in enumerate(header["tested"]):
        tests[Request(**fields)] = arrays[f"test_{number}"]
    return Report(
        replicates=_saved_replicates(header, arrays),
        level=header["level"],
        interval=header["interval"],
        seed=header["seed"],
        heading=Heading.from_lines(header["heading"]),
        intervals=intervals,
        tests=tests,
        was_loaded=True,
    )


def _saved_replicates(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> SavedReplicates:
    """Read the replicates. Their parameters are the first statistics on the variance scale."""
    statistics = {}
    for scale in SCALES:
        statistics[scale] = SavedStatistics(
            names=header["names"][scale],
            estimate=arrays[f"estimate_{scale}"],
            values=arrays[f"values_{scale}"],
            bounds=arrays[f"bounds_{scale}"],
        )
    n_params = len(header["param_names"])
    distinct_outcomes = status_from_text(np.array(header["statuses"]))
    state = State(
        params=statistics["variance"].values[:, :n_params],
        status=distinct_outcomes[arrays["status"]],
        refitted=arrays["refitted"],
        predicted=arrays.get("predicted"),
        n_evaluations=header["n_evaluations"],
        verified=header["verified"],
        note=header["note"],
        cautions=header["cautions"],
    )
    return SavedReplicates(
        param_names=header["param_names"],
        param_estimate=statistics["variance"].estimate[:n_params],
        weights=arrays.get("weights"),
        state=state,
        statistics=statistics,
        is_biased=arrays["biased"],
        extras=extras_from_arrays(arrays),
    )
