"""Fitted models as users see them.

Each `Fit` holds a `Model`, which is internal, and is what the schemes and tools work with. A function that takes a
fitted model from the user gets at that by `read_model`.
"""

from typing import Any

import pandas as pd

from ..adapters import from_statsmodels
from ..core import Summary, as_html, format_table
from ..models.base import Model
from ..models.curves import Curve, note_prediction, read_points
from ..models.mixed.model import MixedModel
from ..models.regression.model import RegressionModel


class Fit:
    """A fitted model, ready for `bootstrap`.

    Attributes
    ----------
    params : Series
        The estimates, by name.
    loglik : float
        The maximised log-likelihood: the restricted one after REML, and NaN for a statistic.
    n_obs : int
        The number of rows used.
    units : Index
        The labels of what the case bootstrap draws, clusters or rows, in order of first appearance.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.params = model.params
        self.loglik = model.loglik
        self.n_obs = model.n_obs
        self.units = model.units

    def summary(self) -> Summary:
        """Describe the fit.

        Returns
        -------
        str
            The model, its data and its estimates.
        """
        return self._summarise(self.params.to_frame("estimate"), details=[])

    def _summarise(self, table: pd.DataFrame, details: list[str]) -> Summary:
        """Lay out a summary: the title, a line on the data, a line for each of the `details`, and then the table."""
        heading = [self._model.title, self._model.sample.describe(), *details]
        return Summary("\n".join(heading) + "\n\n" + format_table(table))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return as_html(self.summary())


class LikelihoodFit(Fit):
    """A fit by maximum likelihood. It has the attributes `params`, `loglik`, `n_obs` and `units`."""

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors of the estimates, by name, from the observed information.

        A mixed model has them for its fixed effects, as lme4 reports them.

        For `mle`, one is NaN if its parameter is on a bound, and all are NaN at a kink or an edge of the support.
        They are also NaN for a model of extremes whose shape is on its bound.

        If the scores of `mle`'s units vary more or less than a likelihood's would, the standard errors are those of
        the sandwich estimator.
        """
        return self._model.std_errors

    def summary(self) -> Summary:
        """Describe the fit.

        Returns
        -------
        str
            The model, its data, its estimates and their standard errors.
        """
        table = pd.DataFrame({"estimate": self.params, "std_error": self.std_errors})
        details = [f"-2 log-likelihood {-2 * self.loglik:.3f}", *self._model.notes()]
        return self._summarise(table, details)


class RegressionFit(LikelihoodFit):
    """A fitted regression, which `extend.regression` returns.

    It has the attributes `params`, `loglik`, `n_obs` and `units`.
    """

    _model: RegressionModel | MixedModel

    def curve(self, at: Any) -> Curve:
        """Make the expected response, with any random effects at 0, into a function of the parameters.

        Parameters
        ----------
        at : dict or DataFrame
            The predictors' values, in one or more rows.

        Returns
        -------
        Curve
            Give it to `bootstrap` as `derived`, or to the result's `band`.
        """
        points = read_points(at)
        predictors = self._model.design.at(points)
        means = self._model.means(predictors)
        estimate = pd.Series(self._model.estimate, self.params.index)
        labels = [f"fitted_{row}" for row in range(len(points))]
        return Curve(points.set_axis(labels), means, estimate)


class MixedFit(RegressionFit):
    """A fitted mixed model, which `lmer` and `glmer` return.

    It also has the attributes `params`, `loglik`, `n_obs` and `units`.

    Attributes
    ----------
    singular : bool
        Whether the random effects' covariance is on the boundary: a variance of 0 or a correlation of 1 or -1. It
        is also true if a dispersion or a zero-inflation is at its limit, which `params` gives as 0 or infinite.
    """

    _model: MixedModel

    def __init__(self, model: MixedModel) -> None:
        super().__init__(model)
        self.singular = model.singular

    @property
    def random_effects(self) -> pd.DataFrame:
        """The conditional modes of the random effects, with a row for each cluster and a column for each effect.

        With several grouping factors, the first level of the index is the factor. With none, the table is empty.
        """
        tables = {}
        for grouping, modes in zip(self._model.groupings, self._model.modes, strict=True):
            tables[grouping.name] = pd.DataFrame(modes, index=grouping.labels, columns=grouping.effect_names, copy=True)
        if not tables:
            return pd.DataFrame()
        if len(tables) == 1:
            (only_table,) = tables.values()
            return only_table
        return pd.concat(tables)

    def predict(self, data: Any = None, *, random_effects: bool = True) -> pd.Series:
        """Give the expected response of each row. For ordered categories, that is the mean of their numbers.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict. By default, they are those that were fitted.
        random_effects : bool
            Whether to include the clusters' random effects. If false, they are all taken as 0. Those of a cluster
            that the fit has not seen are always 0.

        Returns
        -------
        Series
            The expected responses. A row with a missing predictor gets NaN.
        """
        note_prediction()  # So that `bootstrap` can catch a `derived` that calls this by mistake.
        return self._model.predict(data, random_effects=random_effects)

    def summary(self, *, scale: str = "variance") -> Summary:
        """Describe the fit.

        Parameters
        ----------
        scale : {"variance", "sd"}
            With `"sd"` it shows standard deviations and correlations, as lme4 does.

        Returns
        -------
        str
            The model, its data and its estimates.
        """
        return self._summarise(self._table_of_estimates(scale), self._details())

    def _table_of_estimates(self, scale: str) -> pd.DataFrame:
        """Tabulate the estimates on this scale, with any standard errors and the ratio of the two."""
        model = self._model
        names = model.components.names(list(self.params.index), scale)
        (estimates,) = model.components.convert(model.estimate[None], scale)
        table = pd.DataFrame({"estimate": estimates}, index=names)
        table["std_error"] = self.std_errors
        ratio_name = "t_value" if model.has_sigma else "z_value"
        table[ratio_name] = table["estimate"] / table["std_error"]
        return table

    def _details(self) -> list[str]:
        """Return the summary's lines on the factors' levels, the criterion, and anything unusual about the fit."""
        model = self._model
        lines = []
        if len(model.groupings) > 1:
            sizes = [f"{grouping.name} {len(grouping.labels):,}" for grouping in model.groupings]
            lines.append("Levels: " + "; ".join(sizes))
        criterion_name = "REML criterion" if model.reml else "-2 log-likelihood"
        lines.append(f"{criterion_name} {-2 * self.loglik:.3f}")
        lines.extend(model.notes())
        if model.needs_caution:
            lines.append(model.caution)
        return lines


def model_of(fit: Any) -> Any:
    """Return the `Model` that a `Fit` holds. Anything else is returned as it is."""
    return fit._model if isinstance(fit, Fit) else fit  # noqa: SLF001


def read_model(fit: Any) -> Model:
    """Read the argument `model=`, which may be a `Fit`, a `Model` or a fitted statsmodels result."""
    if from_statsmodels.is_result(fit):
        return from_statsmodels.adapt(fit)
    model = model_of(fit)
    if not isinstance(model, Model):
        raise TypeError(
            f"This needs a fitted model, such as lmer() returns, not {type(fit).__name__}. "
            "Fit one first, or wrap a function of the data with statistic()."
        )
    return model
