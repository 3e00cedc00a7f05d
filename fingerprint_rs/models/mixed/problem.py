"""A mixed model as the engine sees it, refitted to weights over its clusters.

A *batch* has a row for each resample. `unweighted` has the problems whose rows are new responses or other data sets.
A *stretch* is some of a batch's rows that share one `BatchDeviance`.

*Params* are what users see. A *state* is a row of all the parameters, on the scale at which the compiled kernels work.
A *point* is the part of it that a search moves, without what is *profiled out*, whose best values the deviance finds by
itself. A *limit* is an optimum at which a parameter is infinite, and its *stand-in* is the large number that is held in
its place. A resample is *separated* if its fixed effects or a variance go there.

A *fingerprint* is a cheap summary of a resample, with a *guess* at its optimum. A guess of NaN makes the engine refit
that resample. A *surrogate* interpolates all the resamples' deviances from evaluations that they share. A resample's
*scores* are its gradient at the original optimum, and its *reading* is the time to make it ready for evaluation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ...core import Array, Indices, Mask, joined
from ...engine.outcomes import NO_FINITE_OPTIMUM, OK, Failed, Unavailable, Warned
from ...engine.pilot import PilotSample
from ...engine.protocol import Cost, Evaluate, Fingerprinter, Fingerprints, Fits, Surface
from ...engine.surrogate.design import learn
from ...engine.surrogate.minima import Surrogate
from . import starts as start_policy
from .deviance import STEPS_OF_A_REFIT, BatchDeviance, Deviance, Values
from .escapes import AtLimits
from .identification import NOT_IDENTIFIED
from .layout import Layout
from .open_limits import OpenLimits
from .scores import scores
from .search import Search
from .standard_errors import fixed_covariances
from .states import FIXED, Profiled, States
from .surface import theta_surface

_NEWTON_OVERHEAD = 6e5
"""The nanoseconds that NumPy spends on the Newton searches of one batch, whatever its size."""
_QUASI_NEWTON_OVERHEAD = 1.5e6
"""The nanoseconds that NumPy spends on the quasi-Newton searches of one batch, whatever its size."""
_OVERHEAD_WITH_LIMITS = 5e6
"""The nanoseconds that NumPy spends on one batch's quasi-Newton searches, if they must also look for limits."""

_SCORES_IN_A_SEARCH = 5
"""The number of times that a resample's scores could be taken for the cost of one search."""

_FLAT = Unavailable("the likelihood is flat along the components that are not identified")
_AT_A_LIMIT = Unavailable("a parameter of the original fit is at its limit")


@dataclass(frozen=True)
class MixedProblem:
    """The problem whose batches hold weights. A weight of 2 on a cluster stands for two independent copies of it."""

    search: Search
    constant: float
    """The constant that is added to the deviance to give minus twice the log-likelihood."""
    surrogate: Surrogate | None = field(default=None, kw_only=True)
    """The surrogate that `prepared` has learned, if any."""

    @property
    def deviance(self) -> Deviance:
        return self.search.deviance

    @property
    def layout(self) -> Layout:
        return self.search.layout

    @cached_property
    def estimate(self) -> Array:
        (estimate,) = self.layout.params(self.search.centre)
        return np.asarray(estimate)

    @property
    def is_built_in(self) -> bool:
        return self.deviance.is_built_in

    def margins(self, params: Array) -> Array:
        return self.layout.margins(params)

    # What a subclass changes for another kind of batch.

    @property
    def reading(self) -> float:
        """Give the nanoseconds to draw a resample and make its deviance ready. For weights they are negligible."""
        return 0.0

    def stretches(self, batch: Array) -> Iterator[tuple[slice, BatchDeviance]]:
        """Yield each stretch of the batch's rows that share a deviance, with that deviance.

        There is either one stretch for the whole batch, or one for each resample.
        """
        yield slice(None), self.deviance.of(batch)

    def unidentified(self, batch: Array, deviances: BatchDeviance) -> Mask:
        """Mark resamples x parameters of one stretch, where the original data has a value and the resample has none."""
        return self.deviance.identification.lost(batch)

    # Refits.

    @property
    def cost(self) -> Cost:
        """Give the cost of one refit."""
        if self.deviance.has_newton:
            overhead = _NEWTON_OVERHEAD
        elif self.deviance.limits is None:
            overhead = _QUASI_NEWTON_OVERHEAD
        else:
            overhead = _OVERHEAD_WITH_LIMITS
        evaluation = self.deviance.cost
        nanoseconds = self.reading + self.deviance.n_evaluations * evaluation.nanoseconds
        return Cost(nanoseconds, compiled=evaluation.compiled, overhead=overhead)

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Search each resample from its parameters in `starts`, or from the estimate if those are at infinity."""
        starts = np.where(self.have_escaped(starts)[:, None], self.estimate, starts)
        by_stretch = []
        for rows, limiting in self._at_limits(batch):
            by_stretch.append(self._refit(batch[rows], limiting, starts[rows]))
        return joined(by_stretch)

    def _refit(self, batch: Array, limiting: AtLimits, starts: Array) -> Fits:
        """Refit one stretch, and put NaN for each parameter that a resample does not determine."""
        layout = self.layout
        deviances = limiting.deviances
        optima, second_mode = self.search.optima(deviances, self._start_states(deviances, starts))
        if self.open_limits is not None:
            self.open_limits.find(limiting, optima)
        limiting.move_to_stand_ins(optima)

        unidentified = self.unidentified(batch, deviances)
        is_flat = unidentified.any(axis=1)
        if layout.fixed.is_profiled and layout.has_sigma:
            # In a linear model, a search along a flat direction is mistaken for one that ran away.
            optima.faults[is_flat & (optima.faults == NO_FINITE_OPTIMUM)] = OK

        def to_params(states: Array) -> Array:
            return layout.params(layout.as_states(states))

        fits = optima.fits(to_params, second_mode, deviances.warnings)
        fits.status[is_flat & optima.converged] = Warned(NOT_IDENTIFIED)
        fits.params[unidentified] = np.nan
        fits.params[limiting.undetermined()] = np.nan
        return fits

    def _start_states(self, deviances: BatchDeviance, starts: Array) -> States:
        """Take starts to states. One that is only the estimate gets any better coefficients that screening found."""
        states = self.layout.states(starts)
        if deviances.nearer is not None:
            is_unguessed = (starts == self.estimate).all(axis=1)
            rows = is_unguessed & np.isfinite(deviances.nearer).all(axis=1)
            states.coefficients[rows] = deviances.nearer[rows]
        return states

    @property
    def stray_modes(self) -> float:
        """Give the share of resamples that may meet a second mode, before all are searched for one."""
        return start_policy.stray_modes(self.deviance)

    def with_multistart(self) -> "MixedProblem | None":
        """Give the same problem with every resample searched from several starts, or None if they are already."""
        if self.search.multistart:
            return None
        search = Search(self.deviance.without_short_cuts(), self.search.centre, multistart=True)
        return replace(self, search=search)

    # Optima at infinity.

    def _at_limits(self, batch: Array) -> Iterator[tuple[slice, AtLimits]]:
        """Yield the `stretches`, with each separated resample taken at its limit."""
        for rows, deviances in self.stretches(batch):
            yield rows, AtLimits.of(deviances, self.layout)

    @cached_property
    def open_limits(self) -> OpenLimits | None:
        """Give what finds the limits of a family's further parameters, or None if it has none or knows them."""
        if self.layout.family is None or self.deviance.limits is not None:
            return None
        return OpenLimits(self.search)

    def finite_points(self, params: Array) -> Array:
        """Replace any stand-ins in rows of parameters by values at which a user's family can be evaluated."""
        return params if self.open_limits is None else self.open_limits.stand_ins.points(params)

    def have_escaped(self, params: Array) -> Mask:
        """Tell which rows of parameters have a stand-in from which no search could come back."""
        escaped = np.zeros(len(params), dtype=bool)
        if self.deviance.separation is not None:
            escaped |= self.deviance.separation.shown(params).rows
        if self.open_limits is not None:
            escaped |= self.open_limits.stand_ins.are_limits(params)
        return escaped

    # Fingerprints.

    @property
    def irregularity(self) -> Unavailable | None:
        """Tell why the original fit can have no fingerprints, or give None if it can."""
        limits = self.deviance.limits
        if limits is not None and limits.reached(self.layout.points(self.search.centre)).any():
            return _AT_A_LIMIT
        if self.deviance.identification.original.any():
            return _FLAT
        return None

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Make fingerprints, with no guess for a resample whose optimum may not be an ordinary one."""
        irregularity = self.irregularity
        if irregularity is not None:
            return irregularity
        fingerprinter = self._best_fingerprinter(order)
        if isinstance(fingerprinter, Unavailable):
            return fingerprinter
        return replace(fingerprinter, of=partial(self._screened, fingerprinter))

    def _best_fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Choose the surrogate's optima, or else the deviance's own fingerprints, or else each resample's scores."""
        if self.surrogate is not None and order is None:
            return self.surrogate.fingerprinter()
        of_deviance = self.deviance.fingerprinter(self.search.centre, order)
        return self._by_scores() if of_deviance is None else of_deviance

    def _screened(self, fingerprinter: Fingerprinter, batch: Array) -> Fingerprints:
        """Give the fingerprints of a batch of weights, less the guesses that cannot be trusted."""
        fingerprints = fingerprinter(batch)
        is_flat = self.deviance.identification.lost(batch).any(axis=1)
        fingerprints.guess[~self.deviance.regular(batch) | is_flat] = np.nan
        self._drop_guesses_near_limits(fingerprints.guess)
        return fingerprints

    def _drop_guesses_near_limits(self, guess: Array) -> None:
        """Set to NaN those rows of parameters that may stand for a limit."""
        limits = self.deviance.limits
        if limits is None:
            return
        (centre,) = self.layout.points(self.search.centre)
        points = self.layout.points(self.layout.states(guess))
        guess[limits.in_doubt(centre, points)] = np.nan

    def _by_scores(self) -> Fingerprinter:
        """Make fingerprints of each resample's own gradient. One costs its `reading`, and a part of a search."""

        def fingerprints_of(batch: Array) -> Fingerprints:
            return joined([self._scores(batch[rows], deviances) for rows, deviances in self.stretches(batch)])

        refit = self.cost
        # A refit includes one reading. So this is a whole reading, and the rest of a refit over `_SCORES_IN_A_SEARCH`.
        nanoseconds = (refit.nanoseconds + (_SCORES_IN_A_SEARCH - 1) * self.reading) / _SCORES_IN_A_SEARCH
        return Fingerprinter(fingerprints_of, Cost(nanoseconds, compiled=refit.compiled))

    def _scores(self, batch: Array, deviances: BatchDeviance) -> Fingerprints:
        """Give the scores of one stretch as fingerprints, less the guesses that cannot be trusted."""
        fingerprints = scores(self.search, deviances)
        fingerprints.guess[deviances.are_troubled] = np.nan
        is_flat = self.unidentified(batch, deviances).any(axis=1)
        fingerprints.guess[is_flat] = np.nan
        self._drop_guesses_near_limits(fingerprints.guess)
        return fingerprints

    def prepared(self, pilot: PilotSample) -> "MixedProblem":
        """Give the same problem with a surrogate, if the deviance is a sum over clusters and one is worth learning."""
        deviance = self.deviance
        if self.surrogate is not None or deviance.identification.original.any():
            return self
        cluster_sums = deviance.cluster_sums()
        if cluster_sums is None:
            return self
        calls_of_a_step = deviance.n_evaluations / STEPS_OF_A_REFIT
        basis = self.search.curvature.basis
        n_clusters = deviance.data.n_clusters
        sums = cluster_sums.about(self.layout, self.search.centre, basis, n_clusters, deviance.cost, calls_of_a_step)
        usual_fingerprinter = partial(self.fingerprinter, order=None)
        return replace(self, surrogate=learn(sums, pilot, usual_fingerprinter))

    # The bare objective, for the paper's methods.

    def surface(self) -> Surface:
        """Give the deviance by its values alone, as a function of lme4's theta and any searched coefficients."""
        return theta_surface(self.layout, self.search.centre, self.deviance.cost, self._bind)

    def _bind(self, batch: Array) -> Evaluate:
        """Make the function that evaluates a batch's deviances at points, and tells what is profiled out there.

        The paper's methods need an optimum that is finite and unique. Any other resample has no objective.
        """
        by_stretch = []
        for rows, deviances in self.stretches(batch):
            is_flat = self.unidentified(batch[rows], deviances).any(axis=1)
            deviances.faults[is_flat] = Failed(NOT_IDENTIFIED)
            by_stretch.append(deviances)
        return partial(_evaluate_as_table, by_stretch)

    # The likelihood.

    def logliks(self, batch: Array, params: Array) -> Array:
        """Give each resample's log-likelihood at its row of parameters, with what is profiled out at its best."""
        by_stretch = [limiting.deviances for _, limiting in self._at_limits(batch)]
        values = _evaluate(by_stretch, np.arange(len(batch)), self._points(batch, params))
        return -(values.deviance + self.constant) / 2

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """Give each resample's covariance of the parameters, and the evaluations that it took.

        Only that of the fixed effects is given, as by lme4, and the rest is NaN. A variance's standard error would
        mislead.
        """
        points = self._points(batch, params)
        fixed = self.layout.in_params[FIXED]
        covariances = np.full((len(batch), self.layout.n_params, self.layout.n_params), np.nan)
        evaluations = np.empty(len(batch), dtype=np.intp)
        for rows, limiting in self._at_limits(batch):
            of_fixed = fixed_covariances(self.search.curvature, limiting.deviances, points[rows])
            limiting.widen(of_fixed.matrices)
            covariances[rows, fixed, fixed] = of_fixed.matrices
            evaluations[rows] = of_fixed.evaluations
        return covariances, evaluations

    def _points(self, batch: Array, params: Array) -> Array:
        """Take each resample's optimum from parameters to a point.

        Where anything but fixed effects is NaN, one of the equally good optima is found again.
        """
        layout = self.layout
        states = layout.states(self.finite_points(params))
        is_missing = np.isnan(params)
        has_failed = is_missing.all(axis=1)
        lacks_others = np.delete(is_missing, layout.in_params[FIXED], axis=1).any(axis=1)
        incomplete = np.flatnonzero(lacks_others & ~has_failed)
        if len(incomplete):
            for stretch, limiting in self._at_limits(batch[incomplete]):
                rows = incomplete[stretch]
                best = self.search.optima(limiting.deviances, self.search.centre.repeated(len(rows)))
                states.table[rows] = best.optima.points
        states.coefficients[:] = np.nan_to_num(states.coefficients)
        return layout.points(states)


def _evaluate(by_stretch: list[BatchDeviance], rows: Indices, points: Array) -> Values:
    """Evaluate some resamples of a batch at a point each. The deviance is NaN for one that has a fault.

    There is one `BatchDeviance` for the whole batch, or one for each resample.
    """
    if len(by_stretch) == 1:
        (deviances,) = by_stretch
        return _evaluate_stretch(deviances, rows, points)
    only_row = np.zeros(1, np.intp)
    by_row = []
    for row, point in zip(rows, points, strict=True):
        by_row.append(_evaluate_stretch(by_stretch[row], only_row, point[None]))
    coefficients = np.vstack([values.profiled.coefficients for values in by_row])
    sigma = np.concatenate([values.profiled.sigma for values in by_row])
    return Values(np.concatenate([values.deviance for values in by_row]), Profiled(coefficients, sigma))


def _evaluate_stretch(deviances: BatchDeviance, rows: Indices, points: Array) -> Values:
    """Evaluate some resamples of one stretch at a point each, with a deviance of NaN for one that has a fault."""
    values = deviances.evaluate(rows, points)
    is_sound = deviances.faults[rows] == OK
    return Values(np.where(is_sound, values.deviance, np.nan), values.profiled)


def _evaluate_as_table(by_stretch: list[BatchDeviance], rows: Indices, points: Array) -> Array:
    """Give what `_evaluate` does in the form of the engine's `Evaluate`: the deviance, and then what is profiled."""
    values = _evaluate(by_stretch, rows, points)
    return np.column_stack([values.deviance, values.profiled.as_table()])
