"""A user's sampling mechanism as a problem. Batches hold seeds, and a refit solves the master equations for them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import quietly
from ..engine.protocol import FAILED, OK, Cost, Fingerprinter, Fingerprints, Fits
from ..models.likelihood.model import read_bounds, read_start

_SOLVED = 1e-5  # The statistics are met to this share of their spread.
_FAR = 1e10  # The misfit where the mechanism is undefined.


@dataclass(frozen=True)
class MasterEquations:
    mechanism: Callable[[Array, Array], Any]
    statistics: Callable[[Any], Any]
    observed: Array
    bounds: Array
    estimate: Array
    """The solution for evenly spaced seeds."""
    spread: Array
    """The statistics' SD there."""
    basis: Array
    """Moves in the parameters that each change one statistic by its spread."""

    cost = Cost(1e7, compiled=False)

    @classmethod
    def of(
        cls, mechanism: Any, statistics: Any, sample: Any, start: Any, bounds: Any
    ) -> tuple["MasterEquations", list[str]]:
        first, names = read_start(start, None)
        observed, m = np.ravel(np.asarray(statistics(np.asarray(sample)), dtype=np.float64)), len(sample)
        if len(observed) != len(first) or not np.isfinite(observed).all():
            raise ValueError(f"statistics must return one finite number for each of the {len(first)} parameters.")
        rng = np.random.default_rng(0)
        even, probes = rng.permutation((np.arange(m) + 0.5) / m), rng.random((12, m))
        box, basis = read_bounds(bounds, names, first), np.diag(np.where(first == 0, 1, 0.1 * first))
        found = cls(mechanism, statistics, observed, box, first, np.ones(len(first)), basis)
        found.misfit(first, even)  # Let a mistake in the functions be raised.
        with quietly():
            for _ in range(3):  # Each turn solves on the scales that the last one measured.
                found = found._rescaled(even, probes)
                solution, _, failure = found.solve(even, found.estimate)
                found = replace(found, estimate=solution)
        if failure:
            raise ValueError(f"The master equations could not be solved from start ({failure}).")
        return found, names

    def _rescaled(self, even: Array, probes: Array) -> "MasterEquations":
        spread = self.spread * np.std([self.misfit(self.estimate, seeds) for seeds in probes], axis=0)
        moves = 1e-4 * self.basis.T
        moves[(self.margins(self.estimate + moves) < 0).any(axis=1)] *= -1
        centre = self.misfit(self.estimate, even)
        changes = np.array([self.misfit(self.estimate + move, even) - centre for move in moves]) * self.spread / spread
        directions = changes / np.abs(changes).max(axis=1, keepdims=True)
        if not np.isfinite(directions).all() or np.linalg.matrix_rank(directions, 1e-7) < len(moves):
            raise ValueError("The statistics must vary with the seeds, and determine the parameters, near start.")
        return replace(self, spread=spread, basis=np.linalg.solve(changes, moves).T)

    def _inside(self, theta: Array) -> Array:
        return np.clip(theta, *self.bounds)

    def misfit(self, theta: Array, seeds: Array) -> Array:
        found = np.ravel(self.statistics(self.mechanism(self._inside(theta), seeds.copy())))
        return (found - self.observed) / self.spread

    def solve(self, seeds: Array, start: Array) -> tuple[Array, int, str]:
        """The solution, the evaluations, and the reason if it is none."""
        from scipy.optimize import root

        faults: list[str] = []

        def function(x: Array) -> Array:
            faults.append("")
            try:
                return np.nan_to_num(
                    self.misfit(start + self.basis @ (x - 1), seeds), nan=_FAR, posinf=_FAR, neginf=-_FAR
                )
            except Exception as error:  # The functions are the user's, so anything may come out of them.
                faults[-1] = f"{type(error).__name__}: {error}"
                return np.full(len(x), _FAR)

        for method in ("hybr", "lm"):  # From x = 1, since their first steps are a multiple of the start.
            found = root(function, np.ones(len(start)), method=method, tol=1e-9, options={"factor": 1})
            if solved := np.abs(found.fun).max() < _SOLVED:
                break
        failure = "" if solved else max(faults) or "the master equations have no solution"
        return self._inside(start + self.basis @ (found.x - 1)), len(faults), failure

    def refit(self, batch: Array, starts: Array) -> Fits:
        with quietly():
            solutions, evaluations, failures = zip(*map(self.solve, batch, starts), strict=True)
        params = np.where(np.array(failures)[:, None] == "", solutions, np.nan)
        status = np.array([FAILED + failure if failure else OK for failure in failures], dtype=object)
        return Fits(params, status, np.array(evaluations, dtype=np.int64), np.zeros(len(batch), dtype=bool))

    def fingerprinter(self, order: int | None) -> Fingerprinter:
        return Fingerprinter(self._fingerprints, Cost(1e6, compiled=False))

    def _fingerprints(self, batch: Array) -> Fingerprints:
        """How far each set of seeds misses the statistics at the estimate."""
        misfits = np.full((len(batch), len(self.estimate)), np.nan)
        for row, seeds in zip(misfits, batch, strict=True):
            with quietly(), suppress(Exception):
                row[:] = self.misfit(self.estimate, seeds)
        guess = self.estimate - np.einsum("jk,nk->nj", self.basis, misfits)
        return Fingerprints(misfits, guess, np.zeros(len(batch)), np.ones(len(batch), dtype=np.int64))

    def surface(self) -> str:
        return "master equations are solved, and not minimised"

    def margins(self, params: Array) -> Array:
        return np.hstack([params - self.bounds[0], self.bounds[1] - params])[:, np.isfinite(self.bounds).ravel()]
