"""The one rule for adopting another package's fit: prove that it is the same model, or refuse it.

To *adopt* a fit is to bootstrap one of this package's models in its place. Throughout, *their* means the other
package's and *our* means this package's. A *criterion* is what a fitter maximises. Ours is the *plain* likelihood,
which has no penalty, prior or constraint. A *unit* is what the case bootstrap draws: a row or a cluster. A *batch* has
a row for each resample, which counts how often it holds each unit.

There are two kinds of proof:

- `Evidence` compares the criteria. Ours must change as theirs does, from their estimate to a perturbed point in every
  parameter; and our optimum must be their estimate.
- `Probes` serves where they cannot evaluate their criterion. Our optimum must then be theirs on some resamples too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import Array, Transform, quietly, tolerances as tol, warn
from ..engine.columns import standard_deviations
from ..engine.protocol import Problem

# Any optimiser may stop this many standard errors from our optimum.
_LENIENT_DISTANCE = 0.1
# A fit may be only this many standard errors away, if there is reason to think that it optimised something else.
_STRICT_DISTANCE = 0.01

_N_PROBES = 12  # We refit this many probes, to see how much the optima vary.
_MOST_PROBES_COMPARED = 6  # Their package refits at most this many probes.
_DECIDING_PROBES = 2  # The comparison ends once this many probes agree, or this many disagree.
_SEED_OF_PROBES = 0  # The seed is fixed, so that a fit always gets the same verdict.
_TRIPLED_SHARE = 1 / 3  # A probe holds this share of the units three times.
# With that share s, a probe's counts have the SD 2 sqrt(s (1 - s)) and the mean 1 + 2 s. This is their ratio, 0.57. For
# the case bootstrap's counts the ratio is about 1, so the probes' optima vary by this many bootstrap SDs.
_PROBE_SPREAD = 2 * (_TRIPLED_SHARE * (1 - _TRIPLED_SHARE)) ** 0.5 / (1 + 2 * _TRIPLED_SHARE)
# A parameter depends on the units' order if reordering moves it by more than this share of a probe's typical move.
_MOST_MOVE_BY_ORDER = 0.25
# A fit depends on that order if at least this share of its parameters do. A few may move only by chance.
_LEAST_SHARE_MOVED = 0.5

NO_KNOWN_CAUSE = ""  # This is the cause of a fit that is not known to be another model in any way. R sends it too.
AT_THEIR_ESTIMATE = 0  # In the arrays of `Evidence`, this entry is at their estimate.
_ORIGINAL_DATA = 0  # In the counts of `Probes` and in their optima, this row is the original data's.
_ALL_PROBES = slice(1, None)  # The other rows are the probes', each at its own number.


class RefusalError(ValueError):
    """A fit is not the model that it was taken for."""

    finding: str | None = None
    """The reason for the refusal without the message's advice, or None if the message is only that reason."""


@dataclass(frozen=True)
class Evidence:
    """Their criterion and ours at the same points. The first point is their estimate, and the others perturb it."""

    package: str
    """The name of their package."""
    theirs: Array
    """Their log-likelihood at each point. It is NaN where they cannot evaluate it."""
    ours: Array
    """Our log-likelihood at each point. The two may differ by a constant."""
    optimum: float
    """Our log-likelihood at our optimum."""
    cause: str = NO_KNOWN_CAUSE
    """A known way in which this fit may be another model, such as "It has constraints", or `NO_KNOWN_CAUSE`.

    It is no refusal by itself. It makes the test of the optimum stricter, and explains any refusal.
    """
    error: float = tol.INNER_ERROR
    """The error that is allowed in their log-likelihood, which may come from an inner iteration."""

    @property
    def has_known_cause(self) -> bool:
        """Whether a way is known in which this fit may be another model."""
        return self.cause != NO_KNOWN_CAUSE

    @property
    def same_criterion(self) -> bool:
        """Whether the criteria differ only by a constant. It is also true if they can evaluate theirs nowhere."""
        is_evaluated = np.isfinite(self.theirs)
        if not is_evaluated.any():
            return True
        gaps = (self.theirs - self.ours)[is_evaluated]
        rounding = tol.CANCELLED * np.abs(self.theirs[is_evaluated]).max()
        return bool(np.ptp(gaps) <= self.error + rounding)

    @property
    def distance(self) -> float:
        """The distance from their estimate to our optimum, in standard errors.

        At a distance d from its maximum, a quadratic log-likelihood has fallen by d^2 / 2.
        """
        fall = np.maximum(self.optimum - self.ours[AT_THEIR_ESTIMATE], 0)
        return float(np.sqrt(2 * fall))


def refusal(package: str, finding: str, cause: str = NO_KNOWN_CAUSE) -> RefusalError:
    """Make the error that refuses a fit. It tells the `finding`, and the `cause` or else some possible causes."""
    if cause == NO_KNOWN_CAUSE:
        cause = "It may have a penalty, a prior, a constraint or a structure of its own"
    error = RefusalError(f"This fit from {package} is not a model that can be resampled here: {finding}. {cause}.")
    error.finding = finding
    return error


def is_at_optimum(evidence: Evidence) -> bool:
    """Tell whether their estimate is near enough to our optimum to count as the same."""
    allowed_distance = _STRICT_DISTANCE if evidence.has_known_cause else _LENIENT_DISTANCE
    return evidence.distance <= allowed_distance


def adopt(evidence: Evidence, stopped_short: bool) -> None:
    """Raise a `RefusalError` unless the evidence shows that their fit is our model.

    `stopped_short` vouches that the package's plain optimiser made the estimate, however far that is from the optimum.
    Such a fit is adopted with a warning, unless the evidence has a `cause`.
    """
    if not evidence.same_criterion:
        raise refusal(evidence.package, "its criterion is not the plain likelihood", evidence.cause)
    if is_at_optimum(evidence):
        return
    how_far = f"{evidence.distance:.2g} standard errors from the maximum"
    if evidence.has_known_cause or not stopped_short:
        raise refusal(evidence.package, f"it is {how_far} of the plain likelihood", evidence.cause)
    warn(f"The {evidence.package} fit is {how_far}, which is bootstrapped instead.")


class Probes:
    """Trial resamples, on which their refits are compared with ours.

    A *probe* holds every unit (a row or a cluster) once or three times. So unlike a bootstrap resample, it never lacks
    a level of a factor, and is not separated unless the data is. The probes are numbered from 1.

    `theirs` is the problem that their package refits. `rough` vouches that their fitter maximises the plain likelihood,
    but may stop some way short.
    """

    def __init__(self, theirs: Problem, n_units: int, rough: bool) -> None:
        self._theirs = theirs
        self._n_units = n_units
        self._allowed_distance = _LENIENT_DISTANCE if rough else _STRICT_DISTANCE
        self._their_optima: dict[int, Array] = {}

    @staticmethod
    def refits_of(problem: Problem) -> Transform:
        """Make the function that takes a batch of counts to a problem's optima, searched for from its estimate."""

        def optima(batch: Array) -> Array:
            starts = np.tile(problem.estimate, (len(batch), 1))
            return problem.refit(batch, starts).params

        return optima

    @quietly()
    def require(self, ours: Transform) -> None:
        """Raise a `RefusalError` unless our optima are theirs: on the data, and on most probes that both can fit.

        `ours` takes a batch of counts to our optima.
        """
        optima = ours(self._counts)
        allowed_gaps = self._allowed_gaps(optima[_ALL_PROBES])
        gaps = np.abs(optima[_ORIGINAL_DATA] - self._theirs.estimate)
        estimates_agree = (gaps <= allowed_gaps).all()  # A NaN agrees with nothing.
        if not estimates_agree:
            raise RefusalError("the maximum of the plain likelihood is not its estimate")
        if not self._most_probes_agree(optima, allowed_gaps):
            raise RefusalError("the plain likelihood does not give its own refits")

    def are_ignored(self) -> bool:
        """Tell whether their fitter gives the same estimate whatever resample it is given."""
        probes = range(1, _MOST_PROBES_COMPARED + 1)
        return all((self._their_optimum(probe) == self._theirs.estimate).all() for probe in probes)

    @quietly()
    def depend_on(self, reordered: Array) -> bool:
        """Tell whether their estimates depend on the order of the units.

        `reordered` is their optimum for the original units in another order. The order matters if that has moved at
        least half of the parameters by a fair share of what a probe moves them.
        """
        estimate = self._theirs.estimate
        gaps = np.abs(reordered - estimate)
        if not (gaps > self._rounding).any():
            return False
        first_moves = self._their_optimum(probe=1) - estimate
        second_moves = self._their_optimum(probe=2) - estimate
        typical_moves = np.sqrt((first_moves**2 + second_moves**2) / 2)
        has_moved = gaps > _MOST_MOVE_BY_ORDER * typical_moves + self._rounding
        return bool(np.mean(has_moved) >= _LEAST_SHARE_MOVED)

    @cached_property
    def _counts(self) -> Array:
        """The count of each unit, with a row for the original data and then one for each probe."""
        random = np.random.default_rng(_SEED_OF_PROBES)
        is_tripled = np.arange(self._n_units) < _TRIPLED_SHARE * self._n_units
        counts = np.ones((1 + _N_PROBES, self._n_units))
        for probe in range(1, _N_PROBES + 1):
            counts[probe, random.permutation(is_tripled)] = 3
        return counts

    @cached_property
    def _rounding(self) -> Array:
        """For each parameter, a difference so small that it may be only numerical error."""
        sizes = np.abs(self._theirs.estimate)
        return np.asarray(tol.RANK * sizes + tol.NO_SPREAD * sizes.max())

    def _their_optimum(self, probe: int) -> Array:
        """Return their optimum for one probe. Their package is asked for it only once."""
        if probe not in self._their_optima:
            refit = self.refits_of(self._theirs)
            batch_of_one = np.array([self._counts[probe]])
            (optimum,) = refit(batch_of_one)
            self._their_optima[probe] = optimum
        return self._their_optima[probe]

    def _allowed_gaps(self, probes_optima: Array) -> Array:
        """Return how far their optimum may be from ours in each parameter, given our optima of all the probes."""
        probe_sds = np.nan_to_num(standard_deviations(probes_optima))  # One that is unknown counts as 0.
        bootstrap_sds = probe_sds / _PROBE_SPREAD
        allowed_gaps = self._allowed_distance * bootstrap_sds + self._rounding
        # A parameter on a bound may not vary at all, and their search ends short of it.
        never_varies = bootstrap_sds == 0
        largest_estimate = np.abs(self._theirs.estimate).max()
        allowed_gaps[never_varies] += tol.FINEST_STEP * largest_estimate
        return np.asarray(allowed_gaps)

    def _most_probes_agree(self, optima: Array, allowed_gaps: Array) -> bool:
        """Tell whether more probes agree than disagree. They are refitted in turn, until either count is decisive.

        `optima` has our optimum for each row of `_counts`.
        """
        n_agreeing = 0
        n_disagreeing = 0
        for probe in range(1, _MOST_PROBES_COMPARED + 1):
            gaps = np.abs(optima[probe] - self._their_optimum(probe))
            if not np.isfinite(gaps).all():  # One of the two could not fit it.
                continue
            if (gaps <= allowed_gaps).all():
                n_agreeing += 1
            else:
                n_disagreeing += 1
            if max(n_agreeing, n_disagreeing) == _DECIDING_PROBES:
                break
        return n_agreeing > n_disagreeing
