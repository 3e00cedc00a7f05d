"""Problems made of another, or of a plain function, so that a new tool or scheme needs no refit loop of its own.

A *problem* is one model's optimisation, and a *batch* is an array with a row for each resample. `protocol.Problem` says
what each method of a problem must do. A *fingerprint* is a cheap summary of a resample. It comes with a *guess* at the
resample's optimum, and with a *correction*, which is the size of that guess's last term and so hints at its error.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array, Function, Indices, Mask, Transform, joined, quietly
from .outcomes import Failed, Unavailable, all_ok, are_failed
from .pilot import PilotSample, prepared
from .protocol import (
    Cost,
    Fingerprinter,
    Fingerprints,
    Fits,
    Likelihood,
    Problem,
    Surface,
    is_built_in,
    stray_modes,
    with_multistart,
)
from .workers import block_size

Extra = Callable[[Array, Array], tuple[Array, ArrayLike]]
"""A function that takes a batch and its parameters. It returns further columns, and the evaluations that they took."""


class GuessedColumns(NamedTuple):
    """A cheap guess at the further columns of a batch."""

    columns: Array
    corrections: Array
    """The rough size of the error in each resample's guess."""
    evaluations: ArrayLike
    """The evaluations of the objective that each resample took."""


_PRESUMED_COST = Cost(1e7, compiled=False)  # One call of a user's function is presumed to cost this much.


@dataclass(frozen=True)
class Wrapper:
    """The base of a problem that is made of an `inner` one, and by default has its parameters, cost and bounds.

    A subclass must add `refit` and `fingerprinter`.
    """

    inner: Problem

    @property
    def estimate(self) -> Array:
        return self.inner.estimate

    @property
    def cost(self) -> Cost:
        return self.inner.cost

    @property
    def stray_modes(self) -> float:
        return stray_modes(self.inner)

    @property
    def is_built_in(self) -> bool:
        return is_built_in(self.inner)

    def margins(self, params: Array) -> Array:
        return self.inner.margins(params)

    def surface(self) -> Surface | Unavailable:
        return Unavailable("this way of resampling offers no bare objective")

    def with_multistart(self) -> Problem | None:
        """Wrap the inner problem's wider search in the same way, or return None if it has none."""
        multistart = with_multistart(self.inner)
        return None if multistart is None else self._around(multistart)

    def prepared(self, pilot: PilotSample) -> Problem:
        """Prepare the inner problem by a pilot sample, and wrap it in the same way."""
        return self._around(prepared(self.inner, pilot))

    def _around(self, inner: Problem) -> Problem:
        """Copy this wrapper, with another problem inside."""
        return cast(Problem, replace(self, inner=inner))


@dataclass(frozen=True)
class Decoded(Wrapper):
    """A problem whose batches hold short codes, such as the numbers of resamples, that stand for the inner one's rows.

    Those rows may be far wider than the codes, so a batch is decoded a block at a time.
    """

    decode: Transform
    """The function that takes a batch of codes to a batch of the inner problem."""
    width: int
    """The length of a row of the inner problem's batches."""

    def _blocks(self, batch: Array) -> Iterator[slice]:
        """Split a batch's rows into blocks that are small enough to decode."""
        size = block_size(self.width)
        for first in range(0, len(batch), size):
            yield slice(first, first + size)

    def prepared(self, pilot: PilotSample) -> Problem:
        return super().prepared(pilot.decoded(self.decode, self.width))

    def refit(self, batch: Array, starts: Array) -> Fits:
        return joined([self.inner.refit(self.decode(batch[rows]), starts[rows]) for rows in self._blocks(batch)])

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Offer the inner problem's fingerprints. Their table of units and their refinement do not apply to codes."""
        inner = self.inner.fingerprinter(order)
        if isinstance(inner, Unavailable):
            return inner

        def fingerprint(batch: Array) -> Fingerprints:
            return joined([inner(self.decode(batch[rows])) for rows in self._blocks(batch)])

        return replace(inner, of=fingerprint, units=None, refine=None)

    def surface(self) -> Surface | Unavailable:
        """Offer the inner problem's bare objective. For that, a batch is decoded all at once."""
        inner = self.inner.surface()
        if isinstance(inner, Unavailable):
            return inner
        return replace(inner, bind=lambda batch: inner.bind(self.decode(batch)))

    def logliks(self, batch: Array, params: Array) -> Array:
        """Return each resample's log-likelihood. The inner problem must be a `Likelihood`."""
        inner = cast(Likelihood, self.inner)
        return np.concatenate([inner.logliks(self.decode(batch[rows]), params[rows]) for rows in self._blocks(batch)])

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """Return each resample's covariance matrix and evaluations. The inner problem must be a `Likelihood`."""
        inner = cast(Likelihood, self.inner)
        covariances = []
        evaluations = []
        for rows in self._blocks(batch):
            block_covariances, block_evaluations = inner.covariances(self.decode(batch[rows]), params[rows])
            covariances.append(block_covariances)
            evaluations.append(block_evaluations)
        return np.concatenate(covariances), np.concatenate(evaluations)


@dataclass(frozen=True)
class Extended(Wrapper):
    """A problem with the inner one's parameters, and then further columns that depend on them and on the resample.

    The columns are predicted and verified as parameters are. Their guess is their value at the guessed parameters.
    """

    extra: Extra
    """The function that computes the further columns."""
    at_estimate: Array
    """The further columns for the original data."""
    extra_cost: Cost
    approximate: Callable[[Array, Array], GuessedColumns] | None = None
    """A cheaper function that makes the guesses in place of `extra`, if there is one. It takes the same arguments."""

    @property
    def estimate(self) -> Array:
        return np.concatenate([self.inner.estimate, self.at_estimate])

    @property
    def cost(self) -> Cost:
        return self.inner.cost + self.extra_cost

    @property
    def _inner_columns(self) -> slice:
        """The columns of a row of parameters that hold the inner problem's."""
        return slice(len(self.inner.estimate))

    @property
    def _further_columns(self) -> slice:
        """The columns of a row of parameters that `extra` computes."""
        return slice(len(self.inner.estimate), None)

    def margins(self, params: Array) -> Array:
        return self.inner.margins(params[:, self._inner_columns])

    def surface(self) -> Unavailable:
        return Unavailable("it needs more of each resample than its optimum")

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Refit the inner problem, and add the further columns. A resample for which `extra` raises has failed."""
        fits = self.inner.refit(batch, starts[:, self._inner_columns])
        columns = np.full((len(batch), len(self.at_estimate)), np.nan)
        evaluations = np.zeros(len(batch), np.intp)

        def compute_rows(rows: Indices) -> None:
            columns[rows], evaluations[rows] = self.extra(batch[rows], fits.params[rows])

        failures = _try_rows(compute_rows, wanted=~are_failed(fits.status))
        params = np.hstack([fits.params, columns])
        status = fits.status.copy()
        for row, failure in failures.items():
            params[row] = np.nan
            status[row] = failure
        return replace(fits, params=params, status=status, evaluations=fits.evaluations + evaluations)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        inner = self.inner.fingerprinter(order)
        return inner if isinstance(inner, Unavailable) else self.extending(inner)

    def extending(self, inner: Fingerprinter) -> Fingerprinter:
        """Make a fingerprinter that adds the further columns to the guesses of one of the inner problem's."""

        def fingerprint(batch: Array) -> Fingerprints:
            return self._fingerprints(inner, batch)

        return Fingerprinter(fingerprint, inner.cost + self.extra_cost, project=self.projection(inner))

    def projection(self, inner: Fingerprinter) -> Transform | None:
        """Extend an inner fingerprinter's `project`, if it has one, so that it leaves the further columns alone."""
        if inner.project is None:
            return None

        def project(guess: Array) -> Array:
            inner_optima = inner.optima(guess[:, self._inner_columns])
            return np.hstack([inner_optima, guess[:, self._further_columns]])

        return project

    def _fingerprints(self, inner: Fingerprinter, batch: Array) -> Fingerprints:
        """Fingerprint a batch, and guess the further columns wherever the inner guess is usable. The rest are NaN."""
        fingerprints = inner(batch)
        usable = inner.usable(self.inner, fingerprints.guess)
        optima = inner.optima(fingerprints.guess)
        columns = np.full((len(batch), len(self.at_estimate)), np.nan)
        evaluations = np.zeros(len(batch), np.intp)
        if self.approximate is None:
            corrections = fingerprints.correction
        else:
            corrections = np.full(len(batch), np.nan)

        def guess_rows(rows: Indices) -> None:
            """Fill in these rows of the arrays above."""
            if self.approximate is None:
                columns[rows], evaluations[rows] = self.extra(batch[rows], optima[rows])
            else:
                guessed = self.approximate(batch[rows], optima[rows])
                columns[rows] = guessed.columns
                corrections[rows] = guessed.corrections
                evaluations[rows] = guessed.evaluations

        _try_rows(guess_rows, usable)
        guess = np.hstack([fingerprints.guess, columns])
        return Fingerprints(fingerprints.features, guess, corrections, fingerprints.evaluations + evaluations)


def _try_rows(work: Callable[[Indices], None], wanted: Mask) -> dict[int, Failed]:
    """Call `work` with the numbers of the wanted rows of a batch, and return what it raised for each row that failed.

    It may call a function of the user's, and so raise anything. The rows are then tried one by one, from the last.
    """
    rows = np.flatnonzero(wanted)
    if len(rows) > 1:
        with suppress(Exception):  # The rows that are to blame are found below.
            work(rows)
            return {}
    failures = {}
    for row in reversed(rows.tolist()):
        try:
            work(np.array([row]))
        except Exception as error:
            failures[row] = Failed.by(error)
    return failures


@dataclass(frozen=True)
class FunctionProblem:
    """A problem whose parameters are whatever a function makes of one row of a batch, as for a statistic.

    It has no objective and no bounds.
    """

    function: Function
    estimate: Array
    cost: Cost = _PRESUMED_COST

    @quietly()
    def refit(self, batch: Array, starts: Array) -> Fits:
        """Call the function on each resample. One for which it raises has failed."""
        n_resamples = len(batch)
        params = np.full(starts.shape, np.nan)
        status = all_ok(n_resamples)
        for row, resample in enumerate(batch):
            try:
                params[row] = self.function(resample)
            except Exception as error:  # The function is the user's, so anything may come out of it.
                status[row] = Failed.by(error)
        evaluations = np.ones(n_resamples, dtype=np.intp)
        return Fits(params, status, evaluations, second_mode=np.zeros(n_resamples, dtype=bool))

    def fingerprinter(self, order: int | None) -> Unavailable:
        return Unavailable("there is no objective to take derivatives of")

    def surface(self) -> Unavailable:
        return Unavailable("there is nothing to optimise")

    def margins(self, params: Array) -> Array:
        return np.empty((len(params), 0))
