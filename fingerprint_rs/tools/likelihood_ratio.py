"""`likelihood_ratio_test`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..api.checkpoints import digest
from ..api.fits import read_model
from ..api.settings import Settings, read_resamples
from ..core import tolerances as tol
from ..engine.run import Goal
from ..inference.report import warn_of_faults
from ..models.base import Model
from ..models.capabilities import HasSubmodels, Unsuited, refusing
from ..schemes.choice import read_scheme
from ..schemes.plan import Plan
from .pairs import with_ratio

_EQUAL = 1e-5  # Ratios this near are the same, to the optimisers' tolerance.


@dataclass(frozen=True, repr=False, eq=False)
class LikelihoodRatioTest:
    """What `likelihood_ratio_test` returns.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
        The bootstrap's.
    mc_error : float
        Its Monte Carlo standard error.
    df : int
        The difference in the number of parameters.
    chi2_pvalue : float
        What the chi-squared approximation gives.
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
        lines = [
            f"Likelihood ratio {self.statistic:.4f} on {self.df} df",
            f"Bootstrap p-value {self.pvalue:.4g} (Monte Carlo error {self.mc_error:.2g}; "
            f"{len(self.null_distribution) - n_failed:,} resamples, seed {self.seed})",
            f"Chi-squared p-value {self.chi2_pvalue:.4g}",
        ]
        if n_failed:
            least, most = self.pvalue_range
            lines.insert(2, f"{n_failed:,} more failed. With them it could be from {least:.4g} to {most:.4g}.")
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
        With the `statistic` and its `pvalue`.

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
    settings, scheme = Settings.of(method, rng, n_jobs, executor, progress), read_scheme(scheme)
    if scheme.name not in ("parametric", "residual"):
        raise ValueError(f"scheme={scheme.name!r} does not make data under the smaller model. Use 'parametric'.")
    with refusing("A likelihood-ratio test"):
        large, small = _comparable(read_model(model), null)
        return ratio_test(large, small, scheme.plan(small, read_resamples(n_resamples), settings.key), settings)


def ratio_test(large: Model, small: Model, plan: Plan, settings: Settings) -> LikelihoodRatioTest:
    """For nested models that were fitted by maximum likelihood. The `plan` makes data under the smaller."""
    from scipy.special import chdtrc

    observed = max(2 * (large.loglik - small.loglik), 0.0)
    run = settings.start(with_ratio(plan.problem_of(large), plan.problem_of(small), observed), plan.draws)
    run.verify(Goal(lambda params: params[:, -1:], thresholds=np.array([observed - _EQUAL]), unit=np.array([np.inf])))
    warn_of_faults(run.status)
    ratios, df = np.maximum(run.params[:, -1], 0), large.n_likelihood_params - small.n_likelihood_params
    count = int(np.sum(~np.isnan(ratios)))
    as_large = 1 + int(np.sum(ratios >= observed - _EQUAL))
    pvalue = as_large / (1 + count) if count else np.nan
    pvalue_range = as_large / (1 + len(ratios)), (as_large + len(ratios) - count) / (1 + len(ratios))
    error = float(np.sqrt(pvalue * (1 - pvalue) / max(count, 1)))
    return LikelihoodRatioTest(
        observed, pvalue, error, df, float(chdtrc(df, observed)), ratios, run.refitted, settings.seed, pvalue_range
    )


def _comparable(large: Model, null: Any) -> tuple[Model, Model]:
    if isinstance(null, str) and isinstance(large, HasSubmodels):
        null = large.submodel(null)
    small = read_model(null)
    if not large.is_like(small):
        raise ValueError("The two models must be of one kind, with the same family, link and quadrature.")
    if np.isnan(large.loglik):
        raise Unsuited("it has no likelihood")
    if any(large.fixed.get(name) != small.fixed.get(name) for name in ("threshold", "run length")):
        raise ValueError("The two models must have the same threshold and run length, and so the same peaks.")
    if digest(large.observations()) != digest(small.observations()):
        raise ValueError("The two models must be fitted to the same rows and response. Drop incomplete rows first.")
    if small.n_likelihood_params >= large.n_likelihood_params:
        raise ValueError("null must have fewer parameters than the model, which comes first.")
    nested = large.holds(small)
    if isinstance(large, HasSubmodels) and isinstance(small, HasSubmodels):
        large, small = large.by_maximum_likelihood(), small.by_maximum_likelihood()
    if not nested or small.loglik > large.loglik + tol.CLEAR_CHANGE:
        raise ValueError(
            "null is not nested in the model: it has terms of its own, another offset or shape, or a higher likelihood."
        )
    return large, small
