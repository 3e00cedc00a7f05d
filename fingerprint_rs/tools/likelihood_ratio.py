"""`likelihood_ratio_test`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..api.checkpoints import digest
from ..api.fits import read_model
from ..api.settings import Settings, read_resamples
from ..core import Array, tolerances as tol
from ..engine.protocol import FAILED, OK, Cost, Fingerprinter, Fingerprints, Fits, Likelihood, Problem, with_multistart
from ..engine.run import Goal
from ..engine.wrappers import Extended
from ..inference.report import warn_of_faults
from ..models.base import Model
from ..models.capabilities import Unsuited, refusing
from ..models.mixed.model import MixedModel
from ..schemes.choice import read_scheme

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
    """

    statistic: float
    pvalue: float
    mc_error: float
    df: int
    chi2_pvalue: float
    null_distribution: np.ndarray
    refitted: np.ndarray
    seed: int

    def __repr__(self) -> str:
        return (
            f"Likelihood ratio {self.statistic:.4f} on {self.df} df\n"
            f"Bootstrap p-value {self.pvalue:.4g} (Monte Carlo error {self.mc_error:.2g}; "
            f"{np.sum(~np.isnan(self.null_distribution)):,} resamples, seed {self.seed})\n"
            f"Chi-squared p-value {self.chi2_pvalue:.4g}"
        )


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
        may be a formula, and then need have no random effects.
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
    from scipy.special import chdtrc

    settings, scheme = Settings.of(method, rng, n_jobs, executor, progress), read_scheme(scheme)
    if scheme.name not in ("parametric", "residual"):
        raise ValueError(f"scheme={scheme.name!r} does not make data under the smaller model. Use 'parametric'.")
    with refusing("A likelihood-ratio test"):
        large, small = _comparable(read_model(model), null)
        plan = scheme.plan(small, read_resamples(n_resamples), settings.key)
        pair = _Pair(plan.problem_of(large), plan.problem_of(small))
    observed = max(2 * (large.loglik - small.loglik), 0.0)
    cost = replace(pair.cost, nanoseconds=pair.cost.nanoseconds / 4)
    run = settings.start(_Ratios(pair, pair.ratios, np.array([observed]), cost), plan.draws)
    run.verify(Goal(lambda params: params[:, -1:], thresholds=np.array([observed - _EQUAL]), unit=np.array([np.inf])))
    warn_of_faults(run.status)
    ratios, df = np.maximum(run.params[:, -1], 0), len(large.params) - len(small.params)
    count = int(np.sum(~np.isnan(ratios)))
    pvalue = (1 + int(np.sum(ratios >= observed - _EQUAL))) / (1 + count) if count else np.nan
    error = float(np.sqrt(pvalue * (1 - pvalue) / max(count, 1)))
    return LikelihoodRatioTest(
        observed, pvalue, error, df, float(chdtrc(df, observed)), ratios, run.refitted, settings.seed
    )


def _comparable(large: Model, null: Any) -> tuple[Model, Model]:
    if isinstance(null, str) and isinstance(large, MixedModel):
        null = large.by_maximum_likelihood(large.design.reduced(null))
    small = read_model(null)
    if not large.is_like(small):
        raise ValueError("The two models must be of one kind, with the same family, link and quadrature.")
    if np.isnan(large.loglik):
        raise Unsuited("it has no likelihood")
    if digest(large.observations()) != digest(small.observations()):
        raise ValueError("The two models must be fitted to the same rows and response. Drop incomplete rows first.")
    if len(small.params) >= len(large.params):
        raise ValueError("null must have fewer parameters than the model, which comes first.")
    nested = True
    if isinstance(large, MixedModel) and isinstance(small, MixedModel):
        nested = large.holds(small)
        large, small = large.by_maximum_likelihood(), small.by_maximum_likelihood()
    if not nested or small.loglik > large.loglik + tol.CLEAR_CHANGE:
        raise ValueError(
            "null is not nested in the model: it has terms of its own, another offset, or a higher likelihood."
        )
    return large, small


@dataclass(frozen=True)
class _Pair:
    """Both models' parameters, side by side."""

    large: Problem
    small: Problem

    @property
    def estimate(self) -> Array:
        return np.concatenate([self.large.estimate, self.small.estimate])

    @property
    def cost(self) -> Cost:
        return self.large.cost + self.small.cost

    def _each(self, params: Array) -> list[tuple[Problem, Array]]:
        return list(zip((self.large, self.small), np.split(params, [len(self.large.estimate)], axis=1), strict=True))

    def refit(self, batch: Array, starts: Array) -> Fits:
        a, b = (problem.refit(batch, own) for problem, own in self._each(starts))
        second = (a.status == OK) | np.array([status.startswith(FAILED) for status in b.status])
        status = np.where(second, b.status, a.status)
        params = np.hstack([a.params, b.params])
        return Fits(params, status, a.evaluations + b.evaluations, a.second_mode | b.second_mode)

    def with_multistart(self) -> Problem | None:
        large, small = with_multistart(self.large), with_multistart(self.small)
        return (large or small) and _Pair(large or self.large, small or self.small)

    def ratios(self, batch: Array, params: Array) -> tuple[Array, int]:
        a, b = (each.logliks(batch, own) for each, own in self._each(params) if isinstance(each, Likelihood))
        with np.errstate(invalid="ignore"):
            return 2 * (a - b)[:, None], 2

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        """Its `logliks` are the difference between the models'."""
        first, second = self.large.fingerprinter(order), self.small.fingerprinter(order)
        if isinstance(first, str):
            return first
        if first.logliks and (isinstance(second, str) or not second.logliks):
            second = _by_refits(self.small)  # Such a model has at most nested factors, and costs little.
        if isinstance(second, str):
            return second
        a_logliks, b_logliks, k = first.logliks, second.logliks, len(self.large.estimate)

        def both(batch: Array) -> Fingerprints:
            a, b = first(batch), second(batch)
            gains = [(a_logliks(a) - b_logliks(b))[:, None]] if a_logliks and b_logliks else []
            wide = np.hstack([a.features, b.features, *gains]), np.hstack([a.guess, b.guess])
            return Fingerprints(*wide, a.correction + b.correction, a.evaluations + b.evaluations)

        def project(guess: Array) -> Array:
            return np.hstack([first.optima(guess[:, :k]), second.optima(guess[:, k:])])

        if a_logliks and b_logliks:
            return Fingerprinter(both, first.cost + second.cost, project=project, logliks=_last_feature)
        return Fingerprinter(both, first.cost + second.cost)

    def surface(self) -> str:
        return "it has two objectives"

    def margins(self, params: Array) -> Array:
        return np.hstack([problem.margins(own) for problem, own in self._each(params)])


def _last_feature(found: Fingerprints) -> Array:
    return found.features[:, -1]


def _by_refits(problem: Problem) -> Fingerprinter:
    """The optimum itself."""
    assert isinstance(problem, Likelihood)

    def optima(batch: Array) -> Fingerprints:
        fits = problem.refit(batch, np.tile(problem.estimate, (len(batch), 1)))
        features = np.column_stack([fits.params, problem.logliks(batch, fits.params)])
        return Fingerprints(features, fits.params, np.zeros(len(batch)), fits.evaluations + 1)

    return Fingerprinter(optima, problem.cost, logliks=_last_feature)


class _Ratios(Extended):
    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        """Where the fingerprints tell the ratio, no likelihood is evaluated for the guess."""
        found = self.inner.fingerprinter(order)
        if isinstance(found, str) or (gains := found.logliks) is None:
            return found if isinstance(found, str) else self.extending(found)

        def with_ratios(batch: Array) -> Fingerprints:
            own = found(batch)
            return replace(own, guess=np.column_stack([own.guess, 2 * gains(own)]))

        return Fingerprinter(with_ratios, found.cost, project=self.projection(found))
