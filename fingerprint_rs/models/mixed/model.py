"""What fitted linear and generalised mixed models have in common.

`params` is one vector of the user's parameters, or a row of them for each resample. The *linear predictor* eta is a
fixed part plus the random effects of each grouping factor. `layout` defines the other terms.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Function, Indices, limits, tolerances as tol, warn
from ...engine.protocol import Problem
from ..base import Model
from ..capabilities import Scorer, Unsuited
from ..conditioning import spans
from ..curves import linear_predictor
from ..design import Design, Grouping, Predictors
from ..estimators import Estimator, Simulations, by_refits
from ..fixed_terms import FixedTerms
from ..prediction_capabilities import Normals
from ..response import Response
from ..sample import ChosenRows
from ..scales import VarianceComponents
from ..simulation import Effects, Simulator, with_effects
from .conditional import conditional_effects
from .deviance import Deviance, SimulatedScores
from .limit_reader import LimitReader
from .one_step import one_step
from .original_fit import fit_original
from .problem import MixedProblem
from .scaled import Scaled
from .scaling import Scaling
from .states import COVARIANCE, FIXED
from .unweighted import RebuiltProblem, ResponseProblem


class MixedModel(Model):
    """A fitted mixed model. A subclass makes its scaling and its deviance, and then calls `fit`."""

    problem: MixedProblem
    reml = False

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
            cells = len(sample.units) * (self.layout.coefficients.size + 1) ** 2
            limits.require(cells, limits.CELLS, "Clusters x squared fixed effects", "Use fewer fixed effects.")

        original = fit_original(deviance, None if start is None else self.layout.states(start[None]))
        self.problem = MixedProblem(original.search, constant)
        self.singular = original.is_singular
        self.components = self._components(deviance)
        self.takes_fractions = deviance.additive and design.drawn is None
        self._warn_of_unidentified()
        self._describe_case_bootstrap()
        shown = self.components.convert(self.problem.estimate[None], "variance")[0]
        params = pd.Series(shown, self.layout.names, copy=True)
        super().__init__(title, sample, params, -(original.deviance + constant) / 2)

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
            "within a cluster, or a term may repeat others, as in (factor || g)."
        )
        warn(self.caution)

    @cached_property
    def _shared_factors(self) -> list[int]:
        """The numbers of the factors whose levels are shared between levels of the one that the user chose to draw."""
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
        """The names of the fixed effects that have a coefficient."""
        return list(self.params.index[self.layout.in_params[FIXED]])

    @property
    def family_names(self) -> list[str]:
        """The names of the family's further parameters."""
        return [] if self.layout.family is None else list(self.layout.family.names)

    @property
    def has_sigma(self) -> bool:
        """Whether the residuals have a scale that is profiled out, as in a linear model."""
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
        """Those of the fixed effects alone."""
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
        return self.problem.logliks(np.ones((len(psi), self.n_weights)), self.params_from(coefficients, psi))

    def notes(self) -> list[str]:
        """Tell whether the fit is singular, by being on a bound or at a limit."""
        estimate = self.estimate[None]
        shown = estimate if self.components.limits is None else self.components.limits(estimate)
        at_limits = self.params.index[((shown != estimate) & ~np.isnan(estimate))[0]]
        notes = []
        if self.singular and (at_limits.empty or (self.problem.margins(estimate) < tol.RANK).any()):
            notes.append("The fit is singular: a variance is 0, or some random effects are perfectly correlated.")
        if not at_limits.empty:
            notes.append(f"The fit is singular: its likelihood is highest in the limit of {', '.join(at_limits)}.")
        return notes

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

    # Random effects.

    @property
    def effect_spans(self) -> list[slice]:
        """Where each factor's effects lie among those of all the factors."""
        sizes = [len(grouping.effect_names) for grouping in self.groupings]
        ends = np.cumsum(sizes, dtype=np.intp).tolist()
        return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]

    def effects(self, params: Array) -> list[Effects]:
        """Give each factor's distribution of random effects, on the user's scale.

        One vector of parameters gets a root from the Cholesky factor. Rows get symmetric roots, which never jump.
        """
        covariance = self.layout.covariance
        unit = self.layout.unit
        states = self.layout.states(np.atleast_2d(params))
        if params.ndim == 1:
            root = states.sigma[0] * (unit * covariance.basis @ covariance.root(states.psi[0]))
        else:
            root = states.sigma[:, None, None] * unit * covariance.basis @ covariance.symmetric_roots(states.psi)
        factors = zip(self.groupings, self.effect_spans, strict=True)
        return [Effects(grouping.codes, grouping.effects, root[..., span, span]) for grouping, span in factors]

    @cached_property
    def spherical_modes(self) -> list[Array]:
        """For each factor, levels x effects: the conditional modes, on the scale where effects have variance 1."""
        state = self.layout.states(self.estimate[None])
        all_modes = self.problem.deviance.modes(self.layout.points(state)[0]) / state.sigma[0]
        by_factor = []
        start = 0
        for grouping in self.groupings:
            n_levels = len(grouping.labels)
            end = start + n_levels * len(grouping.effect_names)
            by_factor.append(all_modes[start:end].reshape(n_levels, -1))
            start = end
        return by_factor

    @cached_property
    def modes(self) -> list[Array]:
        """For each factor, levels x effects: the conditional modes, on the user's scale."""
        factors = zip(self.spherical_modes, self.effects(self.estimate), strict=True)
        return [spherical @ effects.root.T for spherical, effects in factors]

    def conditional_effects(self, params: Array, wanted: list[Indices], normals: Normals) -> list[Array]:
        return conditional_effects(self, params, wanted, normals)

    @cached_property
    def working_response(self) -> tuple[Array, Array]:
        """Each row's weight W, and W times its response, in the linear model that is nearest to this one at the fit."""
        response = self.design.response
        return response.weights, response.weights * response.values

    # Predictions.

    def fixed_part(self, predictors: Predictors, params: Array) -> Array:
        """Give the linear predictor without random effects."""
        beta = params[..., self.layout.in_params[FIXED]]
        return (predictors.fixed[:, self.scaling.fixed.kept] @ beta.T).T + predictors.offset

    def fitted_predictor(self, new: Predictors) -> Array:
        """Give the linear predictor at the fit, with the conditional modes if `new` has the grouping factors.

        A level that was not fitted gets 0.
        """
        eta = self.fixed_part(new, self.estimate)
        if not new.groupings:
            return eta
        for fitted, grouping, modes in zip(self.groupings, new.groupings, self.modes, strict=False):
            by_level = pd.DataFrame(modes, fitted.labels).reindex(grouping.labels, fill_value=0.0).to_numpy()
            eta += np.sum(grouping.effects * by_level[grouping.codes], axis=1)
        return eta

    def mean(self, eta: Array, params: Array, predictors: Predictors, rows: Any = slice(None)) -> Array:
        """Give the expected response of some rows, from their linear predictor.

        `params` may have a row for each row of `eta`.
        """
        return eta

    def expected(self, new: Predictors) -> Array:
        return self.mean(self.fitted_predictor(new), self.estimate, new)

    def predict(self, data: Any = None, random_effects: bool = True) -> pd.Series:
        """Give the expected response of each row of `data`, or of each that was fitted. It is NaN if incomplete."""
        if data is None:
            new = self.design.predictors
        else:
            needed_factors = [grouping.name for grouping in self.groupings] if random_effects else []
            new = self.design.recode(data, needed_factors)
        predictions = np.full(len(new.index), np.nan)
        predictions[new.rows] = self.expected(new if random_effects else replace(new, groupings=[]))
        series = pd.Series(predictions, new.index, name="prediction")
        return series[new.rows] if data is None else series

    def means(self, predictors: Predictors) -> Callable[..., Array]:
        """Make the function from rows of parameters to expected responses, with random effects of 0.

        It may be given the numbers of some rows of data as well.
        """
        return partial(self._means, predictors.fixed[:, self.scaling.fixed.kept], predictors)

    def _means(self, x: Array, predictors: Predictors, params: Array, rows: Indices | slice = slice(None)) -> Array:
        """Give the expected responses of some rows of `x`, which has the columns that have a coefficient."""
        beta = params[:, self.layout.in_params[FIXED]]
        eta = linear_predictor(beta, x[rows]) + predictors.offset[rows]
        return self.mean(eta, params, predictors, rows)

    def scorer(self) -> Scorer:
        """Make what scores parameters by their expected responses, with random effects of 0."""
        if not self.design.response.weights.all():
            raise Unsuited("some rows have no trials or no weight, and so no loss. Leave them out of the fit")
        return Scorer(self.design.response.observed, self.means(self.design.predictors))

    # Simulation.

    @abstractmethod
    def responder(self, params: Array, predictors: Predictors, response: Response) -> Callable[[Array, Array], Array]:
        """Make the function from linear predictors and as many uniform numbers to responses.

        Those have the weights of `response`.
        """

    def simulator(self, params: Array, design: Design | None = None) -> Simulator:
        """Make the mechanism that simulates new random effects and responses, for this design or else its own."""
        if design is None:
            design = self.design
        predictors = design.predictors
        effects = self.simulated_effects(params, predictors.groupings)
        respond = self.responder(params, predictors, design.response)
        return with_effects(effects, self.fixed_part(predictors, params), respond)

    def simulated_effects(self, params: Array, groupings: list[Grouping]) -> list[Effects]:
        """Give the distributions of random effects for `groupings`: our factors, in our order, on any rows."""
        factors = zip(groupings, self.effects(params), strict=True)
        return [Effects(grouping.codes, grouping.effects, fitted.root) for grouping, fitted in factors]

    def estimator(self, problem: Problem, simulations: Simulations) -> Estimator:
        """Tell the parameters of new responses by one scoring step, and those of whole new data sets by refits."""
        if not isinstance(problem, ResponseProblem):
            return by_refits(problem, simulations)
        return one_step(problem, simulations, self.simulated_scores)

    @property
    def simulated_scores(self) -> Callable[[Deviance, Array], SimulatedScores] | None:
        """The way to simulate the scores at a point without making any responses, if there is one."""
        return None

    # Problems for the engine.

    @property
    def n_weights(self) -> int:
        return self.problem.deviance.data.n_clusters

    @property
    def has_second_modes(self) -> bool:
        return self.problem.search.has_modes

    @property
    def has_dear_covariances(self) -> bool:
        """Fixed effects that are searched get their covariance from a Hessian by differences."""
        return not self.layout.fixed.is_profiled

    def case_problem(self) -> Problem:
        """Give the problem of weights over the units. Where a weight cannot stand for copies, those are built."""
        if self.no_units:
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

        self.design.recode(self.design.data.head(1))  # A design that cannot read new data refuses here, at once.
        return RebuiltProblem(self.problem.search, self.problem.constant, build)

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
