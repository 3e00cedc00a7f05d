"""The one rule for adopting another package's fit: prove that it is the same model, or refuse it.

Our criterion must change as theirs does, from their estimate to a perturbed point in every parameter; and our optimum
must be their estimate. Where they cannot evaluate their criterion, our optimum must be theirs on some resamples too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import Array, Transform, quietly, tolerances as tol, warn
from ..engine.columns import standard_deviations
from ..engine.protocol import Problem

# In standard errors between their estimate and our optimum: what any optimiser may leave, and what a fit may leave if
# there is reason to think that it optimised something else.
_SAME_OPTIMUM, _SAME_DESPITE_A_CAUSE = 0.1, 0.01
_N_PROBES, _MOST_TRIED, _DECIDING = 12, 6, 2
_TRIPLED = 1 / 3  # The share of a probe's units. Its optima then vary by 0.57 bootstrap SD.
_PROBE_SPREAD = 2 * (_TRIPLED * (1 - _TRIPLED)) ** 0.5 / (1 + 2 * _TRIPLED)
_ORDERLY = 0.25  # Of a probe's typical move.


class RefusalError(ValueError):
    """A fit is not the model that it was taken for."""

    finding = ""
    """The reason alone, if the message also gives advice."""


@dataclass(frozen=True)
class Evidence:
    package: str
    theirs: Array
    """Their log-likelihood at their estimate and then at the perturbed points. NaN where they cannot evaluate it."""
    ours: Array
    """Ours at those points. The two may differ by a constant."""
    optimum: float
    """Ours at our optimum."""
    cause: str = ""
    """A known way in which this fit may be another model. It names the refusal, and is not itself one."""
    error: float = tol.INNER_ERROR
    """Of their log-likelihood, where it comes from an inner iteration."""

    @property
    def same_criterion(self) -> bool:
        usable = np.isfinite(self.theirs)
        gaps, rounding = (self.theirs - self.ours)[usable], tol.CANCELLED * np.abs(self.theirs[usable]).max(initial=0)
        return not usable.any() or bool(np.ptp(gaps) <= self.error + rounding)

    @property
    def distance(self) -> float:
        """From their estimate to our optimum, in standard errors."""
        return float(np.sqrt(2 * np.maximum(self.optimum - self.ours[0], 0)))


def refusal(package: str, finding: str, cause: str) -> RefusalError:
    cause = cause or "It may have a penalty, a prior, a constraint or a structure of its own"
    error = RefusalError(f"This fit from {package} is not a model that can be resampled here: {finding}. {cause}.")
    error.finding = finding
    return error


def is_at_optimum(evidence: Evidence) -> bool:
    return evidence.distance <= (_SAME_DESPITE_A_CAUSE if evidence.cause else _SAME_OPTIMUM)


def adopt(evidence: Evidence, stopped_short: bool) -> None:
    """`stopped_short` vouches that the package's plain optimiser made the estimate, however far from the optimum."""
    if not evidence.same_criterion:
        raise refusal(evidence.package, "its criterion is not the plain likelihood", evidence.cause)
    if is_at_optimum(evidence):
        return
    finding = f"{evidence.distance:.2g} standard errors from the maximum"
    if evidence.cause or not stopped_short:
        raise refusal(evidence.package, f"it is {finding} of the plain likelihood", evidence.cause)
    warn(f"The {evidence.package} fit is {finding}, which is bootstrapped instead.")


class Probes:
    """Resamples that hold every unit once or three times, so that none lacks a level or is separated."""

    def __init__(self, theirs: Problem, n_units: int, rough: bool) -> None:
        """`rough` vouches that their fitter maximises the plain likelihood, but may stop some way short."""
        self.theirs, self.n_units, self.allowed = theirs, n_units, _SAME_OPTIMUM if rough else _SAME_DESPITE_A_CAUSE
        self._found: dict[int, Array] = {}

    @cached_property
    def counts(self) -> Array:
        """The original data, and then the probes."""
        random, tripled = np.random.default_rng(0), np.arange(self.n_units) < _TRIPLED * self.n_units
        return np.array([np.ones(self.n_units), *(1.0 + 2 * random.permutation(tripled) for _ in range(_N_PROBES))])

    @cached_property
    def _rounding(self) -> Array:
        sizes = np.abs(self.theirs.estimate)
        return np.asarray(tol.RANK * sizes + tol.NO_SPREAD * sizes.max())

    @staticmethod
    def refits_of(problem: Problem) -> Transform:
        return lambda batch: problem.refit(batch, np.tile(problem.estimate, (len(batch), 1))).params

    def _their(self, probe: int) -> Array:
        if probe not in self._found:
            self._found[probe] = self.refits_of(self.theirs)(self.counts[probe : probe + 1])[0]
        return self._found[probe]

    @quietly()
    def require(self, ours: Transform) -> None:
        """That our optima, from a batch of counts, are theirs: on the data, and on most probes that both can fit."""
        optima, estimate = ours(self.counts), self.theirs.estimate
        spread = np.nan_to_num(standard_deviations(optima[1:])) / _PROBE_SPREAD
        # A parameter on a bound may not vary at all, and their search ends short of it.
        allowed = self.allowed * spread + self._rounding + tol.FINEST_STEP * np.abs(estimate).max() * (spread == 0)
        if not (np.abs(optima[0] - estimate) <= allowed).all():
            raise RefusalError("the maximum of the plain likelihood is not its estimate")
        verdicts = []
        for probe in range(1, _MOST_TRIED + 1):
            if np.isfinite(gaps := np.abs(optima[probe] - self._their(probe))).all():
                verdicts.append(bool((gaps <= allowed).all()))
            if max(verdicts.count(True), verdicts.count(False)) == _DECIDING:
                break
        if verdicts.count(True) <= verdicts.count(False):
            raise RefusalError("the plain likelihood does not give its own refits")

    def are_ignored(self) -> bool:
        """Whether their fitter gives the same estimate whatever it is given."""
        return all((self._their(probe) == self.theirs.estimate).all() for probe in range(1, _MOST_TRIED + 1))

    @quietly()
    def depend_on(self, reordered: Array) -> bool:
        """Whether their optimum for the units in another order has moved about as far as for a probe."""
        estimate = self.theirs.estimate
        gaps = np.abs(reordered - estimate)
        if not (gaps > self._rounding).any():
            return False
        moves = np.sqrt(sum((self._their(probe) - estimate) ** 2 for probe in (1, 2)) / 2)
        return bool(np.mean(gaps > _ORDERLY * moves + self._rounding) >= 0.5)
