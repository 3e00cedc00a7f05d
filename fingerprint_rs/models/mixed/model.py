"""What fitted linear and generalised mixed models have in common."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ...core import limits
from ...core.arrays import Array, Indices
from ...core.checks import warn
from ...core.text import Summary
from ...engine.protocol import Problem
from ..base import Model, Unsuited
from ..capabilities import Effects, Scorer
from ..curves import Curve, note_prediction
from . import search
from .design import MixedDesign, Predictors
from .deviance import Deviance
from .layout import Layout, lower_roots
from .problem import MixedProblem, RebuiltProblem, ResponseProblem
from .scaled import Scaled


class Scaling(Protocol):
    """How one model's data is put on the kernels' scale."""

    @property
    def layout(self) -> Layout: ...

    @property
    def kept(self) -> list[int]:
        """The columns of the fixed design that are not collinear."""

    def apply(self, predictors: Predictors, response: Array) -> Scaled: ...

    def response_map(self, predictors: Predictors) -> tuple[Array, Array]:
        """The centre and the gain of each row's response."""


class MixedModel(Model):
    """A fitted mixed model.

    Attributes
    ----------
    singular
        Whether the random effects' covariance is on the boundary: a variance of 0 or a correlation of 1 or -1.
    """

    _criterion = "-2 log-likelihood"
    _inverse_link: Callable[[Array], Array] = staticmethod(np.asarray)

    def _fit(self, title: str, design: MixedDesign, scaling: Scaling, deviance: Deviance, constant: float) -> None:
        """`constant` is what the deviance lacks of -2 log-likelihood."""
        self._design, self._scaling, self._layout = design, scaling, scaling.layout
        predictors, sample = design.predictors, design.sample()
        cells = len(sample.units) * (self._layout.n_fixed + 1) ** 2 * (sample.clusters is not None)
        limits.require(cells, limits.CELLS, "Clusters x squared fixed effects", "Use fewer fixed effects.")
        found, self.singular = search.fit(deviance)
        self._problem = MixedProblem(found, constant)
        effects = [(name, each.name) for each in predictors.groupings for name in each.effect_names]
        fixed_names = [predictors.fixed_names[column] for column in scaling.kept]
        names = self._layout.names(fixed_names, [name for name, _ in effects], [group for _, group in effects])
        unidentified = np.flatnonzero(deviance.identification.original).tolist()
        self._covariances = replace(self._layout.covariances(), unidentified=tuple(unidentified))
        if unidentified:
            self._caution = (
                f"The data does not identify {', '.join(names[i] for i in unidentified)}, so NaN is given. A random "
                "slope's covariate may never vary within a cluster, or a term may repeat others, as in (factor || g)."
            )
            warn(self._caution)
        self._table = None if design.table is None else (design.table, predictors.rows)
        self._takes_fractions, self._covariates = deviance.additive, design.covariates
        params = pd.Series(self._covariances.convert(self._problem.estimate[None], "variance")[0], names, copy=True)
        super().__init__(title, sample, params, -(found.centre[-1] + constant) / 2)

    @abstractmethod
    def _likelihood_twin(self, design: MixedDesign | None = None) -> "MixedModel":
        """The same kind of model by maximum likelihood, for this design or another."""

    @property
    def std_errors(self) -> pd.Series:
        """The fixed effects' standard errors under the model, as lme4 reports them."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self.params.index)[: self._layout.n_fixed]

    @cached_property
    def _covariance(self) -> Array:
        ones = np.ones((1, self._problem.deviance.data.n_clusters))
        return self._problem.covariances(ones, self._problem.estimate[None])[0][0]

    @property
    def _estimate(self) -> Array:
        return self._problem.estimate

    def _logliks(self, fixed: Array, psi: Array) -> Array:
        """Of the data, at rows of fixed effects (unless they are profiled out) and of the user's Psi's free entries."""
        ones = np.ones((len(psi), self._problem.deviance.data.n_clusters))
        return self._problem.logliks(ones, np.hstack([fixed, psi, ones[:, : int(self._layout.has_sigma)]]))[0]

    def _effects(self, params: Array) -> list[Effects]:
        """For each factor, on the user's scale."""
        layout, state = self._layout, self._layout.states(params[None])[0]
        root = layout.unit * layout.effect_basis @ lower_roots(layout.matrices(state[None, layout.n_fixed : -2]))[0]
        ends = np.cumsum([len(each.effect_names) for each in self._design.predictors.groupings], dtype=np.intp)
        spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        return [
            Effects(each.codes, each.effects, state[-2] * root[span, span])
            for each, span in zip(self._design.predictors.groupings, spans, strict=True)
        ]

    @cached_property
    def _spherical_modes(self) -> list[Array]:
        """For each factor, levels x effects, on the scale where the model gives them variance 1."""
        state, groupings = self._layout.states(self._problem.estimate[None]), self._design.predictors.groupings
        modes = self._problem.deviance.modes(self._layout.points(state)[0]) / state[0, -2]
        parts = np.split(modes, np.cumsum([len(each.labels) * len(each.effect_names) for each in groupings], dtype=int))
        return [part.reshape(len(each.labels), -1) for part, each in zip(parts, groupings, strict=False)]

    @cached_property
    def _modes(self) -> list[Array]:
        effects = self._effects(self._problem.estimate)
        return [modes @ each.root.T for modes, each in zip(self._spherical_modes, effects, strict=True)]

    @property
    def random_effects(self) -> pd.DataFrame:
        """The conditional modes, one row for each cluster. With several factors, the index starts with the factor."""
        groupings = self._design.predictors.groupings
        tables = {
            each.name: pd.DataFrame(modes, each.labels, each.effect_names, copy=True)
            for each, modes in zip(groupings, self._modes, strict=True)
        }
        return pd.concat(tables) if len(tables) > 1 else tables[groupings[0].name]

    def predict(self, data: Any = None, *, random_effects: bool = True) -> pd.Series:
        """The expected response for each row of `data`, by default the rows that were fitted.

        A cluster that the fit has not seen gets a random effect of 0, as does every row with `random_effects=False`. A
        row with a missing predictor gets NaN.
        """
        note_prediction()
        fitted = self._design.predictors.groupings if random_effects else []
        new = self._design.predictors if data is None else self._recode(data, [each.name for each in fitted])
        values = self._fixed_part(new, self._problem.estimate)
        for known, grouping, modes in zip(fitted, new.groupings, self._modes if fitted else [], strict=False):
            levels = pd.DataFrame(modes, known.labels).reindex(grouping.labels, fill_value=0.0).to_numpy()
            values += np.sum(grouping.effects * levels[grouping.codes], axis=1)
        predictions = np.full(len(new.index), np.nan)
        predictions[new.rows] = self._inverse_link(values)
        series = pd.Series(predictions, new.index, name="prediction")
        return series[new.rows] if data is None else series

    def curve(self, at: Any) -> Curve:
        """The expected response, with random effects of 0, at each row of the table `at`. See the result's `band`."""
        table = Curve.table(at)
        new = self._recode(table, [])
        if not new.rows.all():
            raise ValueError("at has missing values.")
        values = partial(_expected, self._inverse_link, new.fixed[:, self._scaling.kept], new.offset)
        return Curve(table.set_axis([f"fitted_{row}" for row in range(len(table))]), values, self.params)

    def summary(self, *, scale: str = "variance") -> Summary:
        """The fit, as text. With `scale="sd"` it shows standard deviations and correlations, as lme4 does."""
        names = self._covariances.names(list(self.params.index), scale)
        table = pd.DataFrame({"estimate": self._covariances.convert(self._problem.estimate[None], scale)[0]}, names)
        table["std_error"] = self.std_errors
        table["t_value" if self._layout.has_sigma else "z_value"] = table["estimate"] / table["std_error"]
        lines, groupings = [f"{self._criterion} {-2 * self.loglik:.3f}"], self._design.predictors.groupings
        if len(groupings) > 1:
            lines.insert(0, "Levels: " + "; ".join(f"{each.name} {len(each.labels):,}" for each in groupings))
        if self.singular:
            lines.append("The fit is singular: a variance is 0, or some random effects are perfectly correlated.")
        return self._summarise(table, *lines, *filter(None, [self._caution]))

    def _recode(self, data: Any, groups: list[str]) -> Predictors:
        if self._design.recode is None:
            raise Unsuited("it was given as matrices, with no formula to apply to other data")
        return self._design.recode(data, groups)

    def _fixed_part(self, predictors: Predictors, params: Array) -> Array:
        kept = self._scaling.kept
        return predictors.fixed[:, kept] @ params[: len(kept)] + predictors.offset

    def _require_clusters(self) -> None:
        if self._design.predictors.outermost is None:
            names = " and ".join(each.name for each in self._design.predictors.groupings)
            raise Unsuited(f'its factors {names} are crossed, so there is no one unit to draw. Use scheme="parametric"')

    def _case_problem(self) -> Problem:
        self._require_clusters()
        return self._problem if self._problem.deviance.additive else self._rows_problem(self._sample.drawn_rows)

    def _groupings(self) -> list[Indices]:
        return [each.codes for each in self._design.predictors.groupings]

    def _series_problem(self) -> Problem | None:
        raise Unsuited("its clusters are independent, and not a series")

    def _rows_problem(self, rows: Callable[[Array], tuple[Indices, Indices]]) -> Problem:
        self._require_clusters()
        build = partial(_with_rows, self._problem.deviance.data, rows)
        return RebuiltProblem(self._problem.search, self._problem.constant, build)

    def _data_problem(self, data: Callable[[Array], Any]) -> Problem:
        self._recode(self._design.data.head(1), [])
        build = partial(_with_data, self._design, self._scaling, data)
        return RebuiltProblem(self._problem.search, self._problem.constant, build)

    def _response_problem(self) -> Problem:
        centre, gain = self._scaling.response_map(self._design.predictors)
        return ResponseProblem(self._problem.search, self._problem.constant, centre, gain)

    def _scorer(self) -> Scorer:
        predictors, design = self._design.predictors, self._design
        if not design.weights.all():
            raise Unsuited("some rows have no trials or no weight, and so no loss. Leave them out of the fit")
        fixed = predictors.fixed[:, self._scaling.kept]
        predict = partial(_expected_rows, self._inverse_link, fixed, predictors.offset)
        return Scorer(design.response, predict)

    def _observations(self) -> list[Any]:
        return [self._design.response, self._design.weights]

    def _contents(self) -> list[Any]:
        design, predictors = self._design, self._design.predictors
        random = [part for each in predictors.groupings for part in (each.codes, each.effects)]
        return [design.response, design.weights, predictors.fixed, predictors.offset, *random]


def _expected(inverse_link: Callable[[Array], Array], fixed: Array, offset: Array, params: Array) -> Array:
    return inverse_link(Curve.combine(params[:, : fixed.shape[1]], fixed) + offset)


def _expected_rows(
    inverse_link: Callable[[Array], Array], fixed: Array, offset: Array, params: Array, rows: Indices
) -> Array:
    return _expected(inverse_link, fixed[rows], offset[rows], params[None])[0]


def _with_rows(data: Scaled, rows: Callable[[Array], tuple[Indices, Indices]], resample: Array) -> Scaled:
    return data.take(*rows(resample))


def _with_data(design: MixedDesign, scaling: Scaling, data: Callable[[Array], Any], resample: Array) -> Scaled:
    """Only the predictors are read from the new data."""
    assert design.recode is not None
    predictors = design.recode(data(resample), [each.name for each in design.predictors.groupings])
    return scaling.apply(predictors, design.response)
