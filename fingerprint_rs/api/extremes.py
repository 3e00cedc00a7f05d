"""`gev` and `gpd`, and the fit that they return."""

from typing import Any

from ..core import proportion
from ..families.gev import GEV
from ..families.gpd import GPD
from ..inference.extremes import quantile_pairs
from ..inference.replicates import Replicates
from ..models.curves import Curve
from ..models.design import rows_design
from ..models.regression.extremes import ExtremesModel, GEVModel, read_shape
from ..models.regression.peaks import PeaksModel
from ..models.regression.threshold import Threshold
from .fits import LikelihoodFit
from .refitting import RefittableReplicates


class ExtremesFit(LikelihoodFit):
    """What `gev` and `gpd` return. It has the attributes `params`, `loglik`, `n_obs` and `units`."""

    _model: ExtremesModel

    def return_levels(self, periods: Any, at: Any = None, *, rows_per_year: float = 1) -> Curve:
        """The levels that one row exceeds with probability 1 / period. After declustering, only peaks count.

        Parameters
        ----------
        periods : float or sequence of float
            They count rows, so they are years for annual maxima and days for a daily series.
        at : dict or DataFrame, optional
            The covariates' values, in one or more rows.
        rows_per_year : float
            Makes the periods count years: 365.25 for a daily series. Only complete rows count.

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
        return self._model.levels(periods, *self._model.places(at), rows_per_year)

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
            Those that were drawn on.
        """
        from . import extreme_plots

        return extreme_plots.quantiles(quantile_pairs(self._model, proportion("level", level)), ax)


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
        One for the shape; or a number that fixes it, so that it leaves `params`. 0 is the Gumbel distribution.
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
    text, held = read_shape(shape)
    return ExtremesFit(GEVModel(*rows_design(GEV(), [formula, scale, text], data, clusters), held))


def gpd(
    formula: str,
    data: Any,
    threshold: float,
    shape: str | float = "~1",
    run_length: int | None = None,
    clusters: Any = None,
) -> ExtremesFit:
    """Fit a generalised Pareto distribution to the peaks over a threshold, with the rate at which they come.

    Parameters
    ----------
    formula : str
        The response and the predictors of the logarithm of the scale, such as `"rain ~ 1"` or `"rain ~ year"`.
    data : DataFrame
        The whole series, and not only its high values. Rows with a missing value in a column that is used are dropped.
    threshold : float
        A value exceeds it by being greater.
    shape : str or float
        As in `gev`. 0 is the exponential distribution.
    run_length : int, optional
        Declusters: a run of exceedances ends after this many rows without one, and only its largest is a peak. The rows
        must then be in order of time. By default every exceedance is a peak.
    clusters : str or array_like, optional
        A column's name, or a label for each row. The case bootstrap then draws whole clusters, such as years.

    Returns
    -------
    ExtremesFit
        As from `gev`. The last of its `params` is `rate`, the peaks per row. `loglik` is that of their sizes alone.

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
    text, held = read_shape(shape)
    label, design = rows_design(GPD(), [formula, text], data, clusters)
    return ExtremesFit(PeaksModel(label, design, Threshold.of(threshold, run_length, design), held))


def extremes_model(replicates: Replicates) -> ExtremesModel:
    """The model behind a bootstrap, for a plot that needs it."""
    if not isinstance(replicates, RefittableReplicates):
        raise ValueError("A loaded result has no model or data to draw. Bootstrap again, with its seed as rng.")
    if not isinstance(replicates.model, ExtremesModel):
        raise ValueError("This plot is for a model of extremes, as gev and gpd fit.")
    return replicates.model
