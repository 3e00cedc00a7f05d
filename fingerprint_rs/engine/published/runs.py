"""Runs of the four options of Mestdagh et al. (2015), which search by Nelder-Mead.

A search starts from a naive value (option 1), from the original optimum (2), or from the optimum that a learner
predicts from the resample's fingerprint (3). Or it is *bypassed*, and the prediction is accepted (4). A *fingerprint*
is a cheap summary of a resample, and the *learner* is a regression of optima on fingerprints.

These methods see the objective as a `Surface`. A *point* is in the coordinates that are searched, and the *profiled*
parameters are those that the objective solves for at each point. Together they make the parameters that a user sees.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar, cast

import numpy as np

from ...core import Array, Indices, Mask, one_blas_thread
from ...optimise.nelder_mead import fminsearch_moves
from .. import lssvm
from ..learning import Regressor, held_out_predictions
from ..outcomes import OK, ok_or_singular
from ..protocol import Cost, Fingerprinter, Surface
from ..run import FINGERPRINTS, Goal, Job, Run
from . import rules
from .searching import Derivatives, SimplexOptima, differentiate, optimise, polish

_Record = TypeVar("_Record", Derivatives, SimplexOptima)

_FEWEST_TO_LEARN = 3  # The learner needs this many optima, so that two are left when one is held out.
_ENOUGH_TO_DROP_GAMMAS = 150  # From this many optima on, the LS-SVM chooses only among the gammas that it last used.
# A search that stops this many difference steps from the original optimum, which is some 50 standard errors, may have
# run away. The model's own optimiser then takes over.
_RUN_AWAY = 5e3

# These are presumed in declaring the cost of some work.
_EVALUATIONS_PER_SEARCH = 100  # One resample's search takes about this many evaluations.
_EVALUATIONS_PER_ORDER = 5  # A fingerprint takes about this many evaluations for each order of its derivatives.
_EVALUATIONS_PER_NEWTON_STEP = 10  # One resample's Newton step takes about this many evaluations.
_STEP_OVERHEAD = 1.5e5  # NumPy takes this many nanoseconds for each step of a batch's Nelder-Mead.


class SimplexRun(Run):
    """Options 1 and 2: Nelder-Mead from one fixed start. Each array has a row for each resample."""

    def __init__(self, job: Job, surface: Surface, start: Array) -> None:
        super().__init__(job)
        n_resamples = job.draws.n_resamples
        self.surface = surface
        self._multistart = None  # The paper's methods are local searches, and have no audit for a second mode.
        self.first_vertices = np.tile(start, (n_resamples, 1))
        """The point on the surface at which each search by Nelder-Mead starts."""
        self.moves = fminsearch_moves(self.first_vertices)
        """How far each other vertex lies from the first, along its own coordinate."""
        self.points = np.full_like(self.first_vertices, np.nan)
        """Each optimum on the surface. It is NaN until there is one, and where Nelder-Mead found none."""
        self.profiled = np.full((n_resamples, surface.n_profiled), np.nan)
        """The profiled parameters at each optimum."""
        self.search_evaluations = np.zeros(n_resamples, dtype=np.intp)
        """The evaluations of each resample's search, with those of the model's own optimiser if that took over."""

    def optimise(self, indices: Indices) -> None:
        """Search for these resamples' optima. The model's own optimiser takes over any that fails or ends far out."""
        work = partial(optimise, self.surface)
        starts = self.first_vertices[indices]
        optima = self._map(work, _EVALUATIONS_PER_SEARCH, indices, starts, self.moves[indices], label="searches")
        self._accept(indices, optima)
        self.refitted[indices] = True
        self.search_evaluations[indices] = optima.evaluations

        distances = np.abs(optima.points - self.surface.optimum)
        failed = np.isnan(optima.points).any(axis=1)
        ended_far_out = (distances >= _RUN_AWAY * self.surface.steps).any(axis=1)
        lost = indices[failed | ended_far_out]
        if len(lost):
            self.points[lost] = np.nan
            fits = self.refit(lost)  # It finds the optimum, or the reason why there is none.
            self.search_evaluations[lost] += fits.evaluations

    @one_blas_thread()
    def verify(self, goal: Goal) -> Array:
        """Optimise every resample that has not been, and return the endpoints' prediction errors, which are 0."""
        if len(self.pending):
            self.optimise(self.pending)
        return super().verify(goal)

    def _map(
        self, work: Callable[..., _Record], n_evaluations: int, indices: Indices, *per_resample: Array, label: str
    ) -> _Record:
        """Have the workers do some work that takes about `n_evaluations` for each resample, and count what it took."""
        cost = Cost(
            nanoseconds=n_evaluations * self.surface.cost.nanoseconds,
            compiled=self.surface.cost.compiled,
            overhead=n_evaluations * _STEP_OVERHEAD,
        )
        record = self.workers.map(work, cost, self.draws, indices, *per_resample, label=label)
        self.n_evaluations += int(record.evaluations.sum())
        return record

    def _accept(self, indices: Indices, optima: SimplexOptima) -> None:
        """Take these as the resamples' optima, whether they were searched for or predicted."""
        self.points[indices] = optima.points
        self.profiled[indices] = optima.profiled
        self.params[indices] = self.surface.report(optima.points, optima.profiled)
        self.status[indices] = ok_or_singular(self.surface.on_bound(optima.points))


class LearningRun(SimplexRun):
    """Options 3 and 4: each optimum is predicted from its fingerprint, by a learner trained on the earlier searches.

    `fingerprint` is an order of derivatives, or a fingerprinter of the data. A `learner` of None is the LS-SVM.
    With `simplex_from_error`, the first simplex is as large as the learner's error. With `refits_tails`, a bypassed
    resample is optimised after all if it is predicted to lie in a tail.
    """

    def __init__(
        self,
        job: Job,
        surface: Surface,
        fingerprint: int | Fingerprinter,
        learner: Regressor | None = None,
        *,
        simplex_from_error: bool = True,
        refits_tails: bool = False,
    ) -> None:
        super().__init__(job, surface, surface.optimum)
        self.learner = learner
        self.simplex_from_error = simplex_from_error
        self.refits_tails = refits_tails
        self.fingerprinted = self._fingerprint_all(fingerprint)
        """What fingerprinting gave: the fingerprints, the slopes of the profiled parameters, and the cost."""
        self.defined = cast(Mask, np.isfinite(self.fingerprinted.derivatives).all(axis=1))
        """Whether each resample has a finite fingerprint."""
        self.features = np.where(self.defined[:, None], self.fingerprinted.derivatives, 0)
        """The fingerprints as the learner sees them. It needs finite numbers, so an undefined one is a row of 0."""
        search_order = rules.search_order(self.features, self.defined)
        self.order = search_order.indices
        """The numbers of the resamples, in the order in which they are optimised."""
        self.n_start_up = search_order.n_start_up
        """The number of resamples that are optimised before anything is learned."""
        self.gammas: tuple[float, ...] = lssvm.WIDE_GAMMAS
        """The values that the LS-SVM chooses among for gamma, which sets how fast its radial function falls."""
        self.prediction: SimplexOptima | None = None
        """The latest prediction of every resample, once the learner has been trained."""

    def _fingerprint_all(self, fingerprint: int | Fingerprinter) -> Derivatives:
        """Fingerprint every resample.

        A fingerprint of the data tells nothing of the profiled parameters. Their values and slopes are then 0, which
        leaves the whole of them to the learner.
        """
        n_resamples = self.draws.n_resamples
        everything = np.arange(n_resamples)
        if isinstance(fingerprint, int):
            work = partial(differentiate, self.surface, fingerprint)
            return self._map(work, _EVALUATIONS_PER_ORDER * fingerprint, everything, label=FINGERPRINTS)
        fingerprints = self.workers.map(fingerprint, fingerprint.cost, self.draws, everything, label=FINGERPRINTS)
        return Derivatives(
            derivatives=fingerprints.features,
            profiled=np.zeros((n_resamples, self.surface.n_profiled)),
            profiled_slopes=np.zeros((n_resamples, self.surface.n_profiled, len(self.surface.optimum))),
            evaluations=np.zeros(n_resamples, dtype=np.intp),
        )

    def stages(self, n_optimised: int) -> Iterator[int]:
        """Optimise at least so many resamples, in stages between which the learner is retrained.

        After each stage, this yields the number so far. It goes on past `n_optimised` while nothing could be learned.
        """
        n_done = 0
        stage_end = self.n_start_up
        while stage_end > n_done:
            self.optimise(self.order[n_done:stage_end])
            if self.prediction is None or rules.is_retraining_due(n_done, stage_end):
                self._learn()
            n_done = stage_end
            yield n_done
            most = len(self.order) if self.prediction is None else n_optimised
            stage_end = min(rules.next_stage_end(n_done, n_optimised), most)

    def _learn(self) -> None:
        """Predict every resample, and start the later searches there. It does nothing while there are too few optima.

        As in the paper, the learner is trained only on optima off the bounds, and predictions are clipped to them. Of
        the profiled parameters it learns only what their slopes leave over.
        """
        surface = self.surface
        has_point = ~np.isnan(self.points).any(axis=1)
        training = np.flatnonzero(self.defined & (self.status == OK) & has_point)
        if len(training) < _FEWEST_TO_LEARN:
            return
        remainders = self.profiled - self.fingerprinted.profiled_at(self.points - surface.optimum)
        targets = np.hstack([self.points, np.nan_to_num(remainders)])[training]
        learned, errors = self._train(training, targets)

        n_coordinates = len(surface.optimum)
        learned_points, learned_remainders = np.hsplit(learned, [n_coordinates])
        self.first_vertices = np.clip(learned_points, *surface.bounds)
        profiled = self.fingerprinted.profiled_at(self.first_vertices - surface.optimum) + learned_remainders
        self.prediction = SimplexOptima(
            self.first_vertices, profiled, evaluations=np.zeros_like(self.search_evaluations)
        )
        if self.simplex_from_error:
            errors_of_points = errors[:, :n_coordinates]
            self.moves[:] = rules.moves_from_errors(errors_of_points)  # Every resample gets the same moves.
        else:
            self.moves = fminsearch_moves(self.first_vertices)

    def _train(self, training: Indices, targets: Array) -> tuple[Array, Array]:
        """Train the learner. Return its predictions for every resample, and its held-out errors in the training set."""
        if self.learner is not None:
            equal_noise = np.ones(len(training))
            learned = held_out_predictions(self.learner, self.features, training, targets, noise=equal_noise)
            return learned, targets - learned[training]
        machine = lssvm.train(self.features[training], targets, gammas=self.gammas)
        if len(training) >= _ENOUGH_TO_DROP_GAMMAS:
            gammas_of_coordinates = machine.gamma[: len(self.surface.optimum)]
            self.gammas = tuple(np.unique(gammas_of_coordinates))
        return machine.predict(self.features), machine.loo_residuals

    def bypass(self, ratio: int, newton_steps: int) -> None:
        """Optimise one resample in every `ratio` + 1. Accept the others' predictions, after so many Newton steps."""
        n_optimised = math.ceil(len(self.order) / (ratio + 1))
        for _ in self.stages(n_optimised):  # The generator does the work as it is run through.
            pass
        bypassed = self.pending
        if not len(bypassed):
            return
        assert self.prediction is not None
        points = self.prediction.points[bypassed]
        if newton_steps > 0:
            work = partial(polish, self.surface, newton_steps)
            n_evaluations = _EVALUATIONS_PER_NEWTON_STEP * newton_steps
            optima = self._map(work, n_evaluations, bypassed, points, label="Newton steps")
        else:
            no_evaluations = np.zeros(len(bypassed), dtype=np.intp)
            optima = SimplexOptima(points, self.prediction.profiled[bypassed], no_evaluations)
        self._accept(bypassed, optima)
        self.verified = False
        self.note = "Predictions were accepted unverified, so the intervals' prediction error is unknown."

    @one_blas_thread()
    def verify(self, goal: Goal) -> Array:
        """Optimise the tails, if that was asked for. Return the endpoints' errors, which are NaN after a bypass."""
        if self.refits_tails and len(goal.probabilities):
            self._optimise_tails(goal)
        return goal.errors(self.params, exact=self.verified)

    def _optimise_tails(self, goal: Goal) -> None:
        """Optimise the bypassed resamples in the tails. That moves the tails, so repeat it until none is left there."""
        while True:
            in_tails = rules.are_in_tails(goal.statistics(self.params), goal.probabilities)
            chosen = np.flatnonzero(in_tails & ~self.refitted)
            if not len(chosen):
                return
            self.optimise(chosen)
