"""A result on disk. It is a NumPy .npz archive with a JSON header, and holds no pickle."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..core import replacing
from ..engine.outcomes import status_as_text
from ..inference.intervals import Request
from ..inference.report import Report
from ..inference.saved_replicates import SavedReplicates
from .refitting import RefittableReplicates
from .result_formats import from_format_1

FORMAT = 2
_KIND = "fingerprint-rs result"
_SCALES = ("variance", "sd")
_MOST_COUNTS = 10**8  # Beyond this, counts are saved only where a key can draw them again.
_MOST_JACKKNIFE = 10**6  # Numbers. Beyond this, a loaded result has no BCa band.
_OPTIONAL = ("acceleration", "jackknife", "counts", "solutions", "left_out", "group_strata", "reach")


def write(path: Path, report: Report) -> None:
    arrays = packed(report)
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)


def packed(report: Report) -> dict[str, Any]:
    """The archive's arrays."""
    for request in [report.request(), *report.intervals]:
        report.pvalues(request)
    report.refresh()
    arrays, replicates = _optional_parts(report), report.replicates
    state = replicates.state
    reasons, codes = np.unique(status_as_text(state.status).astype(str), return_inverse=True)
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "level": report.level,
        "interval": report.interval,
        "seed": report.seed,
        "heading": report.heading,
        "requests": [asdict(request) for request in report.intervals],
        "tested": [asdict(request) for request in report.tests],
        "param_names": replicates.param_names,
        "names": {scale: replicates.names(scale) for scale in _SCALES},
        "statuses": reasons.tolist(),
        "n_evaluations": state.n_evaluations,
        "verified": state.verified,
        "note": state.note,
        "cautions": state.cautions,
    }
    arrays |= {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), "status": codes}
    arrays |= {"refitted": state.refitted, "predicted": state.predicted, "weights": replicates.weights}
    arrays |= {f"interval_{number}": found for number, found in enumerate(report.intervals.values())}
    arrays |= {f"test_{number}": found for number, found in enumerate(report.tests.values())}
    arrays["biased"] = replicates.biased()
    for scale in _SCALES:
        arrays |= {f"values_{scale}": replicates.values(scale), f"estimate_{scale}": replicates.estimate(scale)}
        arrays[f"bounds_{scale}"] = replicates.bounds(scale)
    return {name: value for name, value in arrays.items() if value is not None}


def _optional_parts(report: Report) -> dict[str, Any]:
    replicates = report.replicates
    if isinstance(replicates, SavedReplicates):
        return {name: part for name, part in replicates.arrays.items() if name.startswith(_OPTIONAL)}
    assert isinstance(replicates, RefittableReplicates)
    parts: dict[str, Any] = {}
    if replicates.has_jackknife:
        parts |= {f"acceleration_{scale}": replicates.acceleration(scale) for scale in _SCALES}
        values, strata = replicates.jackknife("variance")
        if values.size <= _MOST_JACKKNIFE:
            parts |= {"jackknife_variance": values, "jackknife_strata": strata}
    if any(request.method == "calibrated" for request in report.intervals):
        parts |= _calibration_parts(replicates)
    draws, model = replicates.plan.draws, replicates.model
    if draws.counts_key is not None:
        parts["counts_key"] = np.array([draws.counts_key, draws.width], dtype=np.uint64)
    elif replicates.plan.weights and model and draws.n_resamples * len(model.units) <= _MOST_COUNTS:
        parts["counts"] = replicates.counts()
    return parts


def _calibration_parts(replicates: RefittableReplicates) -> dict[str, Any]:
    """From these, a loaded result makes the calibrated interval at any level, and its p-values."""
    parts: dict[str, Any] = {}
    for scale in _SCALES:
        parts[f"solutions_{scale}"] = replicates.solutions(scale)
        if (correction := replicates.correction(scale)) is not None:
            parts |= {f"left_out_{scale}": correction.levels.left_out, f"reach_{scale}": correction.reach}
            parts["group_strata"] = correction.levels.strata
    assert replicates.calibration is not None
    if (solutions := replicates.calibration.solutions) is not None:
        parts["solutions_are_exact"] = np.array(solutions.run.refitted.all())
    return parts


def read(path: Path) -> Report:
    with path.open("rb") as file:
        return read_from(file, str(path))


def read_from(file: IO[bytes], name: str) -> Report:
    try:
        with np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["kind"] != _KIND:
                raise KeyError("kind")
            if header["format"] == 1:
                return _unpack(*from_format_1(header, dict(archive)))
            if header["format"] <= FORMAT:
                return _unpack(header, dict(archive))
    except Exception as error:  # Damage shows in many ways.
        raise ValueError(f"{name} is not a saved bootstrap result, or it is truncated or damaged.") from error
    raise ValueError(
        f"{name} was saved by a newer fingerprint-rs, in format {header['format']}. This one reads up to format "
        f"{FORMAT}, so upgrade it."
    )


def _unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Report:
    intervals = {Request(**each): arrays[f"interval_{number}"] for number, each in enumerate(header["requests"])}
    tests = {Request(**each): arrays[f"test_{number}"] for number, each in enumerate(header["tested"])}
    about = header["level"], header["interval"], header["seed"], header["heading"]
    return Report(SavedReplicates(header, arrays), *about, intervals, tests)
