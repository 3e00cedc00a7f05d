"""A result on disk. It is a NumPy .npz archive with a JSON header, and holds no pickle."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..core import replacing
from ..inference.intervals import Request
from ..inference.replicates import Replicates
from ..inference.report import Report
from .refitting import RefittableReplicates

FORMAT = 1
_KIND = "fingerprint-rs result"
_SCALES = ("variance", "sd")
_MOST_COUNTS = 10**8  # Beyond this, counts are saved only where a key can draw them again.


def write(path: Path, report: Report) -> None:
    report.refresh()
    replicates, state = report.replicates, report.replicates.state
    reasons, codes = np.unique(state.status.astype(str), return_inverse=True)
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "level": report.level,
        "seed": report.seed,
        "heading": report.heading,
        "requests": [asdict(request) for request in report.intervals],
        "param_names": replicates.param_names,
        "names": {scale: replicates.names(scale) for scale in _SCALES},
        "statuses": reasons.tolist(),
        "n_evaluations": state.n_evaluations,
        "verified": state.verified,
        "note": state.note,
    }
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), "status": codes}
    arrays |= {"refitted": state.refitted, "predicted": state.predicted, "weights": replicates.weights}
    arrays |= {f"interval_{number}": found for number, found in enumerate(report.intervals.values())}
    for scale in _SCALES:
        arrays |= {f"values_{scale}": replicates.values(scale), f"estimate_{scale}": replicates.estimate(scale)}
    arrays |= _optional_parts(replicates)
    with replacing(path) as file:
        np.savez_compressed(file, **{name: value for name, value in arrays.items() if value is not None})


def _optional_parts(replicates: Replicates) -> dict[str, Any]:
    if not isinstance(replicates, RefittableReplicates):
        return {name: part for name, part in replicates.arrays.items() if name.startswith(("acceleration", "counts"))}
    parts: dict[str, Any] = {f"acceleration_{scale}": found for scale, found in replicates.accelerations.items()}
    draws, model = replicates.plan.draws, replicates.model
    if draws.counts_key is not None:
        parts["counts_key"] = np.array([draws.counts_key, draws.width], dtype=np.uint64)
    elif replicates.plan.weights and model and draws.n_resamples * len(model.units) <= _MOST_COUNTS:
        parts["counts"] = replicates.counts()
    return parts


def read(path: Path) -> Report:
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["kind"] != _KIND:
                    raise KeyError("kind")
                if header["format"] <= FORMAT:
                    return _unpack(header, dict(archive))
        except Exception as error:  # Damage shows in many ways.
            raise ValueError(f"{path} is not a saved bootstrap result, or it is truncated or damaged.") from error
    raise ValueError(
        f"{path} was saved by a newer fingerprint-rs, in format {header['format']}. This one reads up to format "
        f"{FORMAT}, so upgrade it."
    )


def _unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Report:
    intervals = {Request(**each): arrays[f"interval_{number}"] for number, each in enumerate(header["requests"])}
    return Report(Replicates(header, arrays), header["level"], header["seed"], header["heading"], intervals)
