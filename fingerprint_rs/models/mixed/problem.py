"""A mixed model as the engine sees it: refitted to weights over clusters, to new responses, or to other rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ...core import Array, Indices, Mask, joined, tolerances as tol
from ...engine.outcomes import AS_DEAR_AS_A_REFIT, NO_FINITE_OPTIMUM, OK, Failed, Unavailable, Warned
from ...engine.pilot import PilotSample
from ...engine.protocol import Cost, Evaluate, Fingerprinter, Fingerprints, Fits, Surface
from ...engine.surrogate.design import learn
from ...engine.surrogate.minima import Surrogate
from .deviance import BatchDeviance, Deviance
from .escapes import AtLimits
from .identification import NOT_IDENTIFIED
from .open_limits import OpenLimits
from .scaled import Scaled
from .scores import scores
from .search import Search
from .surface import theta_surface

_NEWTON, _QUASI_NEWTON, _WITH_LIMITS = 6e5, 1.5e6, 5e6  # Nanoseconds of NumPy for the searches of one batch.
_SHORT_SEARCH = 0.02  # The squared length of its next step, in standard errors.
_FLAT = Unavailable("the likelihood is flat along the components that are not identified")


@dataclass(frozen=True)
class MixedProblem:
    """Batches hold weights. A weight of 2 on a cluster stands for two independent copies of it."""

    search: Search
    constant: float
    """What scaling the data took from the deviance."""
    surrogate: Surrogate | None = field(default=None, kw_only=True)

    @property
    def deviance(self) -> Deviance:
        return self.search.deviance

    @cached_property
    def estimate(self) -> Array:
        return self.search.layout.params(self.search.centre[None])[0]

    @property
    def reading(self) -> float:
        """Nanoseconds to draw a resample and make its deviance ready."""
        return 0.0

    @property
    def cost(self) -> Cost:
        each = self.deviance.cost
        overhead = (
            _NEWTON if self.deviance.has_newton else _QUASI_NEWTON if self.deviance.limits is None else _WITH_LIMITS
        )
        return Cost(self.reading + self.deviance.n_evaluations * each.nanoseconds, each.compiled, overhead)

    def parts(self, batch: Array) -> Iterator[tuple[slice, BatchDeviance]]:
        """The deviance of each stretch of the batch."""
        yield slice(None), self.deviance.of(batch)

    def _at_limits(self, batch: Array) -> Iterator[tuple[slice, AtLimits]]:
        for rows, deviances in self.parts(batch):
            yield rows, AtLimits.of(deviances, self.search.layout)

    @cached_property
    def open_limits(self) -> OpenLimits | None:
        """Given if the family has further parameters, and does not know their limits."""
        return OpenLimits(self.search) if self.deviance.limits is None and self.search.layout.others else None

    def finite_points(self, params: Array) -> Array:
        """Rows of parameters at which such a family can be evaluated."""
        return params if self.open_limits is None else self.open_limits.stand_ins.points(params)

    def have_escaped(self, params: Array) -> Mask:
        """Which rows have a stand-in from which no search could come back."""
        escaped = np.zeros(len(params), dtype=bool)
        if self.deviance.separation is not None:
            escaped |= self.deviance.separation.shown(self.search.layout.linear(params))[0]
        if self.open_limits is not None:
            escaped |= self.open_limits.stand_ins.are_limits(params)
        return escaped

    def refit(self, batch: Array, starts: Array) -> Fits:
        layout, fits = self.search.layout, []
        starts = np.where(self.have_escaped(starts)[:, None], self.estimate, starts)
        for rows, limiting in self._at_limits(batch):
            deviances = limiting.deviances
            states = layout.states(starts[rows])
            if (nearer := deviances.nearer) is not None:
                unguessed = (starts[rows] == self.estimate).all(axis=1) & np.isfinite(nearer).all(axis=1)
                states[unguessed, : layout.n_fixed] = nearer[unguessed]
            optima, second_mode = self.search.optima(deviances, states)
            if self.open_limits is not None:
                self.open_limits.keep(limiting, optima)
            limiting.move_to_stand_ins(optima)
            lost = self.unidentified(batch[rows], deviances)
            if not layout.beta_searched and layout.has_sigma:  # A flat direction passes for a search that ran away.
                optima.faults[lost.any(axis=1) & (optima.faults == NO_FINITE_OPTIMUM)] = OK
            fits.append(found := optima.fits(layout.params, second_mode, deviances.warnings))
            found.params[lost], found.status[lost.any(axis=1) & optima.converged] = np.nan, Warned(NOT_IDENTIFIED)
            found.params[limiting.undetermined(len(self.estimate))] = np.nan
        return joined(fits)

    def unidentified(self, batch: Array, deviances: BatchDeviance) -> Mask:
        """For one of the `parts`: resamples x parameters, where the original data has a value and this has none."""
        return self.deviance.identification.lost(batch)

    @property
    def stray_modes(self) -> float:
        return self.deviance.stray_modes

    @property
    def is_built_in(self) -> bool:
        return self.deviance.is_built_in

    def with_multistart(self) -> "MixedProblem | None":
        if self.search.multistart:
            return None
        return replace(self, search=Search(self.deviance.with_second_modes(), self.search.centre, multistart=True))

    @property
    def irregularity(self) -> Unavailable | None:
        """Why the original fit has no fingerprints, if so."""
        limits, point = self.deviance.limits, self.search.layout.points(self.search.centre[None])
        if limits is not None and limits.reached(point)[0]:
            return Unavailable("a parameter of the original fit is at its limit")
        return _FLAT if self.deviance.identification.original.any() else None

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        if reason := self.irregularity:
            return reason
        learnt = self.surrogate is not None and order is None and self.surrogate.fingerprinter()
        found = learnt or self.deviance.fingerprinter(self.search.centre, order) or self._by_scores()
        return found if isinstance(found, Unavailable) else replace(found, of=partial(self._screened, found))

    def prepared(self, pilot: PilotSample) -> "MixedProblem":
        deviance, search = self.deviance, self.search
        if self.surrogate or deviance.identification.original.any() or (own := deviance.cluster_sums()) is None:
            return self
        calls = deviance.n_evaluations / 4
        sums = own.about(search.layout, search.centre, search.basis, deviance.data.n_clusters, deviance.cost, calls)
        return replace(self, surrogate=learn(sums, pilot, partial(self.fingerprinter, None)))

    def _screened(self, fingerprinter: Fingerprinter, batch: Array) -> Fingerprints:
        found = fingerprinter(batch)
        found.guess[~self.deviance.regular(batch) | self.deviance.identification.lost(batch).any(axis=1)] = np.nan
        self._doubt(found.guess)
        return found

    def _doubt(self, guess: Array) -> None:
        """Set to NaN those that may stand for a limit."""
        if (limits := self.deviance.limits) is not None:
            points = self.search.layout.points(np.vstack([self.search.centre, self.search.layout.states(guess)]))
            guess[limits.in_doubt(points[0], points[1:])] = np.nan

    def _by_scores(self) -> Fingerprinter:
        cost = Cost((self.cost.nanoseconds + 4 * self.reading) / 5, self.cost.compiled)
        return Fingerprinter(lambda batch: joined([self._scores(batch[i], own) for i, own in self.parts(batch)]), cost)

    def _scores(self, batch: Array, deviances: BatchDeviance) -> Fingerprints:
        found = scores(self.search, deviances)
        found.guess[deviances.are_troubled] = np.nan
        found.guess[self.unidentified(batch, deviances).any(axis=1)] = np.nan
        self._doubt(found.guess)
        return found

    def surface(self) -> Surface:
        return theta_surface(self.search.layout, self.search.centre, self.deviance.cost, self._bind)

    def _bind(self, batch: Array) -> Evaluate:
        """The paper's methods need an optimum that is finite and unique. Any other resample has no objective."""
        parts = []
        for rows, deviances in self.parts(batch):
            deviances.faults[self.unidentified(batch[rows], deviances).any(axis=1)] = Failed(NOT_IDENTIFIED)
            parts.append(deviances)
        return partial(_evaluate, parts)

    def margins(self, params: Array) -> Array:
        """The least eigenvalue of each block of Psi."""
        return self.search.layout.least_eigenvalues(self.search.layout.states(params))

    def _points(self, batch: Array, params: Array) -> Array:
        """Where anything but fixed effects is NaN, one of the equally good optima is found again."""
        layout = self.search.layout
        states = layout.states(self.finite_points(params))
        missing = np.isnan(params)
        rows = np.flatnonzero(missing[:, layout.n_fixed - len(layout.others) :].any(axis=1) & ~missing.all(axis=1))
        for part, limiting in self._at_limits(batch[rows]) if len(rows) else ():
            starts = np.tile(self.search.centre, (len(rows[part]), 1))
            states[rows[part]] = self.search.optima(limiting.deviances, starts)[0].points
        states[:, : layout.n_fixed] = np.nan_to_num(states[:, : layout.n_fixed])
        return layout.points(states)

    def logliks(self, batch: Array, params: Array) -> Array:
        parts = [limiting.deviances for _, limiting in self._at_limits(batch)]
        found = _evaluate(parts, np.arange(len(batch)), self._points(batch, params))
        return -(found[:, 0] + self.constant) / 2

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """Of the fixed effects alone, as lme4 gives them. A variance's standard error would mislead."""
        layout, p = self.search.layout, self.search.layout.n_fixed
        points = self._points(batch, params)
        inner, evaluations = np.full((len(batch), p, p), np.nan), np.ones(len(batch), dtype=np.intp)
        covariances = np.full((len(batch), params.shape[1], params.shape[1]), np.nan)
        fixed = layout.beta_basis[: p - len(layout.others)]
        for rows, limiting in self._at_limits(batch):
            deviances = limiting.deviances
            if layout.beta_searched:
                for row, (place, point) in enumerate(zip(np.arange(len(batch))[rows], points[rows], strict=True)):
                    inner[place], evaluations[place] = self._inverse_hessian(deviances, row, point)
            else:
                values = deviances.evaluate(np.arange(len(points[rows])), points[rows])
                assert values.factor is not None
                inner[rows] = _inverses(values.factor) * values.profiled[:, -1, None, None] ** 2
            covariances[rows, : len(fixed), : len(fixed)] = fixed @ inner[rows] @ fixed.T
            limiting.widen(covariances[rows])
        return covariances, evaluations

    def _inverse_hessian(self, deviances: BatchDeviance, row: int, point: Array) -> tuple[Array, int]:
        basis, step = self.search.basis, 0.1 if self.deviance.precision else tol.COARSE_STEP
        hessian, evaluations = self.search.hessian(deviances, row, point, basis, step)
        fixed = basis[: self.search.layout.n_fixed]
        if not np.isfinite(hessian).all():
            return fixed @ fixed.T * np.nan, evaluations
        return fixed @ np.linalg.pinv(hessian, tol.RANK, hermitian=True) @ fixed.T, evaluations


def _evaluate(parts: list[BatchDeviance], rows: Indices, points: Array) -> Array:
    """As `protocol.Evaluate`. There is one part for the whole batch, or one for each resample."""
    if len(parts) > 1:
        return np.vstack(
            [_evaluate([parts[row]], 0 * rows[:1], at[None]) for row, at in zip(rows, points, strict=True)]
        )
    values = parts[0].evaluate(rows, points)
    return np.column_stack([np.where(parts[0].faults[rows] == OK, values.deviance, np.nan), values.profiled])


def _inverses(factors: Array) -> Array:
    """(LL')^-1 for each L, without the rows and columns where L's diagonal is zero."""
    absent = ~(np.einsum("nii->ni", factors) > 0)
    lower = np.where(absent[:, :, None], np.eye(absent.shape[1]), np.nan_to_num(factors))
    inverse = np.linalg.inv(lower) * ~absent[:, :, None]
    return np.where(np.isnan(factors), np.nan, inverse.transpose(0, 2, 1) @ inverse)


@dataclass(frozen=True)
class _Unweighted(MixedProblem):
    def prepared(self, pilot: PilotSample) -> MixedProblem:
        return self

    def unidentified(self, batch: Array, deviances: BatchDeviance) -> Mask:
        if deviances.data is None:
            return np.zeros((len(batch), len(self.estimate)), dtype=bool)
        return self.deviance.identification.lost_in(deviances.data)[None]

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        if self.deviance.has_newton or self.reading > self.deviance.n_evaluations * self.deviance.cost.nanoseconds:
            return AS_DEAR_AS_A_REFIT
        if reason := self.irregularity:
            return reason
        return self._by_scores()


@dataclass(frozen=True)
class ResponseProblem(_Unweighted):
    """Batches hold responses, which (y - centre) * gain takes to the kernels' scale."""

    centre: Array
    gain: Array

    @property
    def reading(self) -> float:
        data = self.deviance.data
        width = data.x.shape[1] + len(self.search.layout.effect_basis) + 1
        return len(data.y) * (30.0 + (width if len(data.factors) > 1 else width**2))

    def parts(self, batch: Array) -> Iterator[tuple[slice, BatchDeviance]]:
        yield slice(None), self.deviance.unchanged(1, self._scaled(batch))

    def amid(self, responses: Array) -> "ResponseProblem":
        """With its fingerprints and starts at the mean of these responses' optima, and not at the data's own."""
        layout = self.search.layout
        params = self.refit(responses, np.tile(self.estimate, (len(responses), 1))).params
        states = layout.states(params)
        if not (fitted := np.isfinite(states[:, :-1]).all(axis=1) & ~self.have_escaped(params)).any():
            return self
        centre = np.append(states[fitted, :-1].mean(axis=0), self.search.centre[-1])
        centre[: layout.n_fixed] = np.median(states[fitted, : layout.n_fixed], axis=0)  # Some may stand for infinity.
        return replace(self, search=replace(self.search, centre=centre, typical=self._scaled(responses[fitted])))

    def _scaled(self, batch: Array) -> Array:
        scaled = batch - self.centre
        scaled *= self.gain
        return scaled

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        flat = self.deviance.identification.original.any()
        if not flat and (shared := self.deviance.response_fingerprinter(self.search.centre)) is not None:
            cost = Cost(self.reading + shared.cost.nanoseconds, compiled=True)
            return self._of_states(lambda batch: shared(self._scaled(batch)), cost)
        found = super().fingerprinter(order)
        if isinstance(found, Unavailable) or self.search.typical is None or self.deviance.precision is not None:
            return found
        return self._of_states(self._short_searches, found.cost)

    def _of_states(self, of: Callable[[Array], Fingerprints], cost: Cost) -> Fingerprinter:
        project = self.search.layout.projected
        return Fingerprinter(
            of, cost, project=project, logliks=lambda found: -(found.features[:, -1] + self.constant) / 2
        )

    def _short_searches(self, batch: Array) -> Fingerprints:
        """About three steps each. They cost what the scores do, and tell the maximum likelihood far better."""
        ((_, deviances),), search, n = self.parts(batch), self.search, len(batch)
        found = search.descend(deviances, np.arange(n), np.tile(search.centre, (n, 1)), _SHORT_SEARCH)
        guess = search.layout.params(found.points)
        guess[(found.faults != OK) | deviances.are_troubled] = np.nan
        self._doubt(guess)
        return Fingerprints(found.points, guess, np.zeros(n), found.evaluations)


@dataclass(frozen=True)
class RebuiltProblem(_Unweighted):
    """Each row of a batch stands for a data set of its own."""

    build: Callable[[Array], Scaled]
    thread_safe: bool = False
    """`build` calls no code of the user's."""

    @property
    def reading(self) -> float:
        return 1e6 + 200.0 * len(self.deviance.data.y)

    @property
    def cost(self) -> Cost:
        whole = super().cost  # Building holds the GIL, so threads pay only where the search is most of the work.
        return Cost(whole.nanoseconds, whole.compiled and self.thread_safe and whole.nanoseconds > 2 * self.reading)

    def parts(self, batch: Array) -> Iterator[tuple[slice, BatchDeviance]]:
        for row, resample in enumerate(batch):
            data = self.build(resample)
            yield slice(row, row + 1), replace(self.deviance.on(data).unchanged(), data=data)
