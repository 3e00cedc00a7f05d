"""What the search needs from whoever computes a mixed model's deviance: our kernels, or lme4."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array, Indices, Mask
from ...engine.outcomes import OK, Status, Unavailable
from ...engine.protocol import Cost, Fingerprinter
from ...optimise.differences import Precision
from .fingerprints import by_differences
from .identification import Identification
from .layout import Layout
from .scaled import Scaled
from .sums import ClusterSums


@dataclass(frozen=True)
class Values:
    """Each array has one row for each point."""

    deviance: Array
    """NaN where it is undefined."""
    profiled: Array
    """The change in the user's beta, NaN for one that the resample does not determine; and then sigma."""
    gradient: Array | None = None
    factor: Array | None = None
    """Where beta is profiled out: the Cholesky factor of X'V^-1 X."""


Settle = Callable[[Indices, Array, Array, Callable[[Indices, Array], Array]], Mask]
"""It is given some resamples, the points where their searches stopped, the values there, and a way to other values
(for places among those resamples). It moves the points and values to any limits, and tells which may be on a
plateau."""


class Limits(ABC):
    """A family's further parameters, whose optimum may be at infinity. A point then has a stand-in for it."""

    coordinates: Indices
    """Of a point: those that can have one."""
    are_likely = False
    vies_with_a_variance = False
    """Either can explain the spread, and each way has a mode."""

    @abstractmethod
    def reached(self, points: Array) -> Mask: ...

    @abstractmethod
    def pulled_in(self, points: Array) -> Array:
        """Where searches from these may start. It works in place."""

    @abstractmethod
    def in_doubt(self, centre: Array, guesses: Array) -> Mask:
        """Which of the points that fingerprints gave may stand for a limit."""

    def are_same(self, points: Array, others: Array) -> Mask:
        """Whether each point is at the same limits as its other, or like it at none."""
        return self.reached(points) == self.reached(others)

    @abstractmethod
    def scattered(self) -> Array:
        """Rows of the kernels' beta, from which searches may end at different limits."""

    def with_large_variances(self, beta: Array, has_modes: bool) -> Array:
        """A start's kernels' beta, as it should be if the random effects explain most of the spread."""
        return beta

    @abstractmethod
    def shown(self, linear: Array) -> Array:
        """What to add to rows of the user's beta: infinity for a stand-in, NaN if it could be any number, or 0."""


class EscapeReader(ABC):
    """Reads the parameters of a resample that has an `Escape`."""

    own: slice
    """Those of beta that can run off."""

    @abstractmethod
    def shown(self, linear: Array) -> tuple[Mask, Array]:
        """Which rows of `Layout.linear` are such resamples'; and what to add to them, as in `Limits.shown`."""

    @abstractmethod
    def approaches(self, linear: Array) -> tuple[Array, Array]:
        """For those rows, two values of `own` as in `VarianceComponents.approaches`. NaN where there are none."""


@dataclass(frozen=True)
class Escape:
    """The way by which one resample's fixed effects, or its variance too, go to infinity."""

    shift: Array
    """A change in the kernels' beta, so long that the deviance is then its limit to every digit."""
    flat: Array
    """Columns that span the directions of the kernels' beta which make no difference there."""
    undetermined: Mask
    """Those of the user's other parameters that make none either."""
    psi: Array | None = None
    """Given if a variance is infinite: the entries of Psi that stand in for that, ..."""
    deviance: float = np.nan
    """... and the deviance there, which no kernel can compute."""


@dataclass(frozen=True)
class BatchDeviance:
    """The deviance of some resamples."""

    evaluate: Callable[[Indices, Array], Values]
    """For these of the resamples, at a point each."""
    faults: Status
    """For each resample, `OK`, or the failure that says why it has no optimum. `evaluate` may add to them."""
    newton: Callable[[Indices, Array, float], tuple[Array, Indices]] | None = None
    """A quicker search. From resamples, their first Psi and a tolerance, to what `newton.fit` gives."""
    warnings: Status | None = None
    """Given if evaluations can warn. For each resample, `OK`, or the warning that its last evaluation gave."""
    data: Scaled | None = None
    """Given if it is one resample, with rows of its own."""
    roughly: Callable[[Indices, Array], Values] | None = None
    """A quicker `evaluate` for a search. Its error is far below what the move since the last point changed."""
    settle: Settle | None = None
    nearer: Array | None = None
    """Given if screening the resamples comes near their optima: each one's change in the user's beta, or NaN."""
    find_escapes: Callable[[], dict[int, Escape | None]] | None = None
    """For each resample whose fault is that it may be separated: its escape, or None if it is not."""

    @property
    def are_troubled(self) -> Mask:
        """Which resamples have a fault or a warning."""
        troubled = self.faults != OK
        if self.warnings is not None:
            troubled |= self.warnings != OK
        return np.asarray(troubled)


Scores = Callable[[Indices, Array], tuple[Array, Array]]
"""From places among some resamples, and a true state for each, to the `gradient` and `profiled` of their `Values`."""


class SimulatedScores(ABC):
    """The scores of simulated responses at one point, with no response made. Gradients lack a constant."""

    n_uniforms: int
    cost: Cost
    """For each true state."""

    @abstractmethod
    def observed(self) -> Array:
        """The gradient for the original data."""

    @abstractmethod
    def drawn(self, uniforms: Array) -> Scores:
        """For some resamples, with a row of uniform numbers each."""


class Deviance(ABC):
    """The deviance of one data set, up to a constant."""

    is_built_in = True
    """Our own kernels compute it, and not lme4."""
    precision: Precision | None = None
    """For differences, if there is no analytic gradient."""
    additive = True
    """A weight on a cluster stands for that many copies. Otherwise each resample is built anew."""
    has_newton = False
    """Its resamples come with a search of their own, which takes no longer than a gradient would."""
    restarts_from_above = False
    """A refit that ends on a bound is searched again only from large variances, unless it has all the starts anyway."""
    reml = False
    large_psi = 100.0
    """Where a search for another optimum starts."""
    two_sided = True
    """Beside a large variance, one may lie where the fixed effects have the opposite signs."""
    stray_modes = 0.0
    """As `protocol.stray_modes`."""
    limits: Limits | None = None
    separation: EscapeReader | None = None
    advice = (
        "Check that the response varies within clusters, beyond what the fixed and random effects can reproduce "
        "exactly."
    )
    """For when the original data cannot be fitted."""
    balanced = False
    """The one variance has levels that are about equally informative, and so one mode, however few they are."""

    def __init__(self, data: Scaled, layout: Layout) -> None:
        self.data, self.layout = data, layout

    @cached_property
    def identification(self) -> Identification:
        return Identification(self.data, self.layout, self.reml)

    @property
    @abstractmethod
    def cost(self) -> Cost:
        """Of one evaluation."""

    @property
    def n_evaluations(self) -> int:
        """About how many a refit takes."""
        k = self.layout.n_searched + len(self.layout.entries)
        return 6 if self.precision is None else 4 * (1 + k * (1 + self.precision.central))

    @abstractmethod
    def on(self, data: Scaled) -> "Deviance":
        """The same model for other data."""

    @abstractmethod
    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        """For resamples x clusters weights; or for resamples x rows responses, with one row of weights."""

    def with_second_modes(self) -> "Deviance":
        """For once a second mode has been seen: the same, without any short cut in looking for them."""
        return self

    def unchanged(self, copies: int = 1, responses: Array | None = None) -> BatchDeviance:
        """With every cluster once."""
        return self.of(np.ones((copies, self.data.n_clusters)), responses)

    @abstractmethod
    def cluster_terms(self, root: Array) -> Callable[[Array, float], Array]:
        """Given Psi's factor: from the kernels' beta and sigma to each cluster's negative log-likelihood."""

    @abstractmethod
    def modes(self, point: Array) -> Array:
        """The spherical random effects, in the order of `Scaled.random_design`."""

    def regular(self, weights: Array) -> Mask:
        """Which resamples are known to have a finite optimum. The others are never predicted."""
        return np.ones(len(weights), dtype=bool)

    def fingerprinter(self, optimum: Array, order: int | None) -> Fingerprinter | Unavailable | None:
        """For weights over clusters, about the state `optimum`. None leaves only each resample's own scores."""
        return by_differences(self.cluster_terms, self.layout, optimum, order)

    def cluster_sums(self) -> ClusterSums | None:
        """Given where a surrogate may pay. With our own kernels' analytic gradients, refitting is quicker."""
        return None

    def response_fingerprinter(self, optimum: Array) -> Fingerprinter | None:
        """For responses on the kernels' scale, if they share the work done at `optimum`. Its features are states."""
        return None
