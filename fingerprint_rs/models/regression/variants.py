"""A GEV regression refitted to new responses, to other rows, or to other covariates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...core.arrays import Array, Indices
from ...engine.protocol import Cost, Fingerprinter, Fits, Surface, joined
from ...engine.wrappers import Decoded, Wrapper
from ..sample import ChosenRows, Sample
from .problem import CaseProblem, Design


@dataclass(frozen=True)
class ResponseProblem(Wrapper):
    """Batches hold responses."""

    inner: CaseProblem
    centre: Array
    """The response where the kernels' is 0."""

    @property
    def cost(self) -> Cost:
        return Cost(2 * self.inner.cost.nanoseconds, compiled=True)

    def _read(self, batch: Array) -> tuple[Array, Array]:
        weights = np.broadcast_to(1.0, (len(batch), len(self.inner.sample.units)))
        return (batch - self.centre) / self.inner.design.unit, weights

    def refit(self, batch: Array, starts: Array) -> Fits:
        responses, ones = self._read(batch)
        return self.inner.search(lambda y, points: self.inner.solve(ones[:1], points, y), responses, starts)

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        return "making a new data set costs as much as refitting to it"

    def surface(self) -> Surface:
        return replace(self.inner.surface(), bind=lambda y: self.inner.bind(self._read(y)[0], np.ones_like(y[:1])))

    def logliks(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        return self.inner.inspect(*self._read(batch), params)[::2]

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        return self.inner.inspect(*self._read(batch), params)[1:]


def on_rows(case: CaseProblem, rows: ChosenRows) -> Decoded:
    """Any choice of rows is a weight on each."""
    n = len(case.design.y)
    by_row = replace(case, sample=Sample(np.empty((n, 0)), pd.RangeIndex(n)))
    return Decoded(
        by_row, lambda batch: np.array([np.bincount(rows(each)[0], minlength=n) for each in batch], float), n
    )


@dataclass(frozen=True)
class RebuiltProblem(Wrapper):
    """Each row of a batch stands for a design of its own."""

    inner: CaseProblem
    build: Callable[[Array], Design]

    @property
    def cost(self) -> Cost:
        return Cost(1e6 + 2 * self.inner.cost.nanoseconds, compiled=False)

    def refit(self, batch: Array, starts: Array) -> Fits:
        ones = np.ones((1, len(self.inner.sample.units)))
        problems = (replace(self.inner, design=self.build(resample)) for resample in batch)
        return joined([problem.refit(ones, start[None]) for problem, start in zip(problems, starts, strict=True)])

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        return "making a new data set costs as much as refitting to it"
