"""A mixed model's problems whose batches are not weights: new responses, and other data sets.

`problem` has what they share with the problem of weights. A *batch* has a row for each resample, and a *stretch* is
some of its rows that share a deviance. A *state* is a row of all the parameters, on the scale at which the compiled
kernels work. A search's *centre* is the state where it measures the curvature. A *fingerprint* is a cheap summary of a
resample, with a *guess* at its optimum. The *scores* are a resample's gradient at the centre, and its *reading* is the
time to make it ready for evaluation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...core import Array, Mask
from ...engine.outcomes import AS_DEAR_AS_A_REFIT, OK, Unavailable
from ...engine.pilot import PilotSample
from ...engine.protocol import Cost, Fingerprinter, Fingerprints
from .deviance import BatchDeviance
from .problem import MixedProblem
from .scaled import Scaled
from .search import Purpose
from .states import as_features, deviances_in

_DRAWING_A_ROW = 30.0
"""The nanoseconds that it takes to draw one row of a response."""
_BUILDING = 1e6
"""The nanoseconds that it takes to build a data set, whatever its size."""
_BUILDING_A_ROW = 200.0
"""The further nanoseconds that building a data set takes for each of its rows."""


@dataclass(frozen=True)
class _Unweighted(MixedProblem):
    """A problem whose resamples are no sums of the original clusters' terms, so that nothing can be `prepared`."""

    def prepared(self, pilot: PilotSample) -> MixedProblem:
        return self

    def unidentified(self, batch: Array, deviances: BatchDeviance) -> Mask:
        """Mark what a resample does not identify. Only one with rows of its own can differ from the original data."""
        if deviances.data is None:
            return np.zeros((len(batch), self.layout.n_params), dtype=bool)
        return self.deviance.identification.lost_in(deviances.data)[None]

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Make fingerprints of each resample's own gradient, unless the search is too quick for them to pay."""
        deviance = self.deviance
        if deviance.has_newton or self.reading > deviance.n_evaluations * deviance.cost.nanoseconds:
            return AS_DEAR_AS_A_REFIT
        irregularity = self.irregularity
        return self._by_scores() if irregularity is None else irregularity


@dataclass(frozen=True)
class ResponseProblem(_Unweighted):
    """The problem whose batches hold responses y, which (y - origin) * gain takes to the kernels' scale."""

    origin: Array
    """The response that is 0 on the kernels' scale, for each row or for all."""
    gain: Array
    """The change on the kernels' scale for a change of 1 in the response, for each row or for all."""

    @property
    def reading(self) -> float:
        """Give the nanoseconds to draw a response, and to take its products with the design's columns."""
        data = self.deviance.data
        n_columns = data.x.shape[1] + self.layout.covariance.n_effects + 1
        # A product is taken to cost a nanosecond. With one factor, each row has one for every pair of columns.
        products = n_columns if len(data.factors) > 1 else n_columns**2
        return len(data.y) * (_DRAWING_A_ROW + products)

    def deviances_of(self, batch: Array) -> BatchDeviance:
        """Make the deviance of a batch of responses."""
        return self.deviance.unchanged(responses=self._scaled(batch))

    def stretches(self, batch: Array) -> Iterator[tuple[slice, BatchDeviance]]:
        yield slice(None), self.deviances_of(batch)

    def _scaled(self, batch: Array) -> Array:
        """Take responses to the kernels' scale, with only one new array."""
        scaled = batch - self.origin
        scaled *= self.gain
        return scaled

    def amid(self, responses: Array) -> "ResponseProblem":
        """Give the same problem, but with its centre amid these responses' optima, and not at the data's own."""
        starts = np.tile(self.estimate, (len(responses), 1))
        params = self.refit(responses, starts).params
        states = self.layout.states(params)
        is_fitted = np.isfinite(states.table).all(axis=1) & ~self.have_escaped(params)
        if not is_fitted.any():
            return self
        fitted = states.take(is_fitted)
        centre = self.layout.as_states(fitted.table.mean(axis=0, keepdims=True))
        centre.coefficients[:] = np.median(fitted.coefficients, axis=0)  # A stand-in for infinity would ruin a mean.
        search = replace(self.search, centre=centre, typical=self._scaled(responses[is_fitted]))
        return replace(self, search=search)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Choose fingerprints that share the fit's factorisation, or else short searches, or else the scores.

        Short searches need an analytic gradient, and a curvature that `amid` has averaged over some responses.
        """
        if not self.deviance.identification.original.any():
            shared = self.deviance.response_fingerprinter(self.search.centre)
            if shared is not None:
                cost = Cost(self.reading + shared.cost.nanoseconds, compiled=True)
                return self._of_states(lambda batch: shared(self._scaled(batch)), cost)
        by_scores = super().fingerprinter(order)
        if isinstance(by_scores, Unavailable):
            return by_scores
        if self.search.averages_curvature and not self.deviance.needs_differences:
            return self._of_states(self._short_searches, by_scores.cost)
        return by_scores

    def _of_states(self, fingerprints_of: Callable[[Array], Fingerprints], cost: Cost) -> Fingerprinter:
        """Make a fingerprinter whose features are its guesses' states, and which so tells their log-likelihoods."""
        return Fingerprinter(fingerprints_of, cost, project=self.layout.projected, logliks=self._guessed_logliks)

    def _guessed_logliks(self, fingerprints: Fingerprints) -> Array:
        return -(deviances_in(fingerprints.features) + self.constant) / 2

    def _short_searches(self, batch: Array) -> Fingerprints:
        """Take about three steps for each response. They cost what the scores do, and tell the maximum far better."""
        n = len(batch)
        deviances = self.deviances_of(batch)
        optima = self.search.descend(deviances, np.arange(n), self.search.centre.repeated(n), Purpose.GUESS)
        states = self.layout.as_states(optima.points)
        guess = self.layout.params(states)
        guess[(optima.faults != OK) | deviances.are_troubled] = np.nan
        self._drop_guesses_near_limits(guess)
        features = as_features(states, deviances=2 * optima.values)
        return Fingerprints(features, guess, correction=np.zeros(n), evaluations=optima.evaluations)


@dataclass(frozen=True)
class RebuiltProblem(_Unweighted):
    """The problem in which each row of a batch stands for a data set of its own."""

    build: Callable[[Array], Scaled]
    """The function that makes the data set for which one row of a batch stands."""
    thread_safe: bool = False
    """Whether `build` calls no code of the user's, and so may run in several threads."""

    @property
    def reading(self) -> float:
        return _BUILDING + _BUILDING_A_ROW * len(self.deviance.data.y)

    @property
    def cost(self) -> Cost:
        """Give the cost of one refit, which counts as compiled only if the search takes longer than the building."""
        whole = super().cost
        is_mostly_search = whole.nanoseconds > 2 * self.reading
        is_mostly_in_kernels = whole.compiled and self.thread_safe and is_mostly_search
        return Cost(whole.nanoseconds, compiled=is_mostly_in_kernels)

    def stretches(self, batch: Array) -> Iterator[tuple[slice, BatchDeviance]]:
        """Build each resample's data set in turn, and yield its deviance."""
        for row, resample in enumerate(batch):
            data = self.build(resample)
            deviances = self.deviance.on(data).unchanged()
            yield slice(row, row + 1), replace(deviances, data=data)
