"""What fitted linear and generalised mixed models have in common."""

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
from ..simulation import Effects, Simulator, with_effects
from . import search
from .conditional import conditional_effects
from .deviance import Deviance, SimulatedScores
from .limit_reader import LimitReader
from .one_step import one_step
from .problem import MixedProblem, RebuiltProblem, ResponseProblem
from .scaled import Scaled, Scaling


class MixedModel(Model):
    """A fitted mixed model."""

    problem: MixedProblem
    reml = False

    def fit(
        self,
        title: str,
        design: Design,
        scaling: Scaling,
        deviance: Deviance,
        constant: float,
        start: Array | None = None,
    ) -> None:
        """`constant` is what the deviance lacks of -2 log-likelihood. `start` has parameters to search from as well."""
        self.design, self.scaling, self.layout = design, scaling, scaling.layout
        predictors, sample, self.groupings = design.predictors, design.sample(), design.predictors.groupings
        cells = len(sample.units) * (self.layout.n_fixed + 1) ** 2 * (sample.clusters is not None)
        limits.require(cells, limits.CELLS, "Clusters x squared fixed effects", "Use fewer fixed effects.")
        found, self.singular = search.fit(deviance, None if start is None else self.layout.states(start[None]))
        self.problem = MixedProblem(found, constant)
        effects = [(name, each.name) for each in predictors.groupings for name in each.effect_names]
        fixed_names = [predictors.fixed_names[column] for column in scaling.fixed.kept]
        names = self.layout.names(fixed_names, [name for name, _ in effects], [group for _, group in effects])
        unidentified = np.flatnonzero(deviance.identification.original).tolist()
        self.components = replace(self.layout.covariances(), unidentified=tuple(unidentified))
        if (reader := LimitReader.of(self.problem)) is not None:
            self.components = replace(self.components, limits=reader.shown, approaches=reader.approaches)
        if unidentified:
            self.caution = (
                f"The data does not identify {', '.join(names[i] for i in unidentified)}, so NaN is given. A random "
                "slope's covariate may never vary within a cluster, or a term may repeat others, as in (factor || g)."
            )
            warn(self.caution)
        self.table = None if design.table is None else (design.table, predictors.rows)
        self.covariates, drawn = design.covariates, design.drawn
        self._shared = [i for i, each in enumerate(self.groupings) if drawn is not None and not drawn.contains(each)]
        self.takes_fractions = deviance.additive and drawn is None
        if drawn is not None and self._shared:
            others = " and ".join(self.groupings[i].name for i in self._shared)
            self.case_note = f"Only {drawn.name} was resampled, so the intervals leave out the sampling of {others}."
            self.copies_note = (
                f"Copies of a level of {drawn.name} repeat its residuals, which passes for variation in {others}. So "
                'intervals do not hold for the variances there, nor for sigma. For those use scheme="parametric".'
            )
            self.biased = self._biased_by_copies(names[len(fixed_names) :])
        elif drawn is None and self.groupings and predictors.outermost is None:
            crossed = " and ".join(each.name for each in predictors.outer)
            self.no_units = f"its factors {crossed} are crossed, so there is no one unit to draw"
        params = pd.Series(self.components.convert(self.problem.estimate[None], "variance")[0], names, copy=True)
        super().__init__(title, sample, params, -(found.centre[-1] + constant) / 2)

    def _biased_by_copies(self, names: list[str]) -> list[str]:
        """Of the `names` after the fixed effects: the shared factors' components, and how rows vary about their means.

        Thresholds are named with a bar, as components are, and are not biased.
        """
        shared = tuple(f"|{self.groupings[i].name}" for i in self._shared)
        components, rest = names[: len(self.layout.entries)], names[len(self.layout.entries) :]
        return [name for name in components if name.endswith(shared)] + [name for name in rest if "|" not in name]

    @abstractmethod
    def by_maximum_likelihood(self, design: Design | None = None) -> "MixedModel":
        """The same kind of model by maximum likelihood, for this design or another."""

    def submodel(self, formula: str) -> "MixedModel":
        return self.by_maximum_likelihood(self.design.reduced(formula))

    def fitted_to(self, design: Design) -> "MixedModel":
        """The same kind of model, by the same criterion."""
        return self.by_maximum_likelihood(design)

    def fixed_terms(self) -> FixedTerms:
        return self.design.fixed_terms()

    def with_columns(self, x: Array, names: list[str]) -> "MixedModel":
        return self.by_maximum_likelihood(self.design.with_columns(x, names))

    @abstractmethod
    def responder(self, params: Array, predictors: Predictors, response: Response) -> Callable[[Array, Array], Array]:
        """From linear predictors and as many uniform numbers to responses, which have the weights of `response`."""

    def simulator(self, params: Array, design: Design | None = None) -> Simulator:
        predictors = (design := design or self.design).predictors
        effects = self.simulated_effects(params, predictors.groupings)
        respond = self.responder(params, predictors, design.response)
        return with_effects(effects, self.fixed_part(predictors, params), respond)

    def simulated_effects(self, params: Array, groupings: list[Grouping]) -> list[Effects]:
        """For our factors, in our order, on any rows."""
        own = zip(self.effects(params), groupings, strict=True)
        return [Effects(each.codes, each.effects, effects.root) for effects, each in own]

    def conditional_effects(self, params: Array, wanted: list[Indices], normals: Normals) -> list[Array]:
        return conditional_effects(self, params, wanted, normals)

    def with_spreads_filled(self, params: Array) -> Array:
        """Give the fit's value to each variance or dispersion that separation leaves undetermined. Any would do."""
        free = np.isnan(params) & self.problem.have_escaped(params)[:, None]
        free[:, : len(self.scaling.fixed.kept)] = False
        return np.where(free, self.estimate, params)

    def estimator(self, problem: Problem, simulations: Simulations) -> Estimator:
        """Tell the parameters of new responses by one scoring step, and those of whole new data sets by refits."""
        if not isinstance(problem, ResponseProblem):
            return by_refits(problem, simulations)
        return one_step(problem, simulations, self.simulated_scores)

    @property
    def simulated_scores(self) -> Callable[[Deviance, Array], SimulatedScores] | None:
        """The way to simulate the scores at a point without making any responses, if there is one."""
        return None

    @property
    def cluster_codes(self) -> list[Indices]:
        return [grouping.codes for grouping in self.groupings]

    def holds(self, small: "MixedModel") -> bool:
        """Whether some values of our parameters give each of a smaller model's terms."""
        ours, theirs = self.design.predictors, small.design.predictors
        shift = np.where(np.isclose(theirs.offset, ours.offset, rtol=tol.CANCELLED), 0, theirs.offset - ours.offset)
        return spans(ours.fixed, np.column_stack([theirs.fixed, shift])) and all(
            any(
                own.contains(each) and each.contains(own) and spans(each.effects, own.effects)
                for each in ours.groupings
            )
            for own in theirs.groupings
        )

    @property
    def std_errors(self) -> pd.Series:
        return super().std_errors[: len(self.scaling.fixed.kept)]

    def notes(self) -> list[str]:
        held = self.components.limits(self.estimate[None])[0] if self.components.limits else self.estimate
        limited, notes = self.params.index[(held != self.estimate) & ~np.isnan(self.estimate)], []
        if self.singular and (limited.empty or (self.problem.margins(self.estimate[None]) < tol.RANK).any()):
            notes.append("The fit is singular: a variance is 0, or some random effects are perfectly correlated.")
        if not limited.empty:
            notes.append(f"The fit is singular: its likelihood is highest in the limit of {', '.join(limited)}.")
        return notes

    def predict(self, data: Any = None, random_effects: bool = True) -> pd.Series:
        fitted = self.groupings if random_effects else []
        new = self.design.predictors if data is None else self.design.recode(data, [each.name for each in fitted])
        predictions = np.full(len(new.index), np.nan)
        predictions[new.rows] = self.expected(new if random_effects else replace(new, groupings=[]))
        series = pd.Series(predictions, new.index, name="prediction")
        return series[new.rows] if data is None else series

    def fitted_predictor(self, new: Predictors) -> Array:
        """With the modes of any factors that `new` has. A level that was not fitted gets 0."""
        values = self.fixed_part(new, self.estimate)
        for known, grouping, modes in zip(self.groupings, new.groupings, new.groupings and self.modes, strict=False):
            levels = pd.DataFrame(modes, known.labels).reindex(grouping.labels, fill_value=0.0).to_numpy()
            values += np.sum(grouping.effects * levels[grouping.codes], axis=1)
        return values

    def expected(self, new: Predictors) -> Array:
        return self.mean(self.fitted_predictor(new), self.estimate, new)

    @cached_property
    def working_response(self) -> tuple[Array, Array]:
        """Each row's W and Wy, in the linear model that is nearest to this one at the fit."""
        response = self.design.response
        return response.weights, response.weights * response.values

    def mean(self, eta: Array, params: Array, predictors: Predictors, rows: Any = slice(None)) -> Array:
        """The expected response of some rows, from their linear predictor. `params` may be one for each of `eta`."""
        return eta

    def means(self, predictors: Predictors) -> Callable[..., Array]:
        """From rows of parameters to the expected responses, of all rows or some, with random effects of 0."""
        return partial(self._means, predictors.fixed[:, self.scaling.fixed.kept], predictors)

    def _means(self, fixed: Array, predictors: Predictors, params: Array, rows: Indices | slice = slice(None)) -> Array:
        eta = linear_predictor(params[:, : fixed.shape[1]], fixed[rows]) + predictors.offset[rows]
        return self.mean(eta, params, predictors, rows)

    @property
    def n_weights(self) -> int:
        return self.problem.deviance.data.n_clusters

    @property
    def bounds(self) -> Array:
        bounds = super().bounds
        bounds[0, np.isin(self.layout.user_order, self.layout.logged)] = 0
        bounds[0, self.params.index == "sigma"] = 0 if self.layout.has_sigma else -np.inf
        return bounds

    def logliks(self, beta: Array, psi: Array) -> Array:
        """Of the data, at rows of the user's beta (unless it is profiled out) and of the user's Psi's free entries."""
        ones, layout = np.ones((len(psi), self.n_weights)), self.layout
        return self.problem.logliks(ones, layout.from_linear(np.hstack([beta, psi, ones[:, : int(layout.has_sigma)]])))

    @property
    def effect_spans(self) -> list[slice]:
        """Where each factor's effects lie among those of all the factors."""
        ends = np.cumsum([len(each.effect_names) for each in self.groupings], dtype=np.intp)
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def effects(self, params: Array) -> list[Effects]:
        """For each factor, on the user's scale. Rows of parameters get symmetric roots, which never jump."""
        layout, states = self.layout, self.layout.states(np.atleast_2d(params))
        if params.ndim == 1:
            root = states[0, -2] * (layout.unit * layout.effect_basis @ layout.root(states[0, layout.psi]))
        else:
            root = states[:, -2, None, None] * layout.unit * layout.effect_basis @ layout.symmetric_roots(states)
        return [
            Effects(each.codes, each.effects, root[..., span, span])
            for each, span in zip(self.groupings, self.effect_spans, strict=True)
        ]

    @cached_property
    def spherical_modes(self) -> list[Array]:
        """For each factor, levels x effects, on the scale where the model gives them variance 1."""
        state, groupings = self.layout.states(self.estimate[None]), self.groupings
        modes = self.problem.deviance.modes(self.layout.points(state)[0]) / state[0, -2]
        parts = np.split(modes, np.cumsum([len(each.labels) * len(each.effect_names) for each in groupings], dtype=int))
        return [part.reshape(len(each.labels), -1) for part, each in zip(parts, groupings, strict=False)]

    @cached_property
    def modes(self) -> list[Array]:
        effects = self.effects(self.estimate)
        return [modes @ each.root.T for modes, each in zip(self.spherical_modes, effects, strict=True)]

    def fixed_part(self, predictors: Predictors, params: Array) -> Array:
        kept = self.scaling.fixed.kept
        return (predictors.fixed[:, kept] @ params[..., : len(kept)].T).T + predictors.offset

    def case_problem(self) -> Problem:
        if self.no_units:
            raise Unsuited(f"{self.no_units}. Name the factor to draw by clusters=")
        return self.problem if self.takes_fractions else self.rows_problem(self.sample.drawn_rows)

    def rows_problem(self, rows: ChosenRows) -> Problem:
        search, take = self.problem.search, self.problem.deviance.data.take
        return RebuiltProblem(search, self.problem.constant, lambda resample: take(*rows(resample), self._shared), True)

    def data_problem(self, data: Function) -> Problem:
        def build(resample: Array) -> Scaled:
            """Only the predictors are read from the new data."""
            predictors = self.design.recode(data(resample), [each.name for each in self.groupings])
            return self.scaling.apply(predictors, self.design.response.values)

        self.design.recode(self.design.data.head(1))
        return RebuiltProblem(self.problem.search, self.problem.constant, build)

    def response_problem(self) -> Problem:
        centre, gain = self.scaling.response_map(self.design.predictors)
        return ResponseProblem(self.problem.search, self.problem.constant, centre, gain)

    def scorer(self) -> Scorer:
        if not self.design.response.weights.all():
            raise Unsuited("some rows have no trials or no weight, and so no loss. Leave them out of the fit")
        return Scorer(self.design.response.observed, self.means(self.design.predictors))

    def observations(self) -> list[Any]:
        return [self.design.response.values, self.design.response.weights]

    def contents(self) -> list[Any]:
        random = [part for each in self.groupings for part in (each.codes, each.effects)]
        return [*self.observations(), self.design.predictors.fixed, self.design.predictors.offset, *random]
