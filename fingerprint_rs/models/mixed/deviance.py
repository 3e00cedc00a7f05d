"""What the search needs from whoever computes a mixed model's deviance: our kernels, or lme4."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core import Array, Indices, Mask
from ...engine.protocol import Cost, Fingerprinter, Status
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


@dataclass(frozen=True)
class BatchDeviance:
    """The deviance of some resamples."""

    evaluate: Callable[[Indices, Array], Values]
    """For these of the resamples, at a point each."""
    faults: Status
    """For each resample, nothing, or the reason why it has no optimum. `evaluate` may add to them."""
    newton: Callable[[Indices, Array, float], tuple[Array, Indices]] | None = None
    """A quicker search. From resamples, their first Psi and a tolerance, to what `newton.fit` gives."""
    remarks: Any = ""
    """For each resample, any warning that its last evaluation gave."""
    data: Scaled | None = None
    """Given if it is one resample, with rows of its own."""


def blanks(n: int) -> Status:
    return np.full(n, "", dtype=object)


class Deviance(ABC):
    """The deviance of one data set, up to a constant."""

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
        """Which resamples are known to have an optimum. The others are never predicted."""
        return np.ones(len(weights), dtype=bool)

    def fingerprinter(self, optimum: Array, order: int | None) -> Fingerprinter | str:
        """For weights over clusters, about the state `optimum`."""
        return by_differences(self.cluster_terms, self.layout, optimum, order)

    def cluster_sums(self) -> ClusterSums | None:
        """Given where a surrogate may pay. With our own kernels' analytic gradients, refitting is quicker."""
        return None

    def response_fingerprinter(self, optimum: Array) -> Fingerprinter | None:
        """For responses on the kernels' scale, if they share the work done at `optimum`. Its features are states."""
        return None
