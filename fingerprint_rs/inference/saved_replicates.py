"""The `Replicates` of a result that was loaded from a file."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np

from ..core import Array, Mask, warn
from ..engine.outcomes import status_from_text
from ..engine.run import Goal
from ..models.scales import VarianceComponents
from ..optimise.objective import unbounded
from ..schemes.streams import multinomial_counts
from .calibration import Correction, Levels
from .leaving_out import acceleration, influence_values
from .reach import by_few_units, unlimited
from .replicates import NotSaved, Replicates, State, gather_counts
from .statistics import CurveStatistics


class SavedReplicates:
    """As they are read from a file. They have no model, so they can refit nothing."""

    can_improve = False

    def __init__(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.header, self.arrays = header, arrays
        self.param_names, self.weights = header["param_names"], arrays.get("weights")
        params, statuses = (
            arrays["values_variance"][:, : len(self.param_names)],
            status_from_text(np.array(header["statuses"])),
        )
        about = (header[name] for name in ("n_evaluations", "verified", "note", "cautions"))
        self._levels: dict[str, Levels] = {}
        self._state = State(params, statuses[arrays["status"]], arrays["refitted"], arrays.get("predicted"), *about)

    @property
    def state(self) -> State:
        return self._state

    @property
    def n_exact(self) -> int:
        """It rises with every refit that could move an interval."""
        return int(self.state.refitted.sum())

    def names(self, scale: str) -> list[str]:
        return list(self.header["names"][scale])

    def estimate(self, scale: str) -> Array:
        return self.arrays[f"estimate_{scale}"].copy()

    def biased(self) -> Mask:
        """The statistics that the scheme is known to bias. They have no interval."""
        return self.arrays["biased"].copy()

    def bounds(self, scale: str) -> Array:
        """(lower, upper) x statistics, as far as they are known."""
        return self.arrays[f"bounds_{scale}"].copy()

    def held(self) -> tuple[VarianceComponents, Array]:
        """How the `state`'s parameters are shown, and the estimate as it holds them."""
        estimate = self.estimate("variance")[: len(self.param_names)]
        return VarianceComponents(unidentified=tuple(np.flatnonzero(np.isnan(estimate)).tolist())), estimate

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
        return goal.errors(self.state.params, exact)

    def _need(self, name: str, what: str) -> Array:
        if name not in self.arrays:
            raise NotSaved(f"A loaded result has no model to refit, and {what} was not asked for before it was saved.")
        return self.arrays[name]

    def acceleration(self, scale: str) -> Array:
        return self._need(f"acceleration_{scale}", "a BCa interval")

    def studentized(self, scale: str, n_inner: int | None, probabilities: tuple[float, ...]) -> Any:
        """Resamples x pivots; the estimates' standard errors; and the prediction errors of those endpoints."""
        return self._need("", "this studentized interval")

    @property
    def can_calibrate(self) -> bool:
        """False for a file that has, at most, the ends of some calibrated intervals."""
        return "solutions_variance" in self.arrays or "group_strata" in self.arrays

    def solutions(self, scale: str) -> Array | None:
        """The statistics of the inversion's solutions, if the calibrated interval has them."""
        return self.arrays.get(f"solutions_{scale}")

    def verify_solutions(self, scale: str, probabilities: Array) -> Array:
        """The prediction errors of their quantiles."""
        return np.full(probabilities.shape, 0.0 if self.arrays["solutions_are_exact"] else np.nan)

    def correction(self, scale: str) -> Correction | None:
        """What the replicates need for the calibrated interval. None if the solutions alone make it."""
        if f"solutions_{scale}" in self.arrays and "group_strata" not in self.arrays:
            return None
        if scale not in self._levels:
            strata = self._need("group_strata", "a calibrated interval").astype(np.intp)
            self._levels[scale] = Levels(self.arrays[f"left_out_{scale}"], strata)
        return Correction(self._levels[scale], self.arrays[f"reach_{scale}"])

    def of_curve(self, curve: CurveStatistics) -> Replicates:
        """The same resamples, with a curve's values for their only statistics."""
        k, arrays = len(self.param_names), dict(self.arrays)
        for part in ("values", "solutions", "left_out", "jackknife"):
            if f"{part}_variance" in arrays:
                arrays[f"{part}_variance"] = curve.values(arrays[f"{part}_variance"][:, :k])
        arrays["estimate_variance"] = curve.values(self.held()[1][None])[0]
        n = len(curve.names())
        arrays |= {"biased": np.zeros(n, dtype=bool), "bounds_variance": unbounded(n)}
        if "solutions_variance" in arrays:
            arrays["reach_variance"] = unlimited(n)
        else:
            arrays["reach_variance"] = by_few_units(arrays["values_variance"], self.state.params)
        arrays.pop("acceleration_variance", None)
        if "jackknife_variance" in arrays:
            influences = influence_values(arrays["jackknife_variance"], arrays["jackknife_strata"])
            arrays["acceleration_variance"] = acceleration(influences)
        view = copy(self)
        view.header, view.arrays = self.header | {"names": {"variance": curve.names()}}, arrays
        view._levels = {}  # noqa: SLF001
        return view

    def counts(self) -> np.ndarray:
        if "counts_key" in self.arrays:
            key, n_units = self.arrays["counts_key"]
            take = partial(multinomial_counts, key, n_units=int(n_units))
            return gather_counts(take, len(self.state.params), int(n_units))
        if "counts" not in self.arrays:
            raise ValueError("This result was saved without counts: it drew no units, or too many to store.")
        return self.arrays["counts"].copy()
