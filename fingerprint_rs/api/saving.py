"""A result on disk. It is a NumPy .npz archive with a JSON header, and holds no pickle."""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import warn
from ..core.files import replacing
from ..engine.run import Goal
from ..inference.intervals import Request
from ..inference.replicates import Replicates, State
from ..inference.report import Report
from ..schemes.streams import multinomial_counts
from .refitting import RefittableReplicates, gather_counts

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
    if isinstance(replicates, SavedReplicates):
        return {name: part for name, part in replicates.arrays.items() if name.startswith(("acceleration", "counts"))}
    assert isinstance(replicates, RefittableReplicates)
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
    return Report(SavedReplicates(header, arrays), header["level"], header["seed"], header["heading"], intervals)


class SavedReplicates(Replicates):
    """It has no model, so it can refit nothing."""

    def __init__(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.header, self.arrays = header, arrays
        self.param_names, self.weights = header["param_names"], arrays.get("weights")
        self._state = State(
            arrays["values_variance"][:, : len(self.param_names)],
            np.array(header["statuses"], dtype=object)[arrays["status"]],
            arrays["refitted"],
            arrays.get("predicted"),
            header["n_evaluations"],
            header["verified"],
            header["note"],
        )

    @property
    def state(self) -> State:
        return self._state

    def names(self, scale: str) -> list[str]:
        return list(self.header["names"][scale])

    def estimate(self, scale: str) -> Array:
        return self.arrays[f"estimate_{scale}"].copy()

    def values(self, scale: str) -> Array:
        return self.arrays[f"values_{scale}"].copy()

    def goal(self, scale: str, **endpoints: Any) -> Goal:
        return Goal(lambda params: self.values(scale), **endpoints)

    def verify(self, goal: Goal) -> Array:
        exact = self.state.refitted.all()
        if not exact and self.state.verified:
            warn(
                "This interval was not verified before the result was saved, and a loaded result has no model to "
                "refit. It rests on predicted replicates, so its prediction error is unknown."
            )
        return np.full((goal.n_endpoints, goal.statistics(self.state.params[:1]).shape[1]), 0.0 if exact else np.nan)

    def _need(self, name: str, what: str) -> Array:
        if name not in self.arrays:
            raise ValueError(
                f"A loaded result has no model to refit, and {what} was not asked for before it was saved."
            )
        return self.arrays[name]

    def acceleration(self, scale: str) -> Array:
        return self._need(f"acceleration_{scale}", "a BCa interval")

    def studentized(self, scale: str, n_inner: int | None, probabilities: tuple[float, ...]) -> Any:
        return self._need("", "this studentized interval")

    def counts(self) -> np.ndarray:
        if "counts_key" in self.arrays:
            key, n_units = self.arrays["counts_key"]
            take = partial(multinomial_counts, key, n_units=int(n_units))
            return gather_counts(take, len(self.state.params), int(n_units))
        if "counts" not in self.arrays:
            raise ValueError("This result was saved without counts: it drew no units, or too many to store.")
        return self.arrays["counts"].copy()
