"""`BootstrapResult`, which is the user's view of a bootstrap, and `load`.

The work is done elsewhere. The `Replicates` hold each statistic's value in each resample. The `Report` turns the user's
arguments into a `Request` for an interval, and computes and remembers its ends. Some replicates may have been
predicted, and to *verify* an interval is to refit those that could move its ends.

The modules that draw are imported only when they are used, so that Matplotlib is not loaded before it is needed.
"""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ..core import Array, File, Mask, Summary, as_html, choice, proportion, whole_number
from ..engine.outcomes import status_as_text
from ..inference.bands import band
from ..inference.extremes import return_levels
from ..inference.intervals import read_interval
from ..inference.pvalues import read_null
from ..inference.report import Report
from ..models.curves import require_own
from . import predicting, saving
from .extremes import extremes_model
from .printing import brief, in_full


class BootstrapResult:
    """What `bootstrap` returns.

    It prints as a table of estimates, intervals and p-values, and `summary` tells the rest. Each interval is made and
    verified when it is first asked for. That may refit a few more resamples, which updates `replicates`, `refitted` and
    `n_evaluations`.

    Parameters
    ----------
    report, rerun
        Internal. A result is made by `bootstrap`, `population` or `load`.

    Attributes
    ----------
    estimate : Series
        The statistics of the original data.
    seed : int
        Given as `rng`, it reproduces this result.
    """

    def __init__(self, report: Report, rerun: Callable[[int], "BootstrapResult"] | None = None) -> None:
        """Wrap a report. `rerun` makes the same bootstrap with a given number of resamples, if that can be done."""
        self._report = report
        self._replicates = report.replicates
        self._rerun = rerun
        self.seed = report.seed
        names = self._replicates.names("variance")
        self.estimate = pd.Series(self._replicates.estimate("variance"), index=names, name="estimate")
        # The replicates can be read without asking for any interval, so they are verified now, by the percentile one.
        report.endpoints(report.request(method="percentile"))

    @property
    def level(self) -> float:
        """The default confidence level."""
        return self._report.level

    @level.setter
    def level(self, value: float) -> None:
        self._report.level = value

    @property
    def interval(self) -> str:
        """The default `method` of `confint`, and that of `pvalues`, the print-out, the bands and the plots."""
        return self._report.interval

    @interval.setter
    def interval(self, value: str) -> None:
        self._report.interval = read_interval(value)

    @property
    def replicates(self) -> pd.DataFrame:
        """One row for each resample, in draw order. NaN where a fit failed or left a statistic undetermined."""
        return pd.DataFrame(self._replicates.values("variance"), columns=self._replicates.names("variance"))

    @property
    def refitted(self) -> Mask:
        """Which resamples were optimised. The others were predicted."""
        return self._replicates.state.refitted.copy()

    @property
    def status(self) -> pd.Series:
        """Each resample's outcome: `"ok"`, `"singular"` (on a bound), or `"failed: "` or `"warning: "` and why."""
        return pd.Series(status_as_text(self._replicates.state.status), name="status")

    @property
    def probabilities(self) -> Array:
        """Each replicate's weight in the summaries. They are equal, except in an exhaustive bootstrap."""
        if self._replicates.weights is not None:
            return self._replicates.weights.copy()
        n_resamples = len(self._replicates.state.status)
        return np.full(n_resamples, 1 / n_resamples)

    @property
    def verified(self) -> bool:
        """Whether the method measured the error of every prediction that it accepted."""
        return self._replicates.state.verified

    @property
    def n_evaluations(self) -> int:
        """How often the bootstrap has evaluated the objective, for predictions and refits together."""
        return self._replicates.state.n_evaluations

    def counts(self) -> np.ndarray:
        """Tell how often each of `model.units` was drawn, or its weight in a Bayesian bootstrap.

        Returns
        -------
        ndarray
            The counts, as resamples x units.

        Raises
        ------
        ValueError
            If the scheme simulated responses, and drew no units.
        """
        return self._replicates.counts()

    def confint(
        self,
        level: float | None = None,
        method: str | None = None,
        *,
        scale: str = "variance",
        alternative: str = "two-sided",
        n_inner: int | None = None,
    ) -> pd.DataFrame:
        """Give confidence intervals, verified against refits.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default, it is the result's `level`.
        method : {"percentile", "basic", "normal", "bc", "bca", "studentized", "calibrated"}, optional
            The kind of interval. By default, it is the result's `interval`. The normal one is corrected for bias.
        scale : {"variance", "sd"}
            With `"sd"`, variance components are given as standard deviations and correlations.
        alternative : {"two-sided", "less", "greater"}
            As in SciPy, `"less"` gives only an upper limit and `"greater"` only a lower one.
        n_inner : int, optional
            A studentized interval uses the model's standard errors where there are some, and otherwise 100 nested
            resamples. With `n_inner`, it uses that many for every statistic.

        Returns
        -------
        DataFrame
            A row for each statistic, with the columns `lower` and `upper`.

        Examples
        --------
        >>> import numpy as np
        >>> import fingerprint_rs as fr
        >>> boot = fr.bootstrap(fr.statistic(np.mean, np.arange(50.0)), rng=1)
        >>> boot.confint(0.9, alternative="less")["lower"].tolist()
        [-inf]
        """
        request = self._report.request(level, method, scale, alternative, n_inner)
        lower, upper = self._report.endpoints(request).ends
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._replicates.names(request.scale))

    def pvalues(
        self, null: Any = 0, method: str | None = None, *, scale: str = "variance", alternative: str = "two-sided"
    ) -> pd.Series:
        """Test each statistic against a value. A p-value is below 0.05 just where the 95% interval leaves that out.

        Parameters
        ----------
        null : float, dict or Series
            The value under the null hypothesis: one for all, or by name for some. The others are tested against 0.
        method, scale, alternative
            These are as in `confint`. With `"greater"`, the alternative is that the statistic is above `null`.

        Returns
        -------
        Series
            It is NaN where the null is a bound, as 0 is for a variance: test that by `likelihood_ratio_test`. With B
            resamples, no two-sided p-value is below 2 / (B + 1).

        Examples
        --------
        >>> import numpy as np
        >>> import fingerprint_rs as fr
        >>> boot = fr.bootstrap(fr.statistic(np.mean, np.arange(50.0)), rng=1)
        >>> [boot.pvalues(null).item() < 0.05 for null in (18, 22)]
        [True, False]
        """
        request = self._report.request(method=method, scale=scale, alternative=alternative)
        names = self._replicates.names(request.scale)
        p_values = self._report.pvalues(request, read_null(null, names))
        return pd.Series(p_values, index=names, name="p_value")

    def to_frame(
        self,
        level: float | None = None,
        method: str | None = None,
        *,
        scale: str = "variance",
        alternative: str = "two-sided",
        n_inner: int | None = None,
    ) -> pd.DataFrame:
        """Give the table of `summary` as a data frame.

        Parameters
        ----------
        level, method, scale, alternative, n_inner
            These choose the interval, as in `confint`.

        Returns
        -------
        DataFrame
            Beside `estimate`, `bias`, `std_error`, `lower`, `upper` and the `p_value` against 0, it has each endpoint's
            Monte Carlo standard error (`mc_lower`, `mc_upper`), an estimate of its prediction error (`pred_lower`,
            `pred_upper`), and `n`, the number of replicates that have a value. If some failed, `failed_lower` and
            `failed_upper` tell how far those could move each endpoint.
        """
        request = self._report.request(level, method, scale, alternative, n_inner)
        return self._report.table(request)

    def summary(
        self,
        level: float | None = None,
        method: str | None = None,
        *,
        scale: str = "variance",
        alternative: str = "two-sided",
        n_inner: int | None = None,
    ) -> Summary:
        """Give the intervals with their errors, and an account of the run.

        Parameters
        ----------
        level, method, scale, alternative, n_inner
            These choose the interval, as in `confint`.

        Returns
        -------
        str
            It shows as itself at a prompt, and as a table in a notebook.
        """
        request = self._report.request(level, method, scale, alternative, n_inner)
        return in_full(self._report, request)

    def band(
        self, curve: Any, level: float | None = None, *, simultaneous: bool = True, method: str | None = None
    ) -> pd.DataFrame:
        """Give a confidence band for a curve.

        Parameters
        ----------
        curve : Curve or callable
            What a model's `curve` or `return_levels` returns, or a function like `derived`.
        level : float, optional
            The confidence level. By default, it is the result's `level`.
        simultaneous : bool
            Whether the band covers the whole curve at this level. Otherwise each point gets its own interval.
        method : str, optional
            The kind of interval, as in `confint`.

        Returns
        -------
        DataFrame
            A row for each point, with the columns `estimate`, `lower` and `upper`.
        """
        model = self._replicates.model
        if model is not None:  # A result that was loaded has none, nor has a population.
            require_own(curve, model.fixed)  # This refuses return levels that were made with another threshold.
        request = self._report.request(level, method)
        return band(self._replicates, curve, request.level, request.method, simultaneous=simultaneous)

    def predict(
        self, data: Any = None, level: float | None = None, interval: str = "confidence", *, weights: Any = None
    ) -> pd.DataFrame:
        """Give an interval for each row of some data, on the response's scale.

        A row of a cluster that was fitted gets that cluster's random effects, as far as the data tells them. Any other
        label stands for a new cluster.

        Parameters
        ----------
        data : DataFrame, optional
            The predictors and the grouping factors. By default, the rows that were fitted.
        level : float, optional
            The confidence level. By default, it is the result's `level`.
        interval : {"confidence", "prediction"}
            For the expected response, with a new cluster's random effects at 0; or for a new observation, with those
            drawn. A binomial observation is a share of its trials.
        weights : float, str or array_like, optional
            The trials or prior weights of the new observations, or their column. They are needed only if the fit's were
            unequal, and `data` lacks the columns of a `cbind` response.

        Returns
        -------
        DataFrame
            The columns `estimate`, `lower` and `upper`. They are NaN for a row with a missing predictor.

        Raises
        ------
        ValueError
            If the result was loaded, or its model has no formula.

        Examples
        --------
        >>> import fingerprint_rs as fr
        >>> boot = fr.bootstrap(fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness()), rng=1)
        >>> boot.predict({"sad_lag": [1, 5], "subject": "new"}, interval="prediction").shape
        (2, 3)
        """
        return predicting.predict(self._replicates, data, self._read_level(level), interval, weights)

    def plot(
        self,
        level: float | None = None,
        method: str | None = None,
        *,
        kind: str = "distribution",
        names: Any = None,
        ax: Any = None,
        scale: str = "variance",
        alternative: str = "two-sided",
        n_inner: int | None = None,
    ) -> Any:
        """Draw the statistics.

        Parameters
        ----------
        kind : {"distribution", "forest", "stability", "predictions"}
            Histograms with the intervals; the intervals on one axis; percentile endpoints as resamples accumulate; or
            predicted against refitted optima.
        names : str or sequence of str, optional
            The statistics to draw. By default, all are drawn.
        ax : Axes or sequence of Axes, optional
            Where to draw. By default, on a new figure.
        level, method, scale, alternative, n_inner
            These choose the interval, as in `confint`.

        Returns
        -------
        ndarray of Axes
            The axes of each panel.
        """
        from . import replicate_plots

        kind = choice("kind", kind, replicate_plots.KINDS)
        if method is None and kind == "stability":
            method = "percentile"
        request = self._report.request(level, method, scale, alternative, n_inner)
        return replicate_plots.draw(kind, self._report, request, names, ax)

    def plot_band(self, curve: Any, level: float | None = None, *, ax: Any = None) -> Any:
        """Draw a curve with its pointwise and simultaneous bands.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        curve, level
            The curve and the confidence level, as in `band`.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        from . import plots

        simultaneous = self.band(curve, level, simultaneous=True)
        pointwise = self.band(curve, level, simultaneous=False)
        return plots.bands(simultaneous, pointwise, self._read_level(level), ax)

    def plot_return_levels(
        self,
        periods: Any = None,
        at: Any = None,
        level: float | None = None,
        *,
        rows_per_year: float = 1,
        ax: Any = None,
    ) -> Any:
        """Draw the return levels of a `gev` or a `gpd` with their pointwise band, against the observed points.

        Parameters
        ----------
        periods : sequence of float, optional
            The return periods. By default they reach ten times the record's length.
        at : dict or DataFrame, optional
            One row of the covariates' values. Each observed point is moved to the same quantile of the distribution
            there.
        level : float, optional
            The confidence level. By default, it is the result's `level`.
        rows_per_year : float
            The number of rows in a year, such as 365.25 for a daily series. It makes the periods count years.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Raises
        ------
        ValueError
            If the result was loaded, or is of another kind of model.
        """
        from . import extreme_plots

        model = extremes_model(self._replicates)
        level = self._read_level(level)
        covariates, predictors = model.places(at)
        picture = return_levels(
            self._replicates,
            model,
            covariates,
            predictors,
            periods=periods,
            rows_per_year=rows_per_year,
            level=level,
            method=self.interval,
        )
        return extreme_plots.return_levels(picture, ax)

    def extend(self, n_more: int) -> "BootstrapResult":
        """Add resamples, as if they had been asked for at first. No work is repeated.

        Parameters
        ----------
        n_more : int
            How many resamples to add.

        Returns
        -------
        BootstrapResult
            A new result. This one is unchanged.

        Raises
        ------
        ValueError
            If the result was loaded, or its resamples were not random draws.
        """
        if self._rerun is None:
            raise ValueError(
                "Only a bootstrap of random draws that still has its model can be extended. To add to a run from "
                "another process, call bootstrap again with its checkpoint= and more resamples."
            )
        n_so_far = len(self.refitted)
        return self._rerun(n_so_far + whole_number("n_more", n_more, minimum=1))

    def save(self, path: File) -> None:
        """Write the result for `load`, with its default interval and every other that has been asked for.

        The model is not saved.

        Parameters
        ----------
        path : path
            The file, which is replaced only once the new one is whole.
        """
        saving.write(Path(path), self._report)

    def _read_level(self, level: float | None) -> float:
        """Check the argument `level=`, for which None stands for the result's own."""
        return proportion("level", self.level if level is None else level)

    def __getstate__(self) -> Any:
        """Pickle the attributes by cloudpickle. They hold closures, which plain pickle refuses."""
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __repr__(self) -> str:
        return str(brief(self._report, self._report.request()))

    def _repr_html_(self) -> str:
        return as_html(brief(self._report, self._report.request()))


def load(path: File) -> BootstrapResult:
    """Read what `BootstrapResult.save` wrote, in this release or any earlier one. No code in the file is run.

    Parameters
    ----------
    path : path
        The file that the result was saved in.

    Returns
    -------
    BootstrapResult
        The saved result. It has no model, so it can refit nothing.

    Raises
    ------
    ValueError
        If the file is damaged, or from a newer release.
    """
    return BootstrapResult(saving.read(Path(path)))


def report_of(result: BootstrapResult) -> Report:
    """Return the report behind a result, for the R package and the experiments."""
    return result._report  # noqa: SLF001
