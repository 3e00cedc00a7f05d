"""The capability by which a model plans a study, as `power` needs. It is a protocol, as in `capabilities`.

A planned study has a `Design` of its own, which may have more or fewer rows than the model's. Its *truth* is one vector
of parameters, from which responses are simulated. A *problem* is the model's optimisation for a *batch*, which is an
array with a row for each simulation.
"""

from typing import Protocol, runtime_checkable

import pandas as pd

from ..core import Array
from ..engine.protocol import Likelihood, Problem
from .design import Design
from .scales import VarianceComponents
from .simulation import Simulator


class LikelihoodOfResponses(Problem, Likelihood, Protocol):
    """A problem whose batches hold responses, and which also gives their log-likelihoods and covariances."""


@runtime_checkable
class PlansStudies(Protocol):
    """The model can simulate responses for another design, and fit models of its own kind to them."""

    design: Design
    params: pd.Series
    estimate: Array
    components: VarianceComponents

    @property
    def fixed_names(self) -> list[str]:
        """List the names of the fixed effects that have a coefficient."""

    @property
    def family_names(self) -> list[str]:
        """List the names of the family's parameters beyond the mean, such as a dispersion."""

    @property
    def has_second_modes(self) -> bool:
        """Tell whether the model's fit met several local optima, so that every refit would be searched for them."""

    @property
    def has_dear_covariances(self) -> bool:
        """Tell whether the covariance of a refit's fixed effects costs about as much as the refit."""

    def check_truth(self, truth: Array) -> None:
        """Raise ValueError if no data could come from these parameters."""

    def simulator(self, params: Array, design: Design | None = None) -> Simulator:
        """Make the mechanism that simulates responses from these parameters, for this design or else its own."""

    def fitted_to(self, design: Design) -> "PlansStudies":
        """Fit the same kind of model to this design, by the same criterion."""

    def by_maximum_likelihood(self, design: Design | None = None) -> "PlansStudies":
        """Fit the same kind of model by maximum likelihood, to this design or else its own."""

    def problem_amid(self, responses: Array) -> LikelihoodOfResponses:
        """Make the problem of refitting to responses like these. Its `estimate` is in the midst of their fits."""
