"""Verifying a surrogate's predictions. They leave the learner little to do, so few refits are needed to begin."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core import Array, Mask
from ..error_bounds import error_bands
from ..protocol import Fingerprinter, Problem
from ..run import Goal, Job, Run
from ..verified import VerifiedRun

_N_PLAIN, _N_RANDOM = 8, 8


class SurrogateRun(VerifiedRun):
    """`problem` is the job's, with its surrogate."""

    def __init__(self, job: Job, problem: Problem, fingerprinter: Fingerprinter, learner: Any, tolerance: float):
        super().__init__(replace(job, problem=problem), fingerprinter, learner, tolerance)
        self._plain, self._plain_calls = job, 0.0

    @property
    def refit_evaluations(self) -> float:
        return self._plain_calls * len(self.params) * (not self.second_mode) or self.n_evaluations

    def _first_refits(self) -> Mask:
        self._refit_plainly()
        chosen = self._extremes()
        return (chosen | self._at_random(self.usable & ~chosen & ~self.refitted, _N_RANDOM)) & ~self.refitted

    def _refit_plainly(self) -> None:
        """A few are refitted just as `"refit"` would, with no help from the surrogate. They show what that costs."""
        first = np.arange(min(_N_PLAIN, len(self.params)))
        plain = Run(replace(self._plain, draws=replace(self.draws, n_resamples=len(first))))
        if not isinstance(found := plain.problem.fingerprinter(None), str):
            plain.fingerprint(found)
        self.record(first, fits := plain.refit(first))
        self.n_evaluations += plain.n_evaluations
        self.second_mode |= plain.second_mode
        self._plain_calls = plain.n_evaluations / len(first)
        self._check_regular(first, fits)

    def _bands(self, goal: Goal, predicted: Array, optima: Array) -> Array:
        """A statistic has no error where it depends only on parameters that are clearly held by their bounds."""
        bands = super()._bands(goal, predicted, optima)
        if not self.predicts_bounds:
            return bands
        own = error_bands(np.asarray, predicted, optima, self.scales)
        held = np.abs(self.predicted - predicted) > own
        rows = np.flatnonzero(held.any(axis=1))
        values, moved = goal.statistics(predicted[rows]), np.zeros_like(bands[rows], dtype=bool)
        for move in (own[rows] * ~held[rows])[None] * np.eye(own.shape[1])[:, None] if len(rows) else ():
            for sign in (-1, 1):
                moved |= goal.statistics(self.optima(predicted[rows] + sign * move)) != values
        bands[rows] *= moved
        return bands
