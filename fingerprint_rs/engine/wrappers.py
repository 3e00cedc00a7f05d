"""Problems made of another, or of a plain function, so that a new tool or scheme needs no refit loop of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import Array, Function, Indices, Transform, joined, quietly
from .outcomes import Failed, Unavailable, all_ok, are_failed
from .pilot import PilotSample, prepared
from .protocol import (
    Cost,
    Fingerprinter,
    Fingerprints,
    Fits,
    Problem,
    Surface,
    is_built_in,
    stray_modes,
    with_multistart,
)
from .workers import block_size

Extra = Callable[[Array, Array], tuple[Array, Any]]
"""From a batch and its parameters to further columns, and the evaluations that they took."""


@dataclass(frozen=True)
class Wrapper:
    """It has the parameters of `inner`."""

    inner: Problem

    @property
    def estimate(self) -> Array:
        return self.inner.estimate

    @property
    def cost(self) -> Cost:
        return self.inner.cost

    def margins(self, params: Array) -> Array:
        return self.inner.margins(params)

    def surface(self) -> Surface | Unavailable:
        return Unavailable("this way of resampling offers no bare objective")

    @property
    def stray_modes(self) -> float:
        return stray_modes(self.inner)

    @property
    def is_built_in(self) -> bool:
        return is_built_in(self.inner)

    def with_multistart(self) -> Any:
        return (inner := with_multistart(self.inner)) and replace(self, inner=inner)

    def prepared(self, pilot: PilotSample) -> Any:
        return replace(self, inner=prepared(self.inner, pilot))


@dataclass(frozen=True)
class Decoded(Wrapper):
    """Batches hold short codes, which `decode` turns into batches of `inner` that are `width` wide."""

    inner: Any
    decode: Transform
    width: int

    def _pieces(self, batch: Array, *per_resample: Array) -> Iterator[tuple[Array, ...]]:
        size = block_size(self.width)
        for first in range(0, len(batch), size):
            yield self.decode(batch[first : first + size]), *(each[first : first + size] for each in per_resample)

    def prepared(self, pilot: PilotSample) -> Any:
        return super().prepared(pilot.decoded(self.decode, self.width))

    def refit(self, batch: Array, starts: Array) -> Fits:
        return joined([self.inner.refit(*piece) for piece in self._pieces(batch, starts)])

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        found = self.inner.fingerprinter(order)
        if isinstance(found, Unavailable):
            return found

        def of(batch: Array) -> Fingerprints:
            return joined([found(*piece) for piece in self._pieces(batch)])

        return replace(found, of=of, units=None, refine=None)

    def surface(self) -> Surface | Unavailable:
        found = self.inner.surface()
        return (
            found
            if isinstance(found, Unavailable)
            else replace(found, bind=lambda batch: found.bind(self.decode(batch)))
        )

    def logliks(self, batch: Array, params: Array) -> Array:
        return np.concatenate([self.inner.logliks(*piece) for piece in self._pieces(batch, params)])

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        found, spent = zip(*(self.inner.covariances(*piece) for piece in self._pieces(batch, params)), strict=True)
        return np.concatenate(found), np.concatenate(spent)


@dataclass(frozen=True)
class Extended(Wrapper):
    """The parameters of `inner`, and then more columns that depend on them and on the resample.

    The columns are predicted and verified as parameters are. Their guess is `approximate`, or else `extra`, at the
    guess. `approximate` gives one column more, which is the guess's correction.
    """

    extra: Extra
    at_estimate: Array
    """The further columns for the original data."""
    extra_cost: Cost
    approximate: Extra | None = None

    @property
    def estimate(self) -> Array:
        return np.concatenate([self.inner.estimate, self.at_estimate])

    @property
    def cost(self) -> Cost:
        return self.inner.cost + self.extra_cost

    def refit(self, batch: Array, starts: Array) -> Fits:
        fits = self.inner.refit(batch, starts[:, : len(self.inner.estimate)])
        fitted = ~are_failed(fits.status)
        params, evaluations, faults = self._append(self.extra, batch, fits.params, fitted)
        status = fits.status.copy()
        for row, fault in faults.items():
            params[row], status[row] = np.nan, fault
        return replace(fits, params=params, status=status, evaluations=fits.evaluations + evaluations)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        found = self.inner.fingerprinter(order)
        return found if isinstance(found, Unavailable) else self.extending(found)

    def extending(self, found: Fingerprinter) -> Fingerprinter:
        def fingerprint(batch: Array) -> Fingerprints:
            fingerprints = found(batch)
            usable, optima = found.usable(self.inner, fingerprints.guess), found.optima(fingerprints.guess)
            guess, evaluations, _ = self._append(self.approximate or self.extra, batch, optima, usable)
            guess[:, : optima.shape[1]] = fingerprints.guess
            guess, correction = (guess[:, :-1], guess[:, -1]) if self.approximate else (guess, fingerprints.correction)
            return Fingerprints(fingerprints.features, guess, correction, fingerprints.evaluations + evaluations)

        return Fingerprinter(fingerprint, found.cost + self.extra_cost, project=self.projection(found))

    def projection(self, inner: Fingerprinter) -> Transform | None:
        k = len(self.inner.estimate)
        return inner.project and (lambda guess: np.hstack([inner.optima(guess[:, :k]), guess[:, k:]]))

    def _append(self, extra: Extra, batch: Array, params: Array, rows: Any) -> tuple[Array, Indices, dict[int, Failed]]:
        """Also gives what `extra` raised for any row: it may call a function of the user's."""
        width = len(self.at_estimate) + (extra is self.approximate)
        columns, evaluations = np.full((len(batch), width), np.nan), np.zeros(len(batch), np.intp)
        faults, pieces = {}, [np.flatnonzero(rows)] if rows.any() else []
        while pieces:
            piece = pieces.pop()
            try:
                columns[piece], evaluations[piece] = extra(batch[piece], params[piece])
            except Exception as error:
                if len(piece) == 1:
                    faults[int(piece[0])] = Failed.by(error)
                else:
                    pieces += list(piece[:, None])
        return np.hstack([params, columns]), evaluations, faults

    def margins(self, params: Array) -> Array:
        return self.inner.margins(params[:, : len(self.inner.estimate)])

    def surface(self) -> Unavailable:
        return Unavailable("it needs more of each resample than its optimum")


@dataclass(frozen=True)
class FunctionProblem:
    """Its parameters are whatever `function` makes of one row of a batch, as for a statistic. It has no objective."""

    function: Function
    estimate: Array

    cost: Cost = Cost(1e7, compiled=False)  # noqa: RUF009

    @quietly()
    def refit(self, batch: Array, starts: Array) -> Fits:
        params, status = np.full(starts.shape, np.nan), all_ok(len(batch))
        for row, resample in enumerate(batch):
            try:
                params[row] = self.function(resample)
            except Exception as error:  # The function is the user's, so anything may come out of it.
                status[row] = Failed.by(error)
        return Fits(params, status, np.ones(len(batch), dtype=np.intp), np.zeros(len(batch), dtype=bool))

    def fingerprinter(self, order: int | None) -> Unavailable:
        return Unavailable("there is no objective to take derivatives of")

    def surface(self) -> Unavailable:
        return Unavailable("there is nothing to optimise")

    def margins(self, params: Array) -> Array:
        return params[:, :0]
