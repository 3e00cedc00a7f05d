"""A user's sampling mechanism as a problem. Batches hold seeds, and a refit solves the master equations for them."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..core import Array, dense, quietly, tolerances as tol
from ..engine.outcomes import OK, Failed, Unavailable
from ..engine.protocol import Cost, Fingerprinter, Fingerprints, Fits
from ..models.likelihood.model import read_bounds, read_start
from ..optimise import differences
from ..optimise.objective import box_margins

_SOLVED = 1e-5  # The statistics are met to this share of their spread.
_FAR = 1e10  # The misfit where the mechanism is undefined.


class MasterEquations:
    """Its `estimate` is the solution for evenly spaced seeds.

    `spread` is the statistics' SD there, and `basis` has moves in the parameters that each change one by that much.
    """

    cost = Cost(1e7, compiled=False)

    def __init__(self, mechanism: Any, statistics: Any, sample: Any, start: Any, bounds: Any) -> None:
        self.mechanism, self.statistics, (self.estimate, self.names) = mechanism, statistics, read_start(start, None)
        self.observed, m, k = np.ravel(dense(statistics(np.asarray(sample)))), len(sample), len(self.names)
        if len(self.observed) != k or not np.isfinite(self.observed).all():
            raise ValueError(f"statistics must return one finite number for each of the {k} parameters.")
        rng = np.random.default_rng(0)
        even, probes = rng.permutation((np.arange(m) + 0.5) / m), rng.random((12, m))
        self.bounds, self.spread = read_bounds(bounds, self.names, self.estimate), np.ones(k)
        self.basis = np.diag(np.where(self.estimate == 0, 1, 0.1 * self.estimate))
        self.misfit(self.estimate, even)  # Let a mistake in the functions be raised.
        with quietly():
            for _ in range(3):  # Each turn solves on the scales that the last one measured.
                self._rescale(even, probes)
                self.estimate, _, failure = self.solve(even, self.estimate)
        if failure:
            raise ValueError(f"The master equations could not be solved from start ({failure}).")

    def _rescale(self, even: Array, probes: Array) -> None:
        self.spread *= np.std([self.misfit(self.estimate, seeds) for seeds in probes], axis=0)
        moves, ones = tol.GRADIENT_STEP * self.basis.T, np.ones(len(self.basis))
        moves[(self.margins(self.estimate + moves) < 0).any(axis=1)] *= -1
        changes = differences.forward(lambda x: self.misfit(self.estimate + x @ moves, even), 0 * ones, ones, 1)[1].T
        directions = changes / np.abs(changes).max(axis=1, keepdims=True)
        if not np.isfinite(directions).all() or np.linalg.matrix_rank(directions, tol.RANK) < len(moves):
            raise ValueError("The statistics must vary with the seeds, and determine the parameters, near start.")
        self.basis = np.linalg.solve(changes, moves).T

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
            found = root(function, np.ones(len(start)), method=method, tol=tol.TOUCHING, options={"factor": 1})
            if solved := np.abs(found.fun).max() < _SOLVED:
                break
        failure = "" if solved else max(faults) or "the master equations have no solution"
        return self._inside(start + self.basis @ (found.x - 1)), len(faults), failure

    def refit(self, batch: Array, starts: Array) -> Fits:
        with quietly():
            solutions, evaluations, failures = zip(*map(self.solve, batch, starts), strict=True)
        params = np.where(np.array(failures)[:, None] == "", solutions, np.nan)
        status = np.array([Failed(failure) if failure else OK for failure in failures], dtype=object)
        return Fits(params, status, np.array(evaluations, dtype=np.intp), np.zeros(len(batch), dtype=bool))

    def fingerprinter(self, order: int | None) -> Fingerprinter:
        return Fingerprinter(self._fingerprints, Cost(1e6, compiled=False))

    def _fingerprints(self, batch: Array) -> Fingerprints:
        """How far each set of seeds misses the statistics at the estimate."""
        misfits = np.full((len(batch), len(self.estimate)), np.nan)
        for row, seeds in zip(misfits, batch, strict=True):
            with quietly(), suppress(Exception):
                row[:] = self.misfit(self.estimate, seeds)
        guess = self.estimate - np.einsum("jk,nk->nj", self.basis, misfits)
        return Fingerprints(misfits, guess, np.zeros(len(batch)), np.ones(len(batch), dtype=np.intp))

    def surface(self) -> Unavailable:
        return Unavailable("master equations are solved, and not minimised")

    def margins(self, params: Array) -> Array:
        return box_margins(params, self.bounds)
