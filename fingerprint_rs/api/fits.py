"""Fitted models as users see them. Each holds a `Model`, which is what the schemes and tools work with."""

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
        self._model, self.params, self.loglik = model, model.params, model.loglik
        self.n_obs, self.units = model.n_obs, model.units

    def summary(self) -> Summary:
        """Describe the fit.

        Returns
        -------
        str
            The model, its data and its estimates.
        """
        return self._summarise(self.params.to_frame("estimate"))

    def _summarise(self, table: pd.DataFrame, *lines: str) -> Summary:
        return Summary("\n".join([self._model.title, self._model.sample.describe(), *lines, "", format_table(table)]))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return as_html(self.summary())


class LikelihoodFit(Fit):
    """A fit by maximum likelihood. It has the attributes `params`, `loglik`, `n_obs` and `units`."""

    @property
    def std_errors(self) -> pd.Series:
        """From the observed information; for a mixed model, those of the fixed effects as lme4 reports them.

        For `mle` they are NaN for a parameter on a bound, and for all at a kink or an edge of the support. So
        are those of a model of extremes whose shape is on its bound.

        Where the scores of `mle`'s units vary more or less than a likelihood's would, they are the sandwich's.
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
        return self._summarise(table, f"-2 log-likelihood {-2 * self.loglik:.3f}", *self._model.notes())


class RegressionFit(LikelihoodFit):
    """What `extend.regression` returns. It has the attributes `params`, `loglik`, `n_obs` and `units`."""

    _model: RegressionModel | MixedModel

    def curve(self, at: Any) -> Curve:
        """The expected response, with any random effects at 0, as a function of the parameters.

        Parameters
        ----------
        at : dict or DataFrame
            The predictors' values, in one or more rows.

        Returns
        -------
        Curve
            Give it to `bootstrap` as `derived`, or to the result's `band`.
        """
        means = self._model.means(self._model.design.at(table := read_points(at)))
        estimate = pd.Series(self._model.estimate, self.params.index)
        return Curve(table.set_axis([f"fitted_{row}" for row in range(len(table))]), means, estimate)


class MixedFit(RegressionFit):
    """What `lmer` and `glmer` return. It has the attributes `params`, `loglik`, `n_obs` and `units`.

    Attributes
    ----------
    singular : bool
        Whether the random effects' covariance is on the boundary: a variance of 0 or a correlation of 1 or -1. Or
        whether a dispersion or a zero-inflation is at its limit, which `params` gives as 0 or infinite.
    """

    _model: MixedModel

    def __init__(self, model: MixedModel) -> None:
        super().__init__(model)
        self.singular = model.singular

    @property
    def random_effects(self) -> pd.DataFrame:
        """The conditional modes, one row for each cluster. With several factors, the index starts with the factor."""
        tables = {
            each.name: pd.DataFrame(modes, each.labels, each.effect_names, copy=True)
            for each, modes in zip(self._model.groupings, self._model.modes, strict=True)
        }
        return pd.concat(tables) if len(tables) > 1 else next(iter(tables.values()), pd.DataFrame())

    def predict(self, data: Any = None, *, random_effects: bool = True) -> pd.Series:
        """The expected response of each row. For ordered categories, that is the mean of their numbers.

        Parameters
        ----------
        data : DataFrame, optional
            By default, the rows that were fitted.
        random_effects : bool
            If false they are all 0. Those of a cluster that the fit has not seen always are.

        Returns
        -------
        Series
            NaN for a row with a missing predictor.
        """
        note_prediction()
        return self._model.predict(data, random_effects)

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
        model, groupings = self._model, self._model.groupings
        names = model.components.names(list(self.params.index), scale)
        table = pd.DataFrame({"estimate": model.components.convert(model.estimate[None], scale)[0]}, names)
        table["std_error"] = self.std_errors
        table["t_value" if model.has_sigma else "z_value"] = table["estimate"] / table["std_error"]
        lines = [f"{'REML criterion' if model.reml else '-2 log-likelihood'} {-2 * self.loglik:.3f}"]
        if len(groupings) > 1:
            lines.insert(0, "Levels: " + "; ".join(f"{each.name} {len(each.labels):,}" for each in groupings))
        return self._summarise(table, *lines, *model.notes(), *filter(None, [model.caution]))


def model_of(fit: Any) -> Any:
    """What is behind a `Fit`. Anything else is returned as it is."""
    return fit._model if isinstance(fit, Fit) else fit  # noqa: SLF001


def read_model(fit: Any) -> Model:
    """The argument `model=`."""
    model = from_statsmodels.adapt(fit) if from_statsmodels.is_result(fit) else model_of(fit)
    if not isinstance(model, Model):
        raise TypeError(f"This needs a fitted model, such as lmer() returns, not {type(fit).__name__}.")
    return model
