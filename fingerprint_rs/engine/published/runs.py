"""The paper's four options: start from a naive value, the original optimum or a prediction, or bypass the search."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ...core import Array, Indices, Mask, one_blas_thread
from ...optimise.nelder_mead import TOLERANCE, fminsearch_moves
from .. import lssvm
from ..columns import quantiles
from ..learning import held_out_predictions
from ..outcomes import OK, ok_or_singular
from ..protocol import Cost, Fingerprinter, Surface
from ..run import Goal, Job, Run
from .searching import Derivatives, SimplexOptima, differentiate, optimise, polish

_RETRAIN_GROWTH, _LAST_TRAINING = 1.1, 1000
_FEWEST_TO_LEARN = 3
_SETTLED_KERNEL = 150  # From this many optima on, only the LS-SVM's kernels that are still in use compete.
_RUN_AWAY = 5e3  # Steps from the original optimum, or some 50 standard errors. Such a stop must pass the full test.
_STEP_OVERHEAD = 1.5e5  # Nanoseconds of NumPy for each step of a batch's Nelder-Mead.


class SimplexRun(Run):
    """Options 1 and 2: Nelder-Mead from one fixed start."""

    def __init__(self, job: Job, surface: Surface, start: Array) -> None:
        super().__init__(job)
        self.surface, self._multistart = surface, None  # The paper's methods are local searches, and have no audit.
        self.first = np.tile(start, (job.draws.n_resamples, 1))
        self.moves = fminsearch_moves(self.first)
        self.points = np.full_like(self.first, np.nan)
        self.profiled = np.full((job.draws.n_resamples, surface.n_profiled), np.nan)
        self.spent = np.zeros(job.draws.n_resamples, dtype=np.intp)
        """The evaluations of each resample's search."""

    def optimise(self, indices: Indices) -> None:
        work = partial(optimise, self.surface)
        found = self._map(work, 100, indices, self.first[indices], self.moves[indices], label="searches")
        self._accept(indices, found)
        self.refitted[indices], self.spent[indices] = True, found.evaluations
        near = (np.abs(found.points - self.surface.optimum) < _RUN_AWAY * self.surface.steps).all(axis=1)
        if len(lost := indices[~near]):  # The model's own optimiser finds a way, or the reason.
            self.points[lost] = np.nan
            self.spent[lost] += self.refit(lost).evaluations

    @one_blas_thread()
    def verify(self, goal: Goal) -> Array:
        if len(self.pending):
            self.optimise(self.pending)
        return super().verify(goal)

    def _map(self, work: Any, n_evaluations: int, indices: Indices, *per_resample: Array, label: str) -> Any:
        each = self.surface.cost
        cost = Cost(n_evaluations * each.nanoseconds, each.compiled, overhead=n_evaluations * _STEP_OVERHEAD)
        record = self.workers.map(work, cost, self.draws, indices, *per_resample, label=label)
        self.n_evaluations += int(record.evaluations.sum())
        return record

    def _accept(self, indices: Indices, found: SimplexOptima) -> None:
        self.points[indices], self.profiled[indices] = found.points, found.profiled
        self.params[indices] = self.surface.report(found.points, found.profiled)
        self.status[indices] = ok_or_singular(self.surface.on_bound(found.points))


class LearningRun(SimplexRun):
    """Options 3 and 4. `fingerprint` is an order of derivatives, or a fingerprinter of the data."""

    def __init__(
        self,
        job: Job,
        surface: Surface,
        fingerprint: int | Fingerprinter,
        learner: Any = None,
        simplex_from_error: bool = True,
    ) -> None:
        super().__init__(job, surface, surface.optimum)
        self.learner, self.simplex_from_error = learner, simplex_from_error
        everything = np.arange(job.draws.n_resamples)
        if isinstance(fingerprint, int):
            work = partial(differentiate, surface, fingerprint)
            self.slopes: Derivatives = self._map(work, 5 * fingerprint, everything, label="fingerprints")
        else:
            found = job.workers.map(fingerprint, fingerprint.cost, job.draws, everything, label="fingerprints")
            unknown = np.zeros((*self.profiled.shape, len(surface.optimum)))
            self.slopes = Derivatives(found.features, unknown[:, :, 0], unknown, np.zeros_like(self.spent))
        self.defined: Mask = np.isfinite(self.slopes.derivatives.sum(axis=1))
        self.features = np.where(self.defined[:, None], self.slopes.derivatives, 0)
        self.gammas = lssvm.WIDE_GAMMAS
        self.prediction: SimplexOptima | None = None
        self.order, self.n_start_up = self._order()
        self.tails = False

    def _order(self) -> tuple[Indices, int]:
        """The start-up set, and then the rest as drawn. The draws are random, so the first few are a random few."""
        first, defined = ~self.defined, np.flatnonzero(self.defined)
        if len(defined):
            first[defined[self.features[defined].argmin(axis=0)]] = True
            first[defined[self.features[defined].argmax(axis=0)]] = True
        return np.argsort(~first, kind="stable"), min(int(first.sum()) + self.features.shape[1], len(first))

    def stages(self, n_optimised: int) -> Iterator[int]:
        """Optimise at least that many, retraining as they grow. After each batch, yield the number so far."""
        done, size = 0, self.n_start_up
        while size > done:
            self.optimise(self.order[done:size])
            if (done <= _LAST_TRAINING and size <= _RETRAIN_GROWTH * _LAST_TRAINING) or self.prediction is None:
                self._learn()
            done = size
            yield done
            size = math.ceil(done * _RETRAIN_GROWTH) if done <= _LAST_TRAINING else n_optimised
            size = min(size, n_optimised if self.prediction is not None else len(self.order))

    def _learn(self) -> None:
        """Predict every resample, and start the later searches there."""
        surface, k = self.surface, len(self.surface.optimum)
        training = np.flatnonzero(self.defined & (self.status == OK) & ~np.isnan(self.points[:, 0]))
        if len(training) < _FEWEST_TO_LEARN:
            return
        remainder = self.profiled - self.slopes.profiled_at(self.points - surface.optimum)
        targets = np.hstack([self.points, np.nan_to_num(remainder)])[training]
        if self.learner is None:
            machine = lssvm.train(self.features[training], targets, gammas=self.gammas)
            learned, errors = machine.predict(self.features), machine.loo_residuals
            self.gammas = tuple(np.unique(machine.gamma[:k])) if len(training) >= _SETTLED_KERNEL else self.gammas
        else:
            learned = held_out_predictions(self.learner, self.features, training, targets, np.ones(len(training)))
            errors = targets - learned[training]
        self.first = np.clip(learned[:, :k], *surface.bounds)
        profiled = self.slopes.profiled_at(self.first - surface.optimum) + learned[:, k:]
        self.prediction = SimplexOptima(self.first, profiled, np.zeros_like(self.spent))
        if self.simplex_from_error:  # The paper's Algorithm 2.
            self.moves[:] = np.maximum(np.sqrt(np.mean(errors[:, :k] ** 2, axis=0)), TOLERANCE)
        else:
            self.moves = fminsearch_moves(self.first)

    def bypass(self, ratio: int, newton_steps: int, tails: bool) -> None:
        """Optimise one resample for each `ratio` that are predicted."""
        for _ in self.stages(math.ceil(len(self.order) / (ratio + 1))):
            pass
        pending, self.tails = self.pending, tails
        if not len(pending):
            return
        assert self.prediction is not None
        found = SimplexOptima(self.first[pending], self.prediction.profiled[pending], self.spent[pending])
        if newton_steps:
            work = partial(polish, self.surface, newton_steps)
            found = self._map(work, 10 * newton_steps, pending, found.points, label="Newton steps")
        self._accept(pending, found)
        self.verified = False
        self.note = "Predictions were accepted unverified, so the intervals' prediction error is unknown."

    @one_blas_thread()
    def verify(self, goal: Goal) -> Array:
        while self.tails and len(goal.probabilities) and len(chosen := self._in_tails(goal)):
            self.optimise(chosen)
        return goal.errors(self.params, self.verified)

    def _in_tails(self, goal: Goal) -> Indices:
        """The predicted resamples in a tail of twice an endpoint's share, for any statistic."""
        values, tail = goal.statistics(self.params), np.min(0.5 - np.abs(np.subtract(goal.probabilities, 0.5)))
        share = min(2 * tail, 0.5)
        low, high = quantiles(values, (share, 1 - share))
        return np.flatnonzero((((values <= low) | (values >= high)) & (low < high)).any(axis=1) & ~self.refitted)
