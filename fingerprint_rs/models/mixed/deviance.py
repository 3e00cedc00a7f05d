"""What the search needs from whoever computes a mixed model's deviance: our kernels, or lme4.

The *deviance* is minus twice the log-likelihood, up to a constant. A *batch* is some resamples of one data set. Each is
given by weights over the clusters, or by a new response.

A *state* is a row of all the parameters, on the scale at which the compiled kernels work. A *point* is the part of it
that a search moves, without what is *profiled out*, whose best values the deviance finds by itself. The *coefficients*
are the fixed effects together with the family's further parameters, such as a dispersion. Psi is the random effects'
covariance over sigma^2.

A *limit* is an optimum at which a further parameter is infinite. A resample is *separated* if its fixed effects or a
variance are best at infinity, and its *escape* is the way there. A *fingerprint* is a cheap summary of a resample, from
which the engine predicts its optimum. A *surrogate* interpolates all resamples' deviances from shared evaluations.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ...engine.outcomes import OK, Status, Unavailable
from ...engine.protocol import Cost, Fingerprinter
from ...optimise.differences import Precision
from .fingerprints import ClusterTerms, by_differences
from .identification import Identification
from .infinities import Escape, EscapeReader, Limits, Settle
from .layout import Layout
from .scaled import Scaled
from .states import Endings, Profiled, States
from .sums import ClusterSums

_EVALUATIONS_WITH_GRADIENTS = 6  # A refit takes about this many evaluations, if each gives a gradient.
STEPS_OF_A_REFIT = 4
"""A refit takes about this many steps, if its gradients are taken by differences."""


@dataclass(frozen=True)
class Values:
    """What evaluating a deviance gives. Each array has one row for each point."""

    deviance: Array
    """The deviance, or NaN where it is undefined."""
    profiled: Profiled
    """The best values of the parameters that are profiled out."""
    gradient: Array | None = None
    """The deviance's gradient in the point's coordinates. It must be given unless the `Deviance` needs differences, or
    its batches have a `newton`."""
    factor: Array | None = None
    """The Cholesky factor of X'V^-1 X, where X has the kernels' columns and sigma^2 V is the response's covariance. It
    is None unless the fixed effects are profiled out."""


Evaluator = Callable[[Indices, Array], Values]
"""A function that evaluates some resamples of a batch, given their numbers and a point for each."""


class NewtonSearch(Protocol):
    """A deviance's own search, which is quicker than the general one."""

    def __call__(self, rows: Indices, starts: States, tolerance: float, *, is_original_fit: bool) -> Endings:
        """Search some resamples of a batch, from a start each, until a step would gain less than `tolerance`."""


@dataclass(frozen=True)
class BatchDeviance:
    """The deviance of each resample of a batch."""

    evaluate: Evaluator
    """The function that evaluates some of the resamples, at a point each."""
    faults: Status
    """The failure that says why each resample has no optimum, or else `OK`. `evaluate` may add to them."""
    newton: NewtonSearch | None = None
    """The deviance's own search, or None if the general one is to be used."""
    warnings: Status | None = None
    """The warning that each resample's last evaluation gave, or else `OK`. It is None if evaluations cannot warn."""
    data: Scaled | None = None
    """The data of the batch's one resample, if that has rows of its own. It is None for any other batch."""
    roughly: Evaluator | None = None
    """A quicker `evaluate` for a search. Its error is far below what the move since the last point changed."""
    settle: Settle | None = None
    """The function that moves stopped searches on to their limits, or None if no search can need that."""
    nearer: Array | None = None
    """The better starts that the screen for separation found, or None if it looks for none. Each resample has a row of
    coefficients as in a state, which is NaN if no start was found."""
    find_escapes: Callable[[], dict[int, Escape | None]] | None = None
    """A function that finds the escape of each resample whose fault is that it may be separated. It gives None for one
    that proves not to be."""

    @property
    def quickest(self) -> Evaluator:
        """Give `roughly` if there is one, and otherwise `evaluate`."""
        return self.evaluate if self.roughly is None else self.roughly

    @property
    def are_troubled(self) -> Mask:
        """Tell which resamples have a fault or a warning."""
        troubled = self.faults != OK
        if self.warnings is not None:
            troubled |= self.warnings != OK
        return np.asarray(troubled)


class Scores(NamedTuple):
    """What evaluating the deviance of some simulated responses would give, with a row for each."""

    gradient: Array
    """The deviance's gradient, less a constant that is the same for every response."""
    profiled: Profiled
    """The best values of the parameters that are profiled out."""


class SimulatedScores(ABC):
    """The deviance's gradients at one point for simulated responses, found without making the responses."""

    n_uniforms: int
    """The number of uniform random numbers that one resample needs."""
    cost: Cost
    """The cost of one resample at one true state."""

    @abstractmethod
    def observed(self) -> Array:
        """Give the gradient for the original data, less the same constant."""

    @abstractmethod
    def drawn(self, uniforms: Array) -> Callable[[Indices, States], Scores]:
        """Draw the noise of some resamples, from a row of uniform numbers each.

        The function that is returned takes places among those resamples, and a true state for each.
        """


class Deviance(ABC):
    """The deviance of one data set. Its attributes are facts about it, from which `search` and `starts` decide."""

    data: Scaled
    """The data set, on the kernels' scale."""
    layout: Layout
    """The blocks of the model's parameters."""

    is_built_in = True
    """If true, our own kernels compute the deviance, and not lme4."""
    precision: Precision | None = None
    """The way to take the deviance's gradient by differences. It is None if that is analytic, or if `has_newton`."""
    additive = True
    """If true, a weight on a cluster stands for that many copies. Otherwise each resample is built anew."""
    has_newton = False
    """If true, batches come with a search of their own, which takes no longer than a gradient would."""
    reml = False
    """If true, the deviance is that of the restricted likelihood (REML)."""
    limits: Limits | None = None
    """The ways in which the family's further parameters can be best at infinity, or None if none is known."""
    separation: EscapeReader | None = None
    """The reader of separated resamples' parameters, or None if no resample can be separated."""
    advice = (
        "Check that the response varies within clusters, beyond what the fixed and random effects can reproduce "
        "exactly."
    )
    """The advice that the user is given if the original data cannot be fitted."""

    is_approximate = False
    """If true, the random effects are integrated out by Laplace's approximation or by quadrature, and not exactly."""
    factorises_all_levels = False
    """If true, an evaluation factorises one matrix over the levels of all the factors, as suits many levels."""
    is_balanced = False
    """If true, the one variance has about equally informative levels, and so one mode, however few they are."""
    is_slow_from_opposite_signs = False
    """If true, a search from fixed effects of the opposite signs can take thousands of evaluations to come back."""

    def __init__(self, data: Scaled, layout: Layout) -> None:
        self.data = data
        self.layout = layout

    @cached_property
    def identification(self) -> Identification:
        """Give the tests of which variance components the data and its resamples identify."""
        return Identification(self.data, self.layout, reml=self.reml)

    @property
    @abstractmethod
    def cost(self) -> Cost:
        """Give the cost of one evaluation."""

    @property
    def needs_differences(self) -> bool:
        """Tell whether the gradient must be taken by differences, for want of an analytic one or a Newton search."""
        return self.precision is not None

    @property
    def differences(self) -> Precision:
        """Give the way to take the gradient of a deviance that `needs_differences`."""
        assert self.precision is not None
        return self.precision

    @property
    def has_coarse_steps(self) -> bool:
        """Tell whether the deviance needs differences, and is too rough for those of a fine step."""
        return self.needs_differences and self.differences.step > tol.FINE_STEP

    @property
    def n_evaluations(self) -> int:
        """Tell about how many evaluations a refit takes."""
        if not self.needs_differences:
            return _EVALUATIONS_WITH_GRADIENTS
        evaluations_per_coordinate = 2 if self.differences.central else 1
        return STEPS_OF_A_REFIT * (1 + self.layout.n_coordinates * evaluations_per_coordinate)

    @abstractmethod
    def on(self, data: Scaled) -> "Deviance":
        """Make the deviance of the same model for other data."""

    @abstractmethod
    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        """Make the deviance of a batch.

        The batch is resamples x clusters `weights`; or resamples x rows `responses`, with one row of weights for all.
        """

    def unchanged(self, copies: int = 1, responses: Array | None = None) -> BatchDeviance:
        """Make the deviance of a batch that has every cluster once: of copies of the data, or of new responses."""
        return self.of(np.ones((copies, self.data.n_clusters)), responses)

    def without_short_cuts(self) -> "Deviance":
        """Give the same deviance, but one whose `newton` searches from every start in earnest."""
        return self

    @abstractmethod
    def cluster_terms(self, state: States) -> ClusterTerms:
        """Make the function from the kernels' coefficients and sigma to each cluster's negative log-likelihood.

        Psi and any added blocks are held at their values in the one `state`, so that work on those is done only once.
        """

    @abstractmethod
    def modes(self, point: Array) -> Array:
        """Give the random effects' conditional modes at a point, in the order of `Scaled.random_design`.

        They are *spherical*, as lme4's u is: Psi's Cholesky factor takes them to the effects themselves.
        """

    def regular(self, weights: Array) -> Mask:
        """Tell which resamples are known to have a finite optimum. The others are never predicted."""
        return np.ones(len(weights), dtype=bool)

    def fingerprinter(self, optimum: States, order: int | None) -> Fingerprinter | Unavailable | None:
        """Make fingerprints of weights over the clusters, about the `optimum`, or tell why there are none.

        None leaves the caller to make them of each resample's own scores.
        """
        return by_differences(self.cluster_terms, self.layout, optimum, order)

    def cluster_sums(self) -> ClusterSums | None:
        """Give the deviance as sums over clusters, if a surrogate may pay.

        With our own kernels' analytic gradients, refitting is quicker.
        """
        return None

    def response_fingerprinter(self, optimum: States) -> Fingerprinter | None:
        """Make fingerprints of responses on the kernels' scale, if they can share the work done at the `optimum`.

        Their features must be made by `states.as_features`.
        """
        return None
