"""The public functions that fit models of extremes, `gev` and `gpd`, and the fit that they return.

`gev` is for *maxima*, such as each year's. `gpd` is for *peaks*, which are values over a threshold. To *decluster* is
to count only the largest of each run of such values as a peak.
"""

from typing import Any

from ..core import proportion
from ..families.gev import GEV
from ..families.gpd import GPD
from ..formula.frame import as_frame
from ..inference.extremes import quantile_pairs
from ..inference.replicates import Replicates
from ..models.curves import Curve
from ..models.design_builders import rows_design
from ..models.extremes_capabilities import DescribesExtremes
from ..models.regression.extremes import ExtremesModel, GEVModel, read_shape
from ..models.regression.peaks import PeaksModel
from ..models.regression.threshold import Threshold
from ..models.timeline import Timeline
from .fits import LikelihoodFit


class ExtremesFit(LikelihoodFit):
    """What `gev` and `gpd` return. It has the attributes `params`, `loglik`, `n_obs` and `units`."""

    _model: ExtremesModel

    def return_levels(self, periods: Any, at: Any = None, *, rows_per_year: float = 1) -> Curve:
        """Give the levels that one row exceeds with probability 1 / period. After declustering, only peaks count.

        Parameters
        ----------
        periods : float or sequence of float
            The return periods. They count rows, so they are years for annual maxima and days for a daily series.
        at : dict or DataFrame, optional
            The covariates' values, in one or more rows.
        rows_per_year : float
            The number of rows in a year, such as 365.25 for a daily series. It makes the periods count years. Only
            complete rows count. After `gpd(record_years=)` the periods count years already.

        Returns
        -------
        Curve
            Give it to `bootstrap` as `derived`, or to the result's `band`.

        Examples
        --------
        >>> import fingerprint_rs as fr
        >>> model = fr.gev("wind ~ day", fr.datasets.simulated_wind())
        >>> levels = model.return_levels([365, 3650], at={"day": 20000})
        >>> fr.bootstrap(model, 200, derived=levels, rng=1).confint().index[-2:].tolist()
        ['return_level_365', 'return_level_3650']
        """
        covariates, predictors = self._model.places(at)
        return self._model.levels(periods, covariates, predictors, rows_per_year)

    def plot_qq(self, level: float = 0.95, *, ax: Any = None) -> Any:
        """Draw the ordered maxima or peaks against the fitted quantiles.

        With covariates, each is first made a standard Gumbel or exponential value by its own fitted distribution.

        Parameters
        ----------
        level : float
            Each point would lie in the envelope with this probability, if the fit were the truth.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        from . import extreme_plots  # Matplotlib is loaded only when something is drawn.

        picture = quantile_pairs(self._model, proportion("level", level))
        return extreme_plots.quantiles(picture, ax)


def gev(formula: str, data: Any, scale: str = "~1", shape: str | float = "~1", clusters: Any = None) -> ExtremesFit:
    """Fit a generalised extreme-value distribution by maximum likelihood. A positive shape is a heavy tail.

    Parameters
    ----------
    formula : str
        The response and the location's predictors, such as `"wind ~ day"` or `"wind ~ 1"`.
    data : DataFrame
        A data frame. Rows with a missing value in a column that is used are dropped.
    scale : str
        A one-sided formula for the logarithm of the scale.
    shape : str or float
        A one-sided formula for the shape; or a number that fixes it, so that it is not among the `params`. 0 is the
        Gumbel distribution.
    clusters : str or array_like, optional
        A column's name, or a label for each row. The case bootstrap then draws whole clusters, such as years.

    Returns
    -------
    ExtremesFit
        The fitted model, with `params`, `std_errors`, `loglik`, `return_levels`, `plot_qq` and `summary`.

    Raises
    ------
    ValueError
        If the input is unfit, or the likelihood has no finite maximum. The message gives the cause.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> fr.gev("wind ~ day", fr.datasets.simulated_wind()).params.index.tolist()
    ['loc_(Intercept)', 'loc_day', 'scale', 'shape']
    """
    shape_formula, fixed_shape = read_shape(shape)
    label, design = rows_design(GEV(), [formula, scale, shape_formula], data, clusters)
    return ExtremesFit(GEVModel(label, design, fixed_shape))


def gpd(
    formula: str,
    data: Any,
    threshold: float,
    shape: str | float = "~1",
    run_length: int | None = None,
    clusters: Any = None,
    *,
    time: Any = None,
    record_years: float | None = None,
    constant_rate: bool = False,
) -> ExtremesFit:
    """Fit a generalised Pareto distribution to the peaks over a threshold, with the rate at which they come.

    Parameters
    ----------
    formula : str
        The response and the predictors of the logarithm of the scale, such as `"rain ~ 1"` or `"rain ~ year"`.
    data : DataFrame
        The whole series, or with `record_years` its peaks alone. Incomplete rows are dropped.
    threshold : float
        A value exceeds it by being greater.
    shape : str or float
        The shape's formula or fixed value, as in `gev`. 0 is the exponential distribution.
    run_length : int, optional
        If this is given, the series is declustered. A run of exceedances ends after this many steps without one, and
        only its largest is a peak. A row that is incomplete or absent is such a step. By default every exceedance is a
        peak.
    clusters : str or array_like, optional
        A column's name, or a label for each row. The case bootstrap then draws whole clusters, such as years.
    time : str or array_like, optional
        A column's name, or a date or a number for each row, which shows the gaps in the series. By default, the data's
        own dates. Without any, the rows must be in order of time.
    record_years : float, optional
        For a table of peaks alone, the length of the record that they came from. Return periods then count years.
    constant_rate : bool
        Whether peaks come equally often at all values of the covariates. By default the rate depends on them too.

    Returns
    -------
    ExtremesFit
        The fitted model, as from `gev`. The last of its `params` is `rate`, the peaks per row. With covariates, the
        coefficients `logit_rate_…` come before it. `loglik` is that of the peaks' sizes alone.

    Raises
    ------
    ValueError
        If there are fewer than ten peaks, the input is unfit, or the likelihood has no finite maximum.

    References
    ----------
    Davison and Smith (1990), Journal of the Royal Statistical Society B 52:393.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.gpd("wind ~ 1", fr.datasets.simulated_wind(), 12.05, run_length=3)
    >>> century = model.return_levels(100, rows_per_year=365.25)
    >>> fr.bootstrap(model, 200, derived=century, rng=1).confint().index.tolist()
    ['scale', 'shape', 'rate', 'return_level_100']
    """
    shape_formula, fixed_shape = read_shape(shape)
    table = as_frame(data)
    label, design = rows_design(GPD(), [formula, shape_formula], table, clusters)
    timeline = Timeline.of(table.copy(deep=False), design.predictors.rows, clusters, time)
    rule_for_peaks = Threshold.of(threshold, run_length, design, timeline)
    model = PeaksModel(label, design, rule_for_peaks, fixed_shape, record_years, constant_rate=constant_rate)
    return ExtremesFit(model)


def extremes_model(replicates: Replicates) -> DescribesExtremes:
    """Return the model of extremes behind a bootstrap, for a plot that needs it, or raise a ValueError."""
    if replicates.is_loaded:
        raise ValueError("A loaded result has no model or data to draw. Bootstrap again, with its seed as rng.")
    if not isinstance(replicates.model, DescribesExtremes):
        raise ValueError("This plot is for a model of extremes, as gev and gpd fit. For any other, use plot_band.")
    return replicates.model
