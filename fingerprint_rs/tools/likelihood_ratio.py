"""`likelihood_ratio_test`, which compares two nested models by refitting both to data simulated from the smaller.

The *ratio* is the test's statistic: twice what the larger model gains in log-likelihood. The p-value needs only to know
on which side of the observed ratio each resample's lies, so a resample is refitted only where that is in doubt.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..api.checkpoints import digest
from ..api.fits import read_model
from ..api.settings import Settings, read_resamples
from ..core import Array, tolerances as tol
from ..engine.run import Goal
from ..inference.report import warn_of_faults
from ..models.base import Model
from ..models.capabilities import HasSubmodels, Unsuited, refusing
from ..schemes.choice import read_scheme
from ..schemes.plan import Plan
from .pairs import STATISTIC, with_ratio

_SAME_RATIO = 1e-5
"""Two ratios that differ by less than this count as the same, since the optimisers are no more exact."""


@dataclass(frozen=True, repr=False, eq=False)
class LikelihoodRatioTest:
    """What `likelihood_ratio_test` returns.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
        The bootstrap's p-value.
    mc_error : float
        The Monte Carlo standard error of that p-value.
    df : int
        The difference in the number of parameters.
    chi2_pvalue : float
        The p-value that the chi-squared approximation gives.
    null_distribution : ndarray
        Each resample's statistic.
    refitted : ndarray
        Which resamples were optimised. The others were predicted.
    seed : int
        Given as `rng`, it reproduces this result.
    pvalue_range : tuple of float
        The least and the most that the p-value could be with the resamples that failed.
    """

    statistic: float
    pvalue: float
    mc_error: float
    df: int
    chi2_pvalue: float
    null_distribution: np.ndarray
    refitted: np.ndarray
    seed: int
    pvalue_range: tuple[float, float]

    def __repr__(self) -> str:
        n_failed = int(np.isnan(self.null_distribution).sum())
        n_fitted = len(self.null_distribution) - n_failed
        lines = [
            f"Likelihood ratio {self.statistic:.4f} on {self.df} df",
            f"Bootstrap p-value {self.pvalue:.4g} (Monte Carlo error {self.mc_error:.2g}; "
            f"{n_fitted:,} resamples, seed {self.seed})",
        ]
        if n_failed > 0:
            least, most = self.pvalue_range
            lines.append(f"{n_failed:,} more failed. With them it could be from {least:.4g} to {most:.4g}.")
        lines.append(f"Chi-squared p-value {self.chi2_pvalue:.4g}")
        return "\n".join(lines)


def likelihood_ratio_test(
    model: Any,
    null: Any,
    n_resamples: int = 2000,
    *,
    scheme: Any = "parametric",
    method: Any = "auto",
    rng: Any = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> LikelihoodRatioTest:
    """Test a smaller model within a larger, by refitting both to data simulated from the smaller.

    Parameters
    ----------
    model, null : fitted model
        Fits of one kind to the same rows. REML fits are first refitted by maximum likelihood. For a mixed model, `null`
        may be a formula, and then need have no random effects. A `gev` with `shape=0` as `null` tests the Gumbel.
    scheme : str or scheme
        `"parametric"`, `"residual"`, or for `mle`, `Parametric(simulate)` with the smaller model's parameters.
    n_resamples, method, rng, n_jobs, executor, progress
        As in `bootstrap`.

    Returns
    -------
    LikelihoodRatioTest
        The result has the `statistic` and its `pvalue`.

    Raises
    ------
    ValueError
        If the models are not nested, or not fitted to the same rows.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> fr.likelihood_ratio_test(model, "sad ~ 1 + (1 | subject)", 99, rng=1).pvalue
    0.01
    """
    settings = Settings.of(method, rng, n_jobs, executor, progress)
    scheme = read_scheme(scheme)
    if scheme.name not in ("parametric", "residual"):
        raise ValueError(f"scheme={scheme.name!r} does not make data under the smaller model. Use 'parametric'.")
    with refusing("A likelihood-ratio test"):
        large, small = _nested_models(read_model(model), null)
        plan = scheme.plan(small, read_resamples(n_resamples), settings.key)
        return ratio_test(large, small, plan, settings)


def ratio_test(large: Model, small: Model, plan: Plan, settings: Settings) -> LikelihoodRatioTest:
    """Test nested models that were fitted by maximum likelihood. The `plan` makes data under the smaller."""
    from scipy.special import chdtrc

    observed = max(2 * (large.loglik - small.loglik), 0.0)
    threshold = observed - _SAME_RATIO  # A resample that ties with the data counts as being as large.
    problem = with_ratio(plan.problem_of(large), plan.problem_of(small), observed)
    run = settings.start(problem, plan.draws)
    run.verify(Goal.of_sides(_ratio_column, thresholds=np.array([threshold])))
    warn_of_faults(run.status)

    ratios = np.maximum(run.params[:, STATISTIC], 0)  # The ratio of a resample that failed stays NaN.
    n_resamples = len(ratios)
    n_failed = int(np.isnan(ratios).sum())
    n_fitted = n_resamples - n_failed
    n_as_large = 1 + int(np.sum(ratios >= threshold))  # The data counts as one of its own resamples.
    pvalue = np.nan
    mc_error = np.nan
    if n_fitted > 0:
        pvalue = n_as_large / (1 + n_fitted)
        mc_error = float(np.sqrt(pvalue * (1 - pvalue) / n_fitted))
    least_pvalue = n_as_large / (1 + n_resamples)
    most_pvalue = (n_as_large + n_failed) / (1 + n_resamples)
    df = large.n_likelihood_params - small.n_likelihood_params
    return LikelihoodRatioTest(
        statistic=observed,
        pvalue=pvalue,
        mc_error=mc_error,
        df=df,
        chi2_pvalue=float(chdtrc(df, observed)),
        null_distribution=ratios,
        refitted=run.refitted,
        seed=settings.seed,
        pvalue_range=(least_pvalue, most_pvalue),
    )


def _ratio_column(params: Array) -> Array:
    """Pick the ratios from rows of the pair's parameters, as resamples x 1."""
    return params[:, STATISTIC, None]


def _nested_models(large: Model, null: Any) -> tuple[Model, Model]:
    """Read the argument `null`, and give the larger and the smaller model as fitted by maximum likelihood.

    It raises ValueError if they cannot be compared, or are not nested.
    """
    if isinstance(null, str) and isinstance(large, HasSubmodels):
        null = large.submodel(null)
    small = read_model(null)
    _require_comparable(large, small)
    may_be_nested = large.holds(small)
    if isinstance(large, HasSubmodels) and isinstance(small, HasSubmodels):
        large = large.by_maximum_likelihood()
        small = small.by_maximum_likelihood()
    if not may_be_nested or small.loglik > large.loglik + tol.CLEAR_CHANGE:
        raise ValueError(
            "null is not nested in the model: it has terms of its own, another offset or shape, or a higher "
            "likelihood. Make null by leaving terms out of the model."
        )
    return large, small


def _require_comparable(large: Model, small: Model) -> None:
    """Raise ValueError unless both are likelihoods of one kind for the same data, and `small` has fewer parameters."""
    if not large.is_like(small):
        raise ValueError(
            "The two models must be of one kind, with the same family, link and quadrature. Refit null to match."
        )
    if not large.has_likelihood:
        raise Unsuited("it has no likelihood")
    peak_settings = ("threshold", "run length")  # Only a model of peaks over a threshold has these constants.
    if any(large.fixed.get(name) != small.fixed.get(name) for name in peak_settings):
        raise ValueError(
            "The two models must have the same threshold and run length, and so the same peaks. Refit null to match."
        )
    if digest(large.observations()) != digest(small.observations()):
        raise ValueError("The two models must be fitted to the same rows and response. Drop incomplete rows first.")
    if small.n_likelihood_params >= large.n_likelihood_params:
        raise ValueError("null must have fewer parameters than the model, which comes first. Check their order.")
