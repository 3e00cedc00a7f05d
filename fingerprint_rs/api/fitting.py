"""The public functions that fit a model: `lmer`, `glmer`, `mle` and `statistic`.

Each checks its arguments, builds the internal model, which fits itself, and returns that inside a `Fit` for the user.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ..core import Array, Function, whole_number
from ..core.progress import fit_progress
from ..families.base import Family, read_family
from ..families.zero_inflation import ZeroInflated
from ..models.design_builders import generalised_design, mixed_design
from ..models.glmm.model import GeneralisedMixedModel
from ..models.glmm.quadrature import Quadrature
from ..models.likelihood.model import fit_function
from ..models.lmm.model import LinearMixedModel
from ..models.sample import Sample, as_rows, labelled_rows, row_values
from ..models.statistic import StatisticModel
from .fits import Fit, LikelihoodFit, MixedFit


def lmer(
    formula: str,
    data: Any,
    reml: bool = True,
    *,
    weights: Any = None,
    clusters: str | None = None,
    progress: bool | None = None,
) -> MixedFit:
    """Fit a linear mixed model, written as in lme4. Grouping factors may be nested or crossed.

    Parameters
    ----------
    formula : str
        The model's formula, such as `"y ~ x + (x | g)"` or `"y ~ x + (1 | school/class)"`.
    data : DataFrame
        A data frame. Rows with a missing value in a column that the formula uses are dropped.
    reml : bool
        Maximise the restricted likelihood, as lme4 does by default. False gives maximum likelihood.
    weights : str or array_like, optional
        A column's name, or a number for each row. A row's residual variance is sigma^2 / weight.
    clusters : str, optional
        The grouping factor that the case bootstrap draws, where factors are crossed. The others keep their labels, so
        the intervals leave out their sampling, and do not hold for their variances or for sigma.
    progress : bool, optional
        Whether a fit of crossed factors shows a progress bar. By default, only a long one in a terminal or notebook.

    Returns
    -------
    MixedFit
        The fitted model, with `params`, `std_errors`, `loglik`, `random_effects`, `predict`, `curve` and `summary`.

    Raises
    ------
    ValueError
        If the input is unfit, or the likelihood has no finite maximum. The message gives the cause.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness()).params.index.tolist()
    ['(Intercept)', 'sad_lag', 'var_(Intercept)|subject', 'sigma']
    """
    with fit_progress(progress):
        design = mixed_design(formula, data, weights).drawing(clusters)
        return MixedFit(LinearMixedModel(formula, design, reml=reml))


def glmer(
    formula: str,
    data: Any,
    family: Any = "binomial",
    *,
    link: str | None = None,
    n_agq: int = 1,
    weights: Any = None,
    zi: str | None = None,
    dispersion: str | None = None,
    clusters: Any = None,
    progress: bool | None = None,
) -> MixedFit:
    """Fit a generalised mixed model, written as in lme4. Grouping factors may be nested, crossed or absent.

    Parameters
    ----------
    formula : str
        A binomial or beta-binomial response is 0 or 1, logical, a factor whose second level is a success,
        `cbind(successes, failures)`, or a proportion with the trials as `weights`. A cumulative one is a factor, or
        whole numbers.
    data : DataFrame
        A data frame. Rows with a missing value in a column that a formula uses are dropped.
    family : {"binomial", "poisson", "nbinom2", "nbinom1", "gamma", "beta", "betabinomial", "cumulative"} or Family
        The distribution of the response, as lme4, glmmTMB and ordinal's `clmm` define it; or an `extend.Family`.
    link : str, optional
        `"logit"` (the default), `"probit"` or `"cloglog"` for a probability, and `"log"` for a mean. The gamma also has
        `"inverse"` and `"identity"`.
    n_agq : int
        The nodes of adaptive Gauss-Hermite quadrature, for a single random effect. 1 is the Laplace approximation, and
        0 is lme4's quicker and rougher `nAGQ = 0`.
    weights : str or array_like, optional
        A column's name, or a prior weight for each row.
    zi : str, optional
        A one-sided formula of fixed effects for the logit of the share of extra zeros, such as `"~1"`.
    dispersion : str, optional
        A one-sided formula for the logarithm of the dispersion, on glmmTMB's scale. By default it is constant.
    clusters : str, optional
        The grouping factor that the case bootstrap draws, as in `lmer`. With no random effect, it is a column whose
        groups are drawn in place of rows.
    progress : bool, optional
        Whether a fit of crossed factors shows a progress bar, as in `lmer`.

    Returns
    -------
    MixedFit
        The fitted model, with `params`, `std_errors`, `loglik`, `random_effects`, `predict`, `curve` and `summary`.

    Raises
    ------
    ValueError
        If the input is unfit, or the likelihood has no finite maximum. The message gives the cause.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> fr.glmer("I(sad > 3) ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness()).params.index.tolist()
    ['(Intercept)', 'sad_lag', 'var_(Intercept)|subject']
    """
    chosen_family = _read_glmer_family(family, link, zi, dispersion)
    further_formulas = {"log_dispersion": dispersion, "zi": zi}
    with fit_progress(progress):
        label, design = generalised_design(chosen_family, formula, further_formulas, data, weights, clusters)
        quadrature = Quadrature(chosen_family, whole_number("n_agq", n_agq, minimum=0))
        return MixedFit(GeneralisedMixedModel(label, design, quadrature))


def _read_glmer_family(family: Any, link: str | None, zi: str | None, dispersion: str | None) -> Family:
    """Return the family that these arguments of `glmer` ask for, after checking that they suit each other."""
    advice = "Use lmer." if family == "gaussian" else "If R knows it, r_bridge.glmer fits it through lme4."
    chosen = read_family(family, link, advice)
    if chosen.has_lower_bounds:
        raise ValueError(
            f"The {chosen.name} family takes no random effects, since its support moves with them. "
            "Fit it with gev or gpd, and give the groups as clusters=."
        )
    if dispersion is not None and not (chosen.is_built_in and "log_dispersion" in chosen.parameters):
        raise ValueError(
            f"dispersion= is not for the {chosen.name} family, but for nbinom2, nbinom1, gamma, beta and betabinomial. "
            "Leave it out, or choose one of those."
        )
    if zi is None:
        return chosen
    if chosen.ordered or not chosen.is_built_in:
        raise ValueError(f"zi= is not for the {chosen.name} family. Leave it out.")
    return ZeroInflated(chosen)


def mle(
    loglik: Callable[[Array, Any], Any],
    data: Any,
    start: Any,
    names: Sequence[str] | None = None,
    bounds: Any = None,
    gradient: Callable[[Array, Any], Any] | None = None,
    clusters: Any = None,
) -> LikelihoodFit:
    """Maximise a log-likelihood of your own.

    Parameters
    ----------
    loglik : callable
        `loglik(theta, data)` returns one value for each row, or one total. Rows make the bootstrap much quicker.
    data : ndarray or DataFrame
        Its rows are resampled.
    start : array_like, dict or Series
        Starting values: a sequence, or a dict or series that also names them.
    names : sequence of str, optional
        The parameters' names.
    bounds : sequence or dict, optional
        A (lower, upper) pair for each parameter, or a dict of pairs by name. None is no bound.
    gradient : callable, optional
        `gradient(theta, data)` returns the gradient of the total, or one row of it for each row of the data.
    clusters : str or array_like, optional
        A column's name, or a label for each row. The case bootstrap then draws whole clusters.

    Returns
    -------
    LikelihoodFit
        The fitted model, with `params`, `std_errors`, `loglik` and `summary`.

    Raises
    ------
    ValueError
        If the input is unfit, or the likelihood has no finite maximum. The message gives the cause.

    Examples
    --------
    >>> import numpy as np
    >>> import fingerprint_rs as fr
    >>> waits = np.array([0.5, 1.0, 2.5, 4.0])
    >>> model = fr.mle(lambda theta, x: np.log(theta[0]) - theta[0] * x, waits, {"rate": 1}, bounds=[(0, None)])
    >>> round(float(model.params["rate"]), 6)
    0.5
    """
    if not callable(loglik) or not (gradient is None or callable(gradient)):
        raise TypeError("loglik, and gradient if it is given, must be functions of (theta, data).")
    bind_to_data = partial(_bound_to_data, loglik, gradient)
    return LikelihoodFit(fit_function(bind_to_data, data, start, names, bounds, clusters))


def _bound_to_data(
    loglik: Callable[..., Any], gradient: Callable[..., Any] | None, data: Any
) -> tuple[Function, Function | None]:
    """Return the user's log-likelihood and any gradient for one data set, as functions of the parameters alone."""

    def loglik_at(theta: Array) -> Any:
        return loglik(theta, data)

    if gradient is None:
        return loglik_at, None

    def gradient_at(theta: Array) -> Any:
        return gradient(theta, data)

    return loglik_at, gradient_at


def statistic(func: Callable[[Any], Any], data: Any, clusters: Any = None) -> Fit:
    """Make any function of the data ready for `bootstrap`.

    Parameters
    ----------
    func : callable
        `func(data)` returns a number, a sequence of numbers, or a dict, series, named tuple or result object that names
        them. For the Bayesian bootstrap it must also take an optional argument `weights`, one for each row.
    data : ndarray or DataFrame
        Its rows are resampled.
    clusters : str or array_like, optional
        A column's name, or a label for each row. The case bootstrap then draws whole clusters.

    Returns
    -------
    Fit
        Its `params` are the values on the original data.

    Examples
    --------
    >>> import numpy as np
    >>> import fingerprint_rs as fr
    >>> model = fr.statistic(lambda x: {"median": np.median(x)}, np.arange(25.0))
    >>> fr.bootstrap(model, rng=1).estimate.to_dict()
    {'median': 12.0}
    """
    if not callable(func):
        raise TypeError("func must be a function of the data. The call is statistic(func, data).")
    data = as_rows(data)
    labels = row_values(data, clusters, "clusters")
    sample = Sample.of(data, labelled_rows(data, labels), labels)
    return Fit(StatisticModel(func, sample))
