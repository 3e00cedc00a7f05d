"""What fitted linear and generalised mixed models have in common: the fit, its parameters, and the ways to refit it.

`predictor` has their random effects, predictions and simulations.

`params` is one vector of the user's parameters, or a row of them for each resample. The `layout` says where each
*block* of them lies, such as the fixed effects. The *coefficients* are the fixed effects together with the family's
further parameters. The `scaling` puts the data on the scale at which the compiled kernels work. A *problem* is what the
engine refits, for one kind of resample. A *limit* is an optimum at which a parameter is infinite, as under separation,
and its *stand-in* is the large number that is held in its place.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Function, Indices, limits as size_limits, tolerances as tol, warn
from ...engine.protocol import Problem
from ..capabilities import Unsuited
from ..conditioning import spans
from ..design import Design, Grouping
from ..fixed_terms import FixedTerms
from ..sample import ChosenRows
from ..scales import VarianceComponents
from .deviance import Deviance
from .limit_reader import LimitReader
from .original_fit import fit_original
from .predictor import MixedPredictor
from .problem import MixedProblem
from .scaled import Scaled
from .scaling import Scaling
from .states import COVARIANCE, FIXED
from .unweighted import RebuiltProblem, ResponseProblem

_ON_BOUND = tol.RANK  # An estimate whose margin from a bound is less than this is on it, but for rounding.


class MixedModel(MixedPredictor):
    """A fitted mixed model. A subclass makes its scaling and its deviance, and then calls `fit`."""

    reml = False
    """If true, the model is fitted by restricted maximum likelihood."""
    singular: bool
    """If true, the estimate is on a bound or at a limit."""

    # Fitting.

    def fit(
        self,
        title: str,
        design: Design,
        scaling: Scaling,
        deviance: Deviance,
        constant: float,
        start: Array | None = None,
    ) -> None:
        """Fit the model, and set all its attributes.

        `constant` is what the deviance lacks of minus twice the log-likelihood. `start` has parameters to search from
        as well as the usual starts.
        """
        self.design = design
        self.scaling = scaling
        self.layout = scaling.layout
        self.groupings = design.predictors.groupings
        self.covariates = design.covariates
        self.table = None if design.table is None else (design.table, design.predictors.rows)
        sample = design.sample()
        if sample.clusters is not None:
            # Each cluster keeps the cross-products of the coefficients' columns and the response.
            cells = len(sample.units) * (self.layout.coefficients.size + 1) ** 2
            advice = "Use fewer fixed effects."
            size_limits.require(cells, size_limits.CELLS, "Clusters x squared fixed effects", advice)

        given_start = None if start is None else self.layout.states(start[None])
        original = fit_original(deviance, given_start)
        self.problem = MixedProblem(original.search, constant)
        self.singular = original.is_singular
        self.components = self._components(deviance)
        self.takes_fractions = deviance.additive and design.drawn is None
        self._warn_of_unidentified()
        self._describe_case_bootstrap()
        (shown,) = self.components.convert(self.problem.estimate[None], "variance")
        params = pd.Series(shown, self.layout.names, copy=True)
        loglik = -(original.deviance + constant) / 2
        super().__init__(title, sample, params, loglik)

    def _components(self, deviance: Deviance) -> VarianceComponents:
        """Tell where the variance components are, which are not identified, and how any stand-ins are shown."""
        unidentified = np.flatnonzero(deviance.identification.original).tolist()
        components = replace(self.layout.components, unidentified=tuple(unidentified))
        reader = LimitReader.of(self.problem)
        if reader is None:
            return components
        return replace(components, limits=reader.shown, approaches=reader.approaches)

    def _warn_of_unidentified(self) -> None:
        """Set the `caution`, and warn of it, if the data does not identify some parameters."""
        if not self.components.unidentified:
            return
        names = self.layout.names
        unidentified = ", ".join(names[place] for place in self.components.unidentified)
        self.caution = (
            f"The data does not identify {unidentified}, so NaN is given. A random slope's covariate may never vary "
            "within a cluster, or a term may repeat others, as in (factor || g). Leave out that slope or term."
        )
        warn(self.caution)

    @cached_property
    def _shared_factors(self) -> list[int]:
        """List the numbers of the factors whose levels are shared between those of the one that the user draws."""
        drawn = self.design.drawn
        if drawn is None:
            return []
        return [number for number, grouping in enumerate(self.groupings) if not drawn.contains(grouping)]

    def _describe_case_bootstrap(self) -> None:
        """Set what users are told of a case bootstrap with crossed factors: that there is none, or how it misleads."""
        drawn = self.design.drawn
        predictors = self.design.predictors
        if drawn is None:
            if self.groupings and predictors.outermost is None:
                crossed = " and ".join(grouping.name for grouping in predictors.outer)
                self.no_units = f"its factors {crossed} are crossed, so there is no one unit to draw"
            return
        shared = [self.groupings[number].name for number in self._shared_factors]
        if not shared:
            return
        self.draws_a_crossed_factor = True
        others = " and ".join(shared)
        self.case_note = f"Only {drawn.name} was resampled, so the intervals leave out the sampling of {others}."
        self.copies_note = (
            f"Copies of a level of {drawn.name} repeat its residuals, which passes for variation in {others}. So "
            'intervals do not hold for the variances there, nor for sigma. For those use scheme="parametric".'
        )
        biased = [component.name for component in self.layout.covariance.components if component.group in shared]
        for block in self.layout.blocks:
            if block.describes_noise:
                biased += block.names
        self.biased = biased

    # Its parameters.

    @property
    def fixed_names(self) -> list[str]:
        """Give the names of the fixed effects that have a coefficient."""
        return list(self.params.index[self.layout.in_params[FIXED]])

    @property
    def family_names(self) -> list[str]:
        """Give the names of the family's further parameters."""
        return [] if self.layout.family is None else list(self.layout.family.names)

    @property
    def has_sigma(self) -> bool:
        """Tell whether the residuals have a scale that is profiled out, as in a linear model."""
        return self.layout.has_sigma

    @property
    def residual_spreads(self) -> list[int]:
        return self.layout.residual_spreads

    @property
    def bounds(self) -> Array:
        return self.layout.bounds

    def check_truth(self, truth: Array) -> None:
        self.layout.check_truth(truth)

    @property
    def std_errors(self) -> pd.Series:
        """Give the standard errors of the fixed effects alone."""
        return super().std_errors.iloc[self.layout.in_params[FIXED]]

    def with_spreads_filled(self, params: Array) -> Array:
        """Give the fit's value to each variance or dispersion that separation leaves undetermined. Any would do."""
        is_free = np.isnan(params) & self.problem.have_escaped(params)[:, None]
        is_free[:, self.layout.in_params[FIXED]] = False
        return np.where(is_free, self.estimate, params)

    def params_from(self, coefficients: Array, psi: Array, sigma: Array | float = 1.0) -> Array:
        """Make rows of parameters from another package's values. Any added block is at its estimate.

        `coefficients` has each positive one as its logarithm. `psi` has the variance components, in the model's order.
        """
        layout = self.layout
        params = np.tile(self.estimate, (len(psi), 1))
        layout.put_coefficients(params, coefficients)
        params[:, layout.in_params[COVARIANCE]] = psi
        if layout.residual is not None:
            params[:, layout.in_params[layout.residual.key]] = np.reshape(sigma, (-1, 1))
        return params

    def logliks(self, coefficients: Array, psi: Array) -> Array:
        """Give the data's log-likelihood at each row of `params_from`, with what is profiled out at its best.

        So in a linear model the `coefficients` make no difference, and `psi` is relative to sigma^2.
        """
        every_cluster_once = np.ones((len(psi), self.n_weights))
        return self.problem.logliks(every_cluster_once, self.params_from(coefficients, psi))

    def notes(self) -> list[str]:
        """Give a line for the summary for each way in which the fit is singular: on a bound, or at a limit."""
        estimate = self.estimate[None]
        shown = estimate if self.components.limits is None else self.components.limits(estimate)
        (is_stand_in,) = (shown != estimate) & ~np.isnan(estimate)
        at_limits = self.params.index[is_stand_in]
        notes = []
        if self.singular and (at_limits.empty or self._is_on_a_bound()):
            notes.append("The fit is singular: a variance is 0, or some random effects are perfectly correlated.")
        if not at_limits.empty:
            notes.append(f"The fit is singular: its likelihood is highest in the limit of {', '.join(at_limits)}.")
        return notes

    def _is_on_a_bound(self) -> bool:
        """Tell whether the estimate is on any bound of the parameters."""
        margins = self.problem.margins(self.estimate[None])
        return bool((margins < _ON_BOUND).any())

    # Other models of the same kind.

    @abstractmethod
    def by_maximum_likelihood(self, design: Design | None = None) -> "MixedModel":
        """Fit the same kind of model by maximum likelihood, to this design or else its own."""

    def fitted_to(self, design: Design) -> "MixedModel":
        """Fit the same kind of model to this design, by the same criterion."""
        return self.by_maximum_likelihood(design)

    def submodel(self, formula: str) -> "MixedModel":
        return self.by_maximum_likelihood(self.design.reduced(formula))

    def with_columns(self, x: Array, names: list[str]) -> "MixedModel":
        return self.by_maximum_likelihood(self.design.with_columns(x, names))

    def fixed_terms(self) -> FixedTerms:
        return self.design.fixed_terms()

    def holds(self, small: "MixedModel") -> bool:
        """Tell whether some values of our parameters give each of a smaller model's terms."""
        ours = self.design.predictors
        theirs = small.design.predictors
        has_same_offset = np.isclose(theirs.offset, ours.offset, rtol=tol.CANCELLED)
        # Our fixed effects must make up any difference between the offsets too.
        shift = np.where(has_same_offset, 0, theirs.offset - ours.offset)
        if not spans(ours.fixed, np.column_stack([theirs.fixed, shift])):
            return False
        return all(self._holds_effects(grouping) for grouping in theirs.groupings)

    def _holds_effects(self, theirs: Grouping) -> bool:
        """Tell whether one of our factors has the same levels as another model's, and effects that span its own."""
        for ours in self.design.predictors.groupings:
            has_same_levels = theirs.contains(ours) and ours.contains(theirs)
            if has_same_levels and spans(ours.effects, theirs.effects):
                return True
        return False

    # Problems for the engine.

    @property
    def n_weights(self) -> int:
        """Count the clusters, each of which has one weight in a resample."""
        return self.problem.deviance.data.n_clusters

    @property
    def has_second_modes(self) -> bool:
        return self.problem.search.has_modes

    @property
    def has_dear_covariances(self) -> bool:
        """Tell whether the fixed effects' covariance needs a Hessian by differences, as when they are searched."""
        return not self.layout.fixed.is_profiled

    def case_problem(self) -> Problem:
        """Give the problem of weights over the units. Where a weight cannot stand for copies, those are built."""
        if not self.has_units:
            raise Unsuited(f"{self.no_units}. Name the factor to draw by clusters=")
        return self.problem if self.takes_fractions else self.rows_problem(self.sample.drawn_rows)

    def rows_problem(self, rows: ChosenRows) -> Problem:
        """Make the problem of refitting to some of the sample's rows, which are chosen anew for each resample."""
        data = self.problem.deviance.data
        shared = self._shared_factors

        def build(resample: Array) -> Scaled:
            chosen, copies = rows(resample)
            return data.take(chosen, copies, shared)

        return RebuiltProblem(self.problem.search, self.problem.constant, build, thread_safe=True)

    def data_problem(self, data: Function) -> Problem:
        """Make the problem of refitting to new data sets. Only the predictors are read from them."""

        def build(resample: Array) -> Scaled:
            predictors = self.design.recode(data(resample), [grouping.name for grouping in self.groupings])
            return self.scaling.apply(predictors, self.design.response.values)

        self._check_reads_new_data()
        return RebuiltProblem(self.problem.search, self.problem.constant, build)

    def _check_reads_new_data(self) -> None:
        """Try the design on one row, so that one which cannot read new data refuses before any resample is made."""
        self.design.recode(self.design.data.head(1))

    def response_problem(self) -> ResponseProblem:
        centre, gain = self.scaling.response_map(self.design.predictors)
        return ResponseProblem(self.problem.search, self.problem.constant, centre, gain)

    def problem_amid(self, responses: Array) -> ResponseProblem:
        return self.response_problem().amid(responses)

    # Its data.

    @property
    def cluster_codes(self) -> list[Indices]:
        return [grouping.codes for grouping in self.groupings]

    def observations(self) -> list[Any]:
        return [self.design.response.values, self.design.response.weights]

    def contents(self) -> list[Any]:
        """List the arrays that change if the data does."""
        contents = [*self.observations(), self.design.predictors.fixed, self.design.predictors.offset]
        for grouping in self.groupings:
            contents += [grouping.codes, grouping.effects]
        return contents
