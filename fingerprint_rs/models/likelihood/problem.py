"""A user's likelihood as the engine sees it: something that can refit, and cheaply summarise, a batch of resamples.

A *batch* has a row for each resample, which as a rule holds its weights over the units. A *fingerprint* is a cheap
summary of a resample, with a guess at its optimum. A *surrogate* interpolates each resample's negative log-likelihood,
its *objective*, from calls that they all share. A *stand-in* is the finite number that is held for an infinite optimum,
which is called a *limit*. A *mode* is a local optimum, and an *edge* is an end of the support. The *pilot sample* is
the first resamples of a run. The *sandwich* is the robust covariance, made from the units' gradients or *scores*.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core import Array, Function, Indices, dense, quietly, tolerances as tol
from ...engine.convergence import best_optima
from ...engine.outcomes import Unavailable
from ...engine.pilot import PilotSample
from ...engine.protocol import Cost, Evaluate, Fingerprinter, Fits, Surface
from ...engine.surrogate.design import learn
from ...engine.surrogate.minima import Surrogate
from ...optimise.objective import box_margins
from .black_box import black_box_fingerprinter
from .fingerprints import UnitTable
from .function import Binder
from .original import OriginalFit
from .sandwich import Sandwich
from .search import Searches
from .sums import unit_sums

_STEPS = 3  # A refit without a surrogate is declared to take this many steps.
_ADVISED_STEPS = 1.5  # A refit that a surrogate advises is declared to take this many steps.


@dataclass(frozen=True)
class LikelihoodProblem:
    """The `engine.protocol.Problem` of a likelihood that is only known by calling it."""

    original: OriginalFit
    table: UnitTable | None
    """The units' derivatives, if the likelihood is a smooth sum over them."""
    sandwich: Sandwich
    multistart: bool = False
    """Whether every resample is searched from all the other starts."""
    audited: bool = False
    """Whether so many resamples were seen to be sums of their units' terms that the rest need no call to show it."""
    surrogate: Surrogate | None = None
    """The surrogate, if one has been learned and pays."""

    @property
    def estimate(self) -> Array:
        """The original data's optimum."""
        return self.original.coords.centre

    @property
    def cost(self) -> Cost:
        """The cost of one refit. Each step takes a call for the value, and one for each parameter's difference."""
        n_steps = _STEPS if self.surrogate is None else _ADVISED_STEPS
        n_calls = n_steps * (len(self.estimate) + 1)
        overhead = 0.0 if self.surrogate is None else self.surrogate.cost.overhead
        return Cost(n_calls * self.original.call_nanoseconds, compiled=False, overhead=overhead)

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Optimise each resample from its row of `starts`, and again from other starts wherever that is in doubt."""
        original = self.original
        searches = Searches(original, self.table, batch)
        are_stand_ins = original.stand_ins.are_limits(starts)
        starts = np.where(are_stand_ins[:, None], self.estimate, starts)
        with quietly():
            advice = None if self.surrogate is None else self.surrogate.advice(batch, starts)
            optima = searches.first(starts, advice, multistart=self.multistart)
            first_values = optima.values.copy()
            restarts = replace(original.restarts, multistart=self.multistart)
            optima, second_mode = best_optima(optima, searches.again, restarts)
            are_limits = searches.keep_limits(optima)
        second_mode &= ~are_limits
        if original.other_modes:  # Those modes are searched already, so only a better one is news.
            second_mode &= optima.values < first_values - original.optimum.least_lead
        second_mode |= searches.met_surprises
        return optima.fits(_as_params, second_mode, searches.warnings)

    def with_multistart(self) -> "LikelihoodProblem | None":
        """Give the same problem with every resample searched from all the starts, or None if that would add nothing."""
        if self.multistart or self.original.one_mode:
            return None
        return replace(self, multistart=True)

    def newton_step(self) -> Fingerprinter | None:
        """Give the fingerprinter whose guess is one Newton step from the fit, or None if there is none."""
        fingerprinter = self.fingerprinter(order=1)
        return None if isinstance(fingerprinter, Unavailable) else fingerprinter

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Offer fingerprints from derivatives up to `order`, or the best at hand if that is None."""
        optimum = self.original.optimum
        if self.original.other_modes:
            return Unavailable("the likelihood has a second mode that some resamples may prefer")
        if optimum.is_at_edge:
            return Unavailable("the maximum is on the edge of the support, where derivatives say little")
        if not optimum.is_smooth:
            return Unavailable("the likelihood has a kink or is noisy, so its derivatives say little")
        if self.table is None:
            # Each derivative costs a call on every resample, so by default only the first ones are taken.
            return black_box_fingerprinter(self.original, order=1 if order is None else order)
        if self.surrogate is not None and order is None:
            fingerprinter = self.surrogate.fingerprinter()
        else:
            fingerprinter = self.table.fingerprinter(order)
        return fingerprinter if self.audited else self.table.confirming(fingerprinter)

    def prepared(self, pilot: PilotSample) -> "LikelihoodProblem":
        """For a sum over units, learn a surrogate if one pays, and audit the sum on the pilot sample."""
        if self.table is None or self.audited or self.surrogate is not None:
            return self
        surrogate = learn(unit_sums(self.original), pilot, self.table.fingerprinter)
        return replace(self, audited=self.table.passes_audit(pilot), surrogate=surrogate)

    def surface(self) -> Surface:
        """Offer the bare objective, for the paper's own methods."""
        coords = self.original.coords
        return Surface(
            optimum=self.estimate,
            naive=self.original.start,
            steps=tol.COARSE_STEP * coords.conditional_spread,
            bounds=coords.bounds,
            cost=Cost(self.original.call_nanoseconds, compiled=False),
            bind=self._bind,
        )

    def _bind(self, batch: Array) -> Evaluate:
        """Make the function that evaluates some of a batch's objectives, not scaled, and gives them as one column."""
        objectives = [self.original.likelihood.objective(resample) for resample in batch]

        def evaluate(rows: Indices, points: Array) -> Array:
            """Evaluate each of these rows at its own point."""
            with quietly():
                values = [objectives[row](point) for row, point in zip(rows, points, strict=True)]
            return np.array(values)[:, None]

        return evaluate

    def on_data(self, decode: Function, bind: Binder | None = None) -> "LikelihoodProblem":
        """Make the problem for batches whose rows stand for any data sets, which `decode` makes of them.

        Those are bound to the likelihood by `bind`, if that is given, and otherwise as the original data is.
        """
        likelihood = replace(self.original.likelihood, decode=decode, additive=False, weighted=None)
        if bind is not None:
            likelihood = replace(likelihood, bind=bind)
        return LikelihoodProblem(replace(self.original, likelihood=likelihood), table=None, sandwich=self.sandwich)

    def logliks(self, batch: Array, params: Array) -> Array:
        """Give each resample's log-likelihood at its optimum, which is its row of `params`."""
        evaluate = self._bind(batch)
        all_rows = np.arange(len(batch))
        objectives = evaluate(all_rows, self._callable_points(params))
        return -objectives.ravel()

    def finite_points(self, params: Array) -> Array:
        """Replace each stand-in in some rows of parameters by a point at which the likelihood has its limit."""
        return self.original.stand_ins.points(params)

    def _callable_points(self, params: Array) -> Array:
        """Turn rows of optima into points at which the likelihood has its optimal value.

        A parameter that a resample does not determine is NaN, and takes the original estimate.
        """
        return np.where(np.isnan(params), self.estimate, self.finite_points(params))

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """Give each resample's covariance at its optimum, and the calls that each took.

        It is from the observed information, or is the sandwich if the original fit's is. It is NaN where there is none:
        at a kink or an edge, and for the sandwich of a function that gives only its total.
        """
        original = self.original
        coords = original.coords
        k = params.shape[1]
        covariances = np.full((len(batch), k, k), np.nan)
        evaluations = np.zeros(len(batch), dtype=np.intp)
        needs_sandwich = self.sandwich.is_needed
        # `on_data` takes its own likelihood to be no sum, so it is the fitted one that tells whether units have scores.
        has_unit_scores = self.sandwich.original.likelihood.additive
        if not original.optimum.is_smooth or (needs_sandwich and not has_unit_scores):
            return covariances, evaluations

        with quietly():
            for row, theta in enumerate(self._callable_points(params)):
                objective = original.objective(batch[row])
                x = coords.x(theta)
                hessian = coords.hessian(objective, x, original.optimum.differences.curvature_step)
                evaluations[row] = objective.evaluations
                if not np.isfinite(hessian).all():
                    continue
                inverse = dense(np.linalg.pinv(hessian, tol.RANK, hermitian=True))
                if not needs_sandwich:
                    covariances[row] = coords.basis @ inverse @ coords.basis.T / original.scale
                    continue
                resample_terms = original.likelihood.resample_terms(batch[row])
                scores = self.sandwich.scores(resample_terms.terms_at, x)
                evaluations[row] += 2 * k  # The scores are a central difference in each of the k parameters.
                if scores is not None:
                    covariances[row] = self.sandwich.from_scores(inverse, scores, resample_terms.weights)
        return covariances, evaluations

    def margins(self, params: Array) -> Array:
        """Give the distance from each row of parameters to each finite bound."""
        return box_margins(params, self.original.coords.bounds)


def _as_params(points: Array) -> Array:
    """Give the searches' points unchanged, since they are the user's parameters already."""
    return points
