"""A block of parameters is added from outside the package, with a deviance that uses it and no change to any search.

The model has a random intercept, and two arms whose residuals have different standard deviations. `SdRatio` and
`TwoArms` are shown in docs/development.md.
"""

import inspect
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy import optimize

import fingerprint_rs as fr
from fingerprint_rs.api.fits import MixedFit, model_of
from fingerprint_rs.engine.outcomes import all_ok
from fingerprint_rs.engine.protocol import Cost
from fingerprint_rs.models.design_builders import mixed_design
from fingerprint_rs.models.lmm.model import LinearMixedModel
from fingerprint_rs.models.mixed.block import Block
from fingerprint_rs.models.mixed.deviance import BatchDeviance, Deviance, Values
from fingerprint_rs.models.mixed.states import Profiled
from fingerprint_rs.optimise.differences import TIGHT


@dataclass(frozen=True)
class SdRatio(Block):
    """The second arm's residual SD over the first's. Its logarithm is searched."""

    key = "ratio"
    names = ("sd_ratio",)
    bounds = np.array([[0.0], [np.inf]])

    def to_params(self, values, sigma):
        return np.exp(values)

    def from_params(self, params, sigma):
        return np.log(params)


class TwoArms(LinearMixedModel):
    """A linear mixed model whose residuals have another SD where the column `arm` is 1."""

    def arms(self, predictors):
        return predictors.fixed[:, [predictors.fixed_names.index("arm")]]

    def scaling_for(self, design):
        return super().scaling_for(design).with_block(SdRatio(), columns=self.arms)

    def residual_sds(self, params, predictors, response):
        ratio = params[..., self.layout.in_params["ratio"]]
        return super().residual_sds(params, predictors, response) * ratio ** self.arms(predictors)[:, 0]


class TwoArmsDeviance(Deviance):
    """By maximum likelihood. The second arm's rows are whitened by dividing them by the ratio."""

    precision = TIGHT
    cost = Cost(2e4, compiled=False)

    def __init__(self, data, layout, reml=False):
        super().__init__(data, layout)

    def on(self, data):
        return TwoArmsDeviance(data, self.layout)

    def _products(self, y):
        """Arms x clusters x columns x columns: the sums of [z X y]'[z X y]."""
        data = self.data
        columns = np.column_stack([data.factors[0].z, data.x, y])
        products = np.zeros((2, data.n_clusters, columns.shape[1], columns.shape[1]))
        np.add.at(products, (data.others[:, 0].astype(int), data.clusters), columns[:, :, None] * columns[:, None])
        return products

    def _whitened(self, products, psi, log_ratio):
        """Each cluster's log det V, [X y]'V^-1 [X y] and z'V^-1 [X y], at one point."""
        sums = products[0] + products[1] * np.exp(-2 * log_ratio)
        total = 1 + psi * sums[:, 0, 0]
        zxy = sums[:, 0, 1:]
        c = sums[:, 1:, 1:] - (psi / total)[:, None, None] * zxy[:, :, None] * zxy[:, None]
        log_dets = np.log(total) + 2 * log_ratio * np.bincount(self.data.clusters, self.data.others[:, 0])
        return log_dets, c, zxy / total[:, None]

    def of(self, weights, responses=None):
        if responses is None:
            products = [self._products(self.data.y)] * len(weights)
        else:
            products = [self._products(y) for y in responses]
            weights = np.repeat(weights, len(responses), axis=0)

        def evaluate(rows, points):
            psi = self.layout.squares(points)[:, 0, 0]
            log_ratios = self.layout.as_points(points)["ratio"][:, 0]
            log_det, totals = [], []
            for row, *point in zip(rows, psi, log_ratios, strict=True):
                log_dets, c, _ = self._whitened(products[row], *point)
                log_det.append(weights[row] @ log_dets)
                totals.append(np.tensordot(weights[row], c, 1))
            factor = np.linalg.cholesky(totals)
            beta = np.linalg.solve(factor[:, :-1, :-1].transpose(0, 2, 1), factor[:, -1, :-1, None])[:, :, 0]
            n = weights[rows] @ self.data.sizes
            sigma = factor[:, -1, -1] / np.sqrt(n)
            deviance = log_det + n * (1 + np.log(2 * np.pi * sigma**2))
            return Values(deviance, Profiled(beta @ self.layout.fixed.basis.T, sigma), factor=factor[:, :-1, :-1])

        return BatchDeviance(evaluate, all_ok(len(weights)))

    def cluster_terms(self, state):
        log_dets, c, _ = self._whitened(self._products(self.data.y), state.psi[0, 0], state["ratio"][0, 0])

        def terms(beta, sigma):
            to_residuals = np.append(-beta, 1)
            return self.data.sizes * np.log(sigma) + (log_dets + c @ to_residuals @ to_residuals / sigma**2) / 2

        return terms

    def modes(self, point):
        root = self.layout.roots(point[None])[0, 0, 0]
        log_ratio = self.layout.as_points(point[None])["ratio"][0, 0]
        _, c, scores = self._whitened(self._products(self.data.y), root**2, log_ratio)
        total = c.sum(axis=0)
        return root * scores @ np.append(-np.linalg.solve(total[:-1, :-1], total[:-1, -1]), 1)


def trial(n_clusters=40, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_clusters), 6)
    arm, x = rng.integers(2, size=len(g)), rng.normal(size=len(g))
    y = 5 + 2 * x + arm + 3 * rng.normal(size=n_clusters)[g] + rng.normal(size=len(g)) * np.where(arm, 4, 2)
    return pd.DataFrame({"g": g, "arm": arm, "x": x, "y": y})


def two_arms(data):
    return MixedFit(TwoArms("two arms", mixed_design("y ~ x + arm + (1 | g)", data), False, TwoArmsDeviance))


def by_scipy(data):
    """The optimum of the likelihood with a dense covariance for each cluster, and its value."""
    y, x, arm = (data[name].to_numpy().reshape(-1, 6) for name in ("y", "x", "arm"))

    def with_spreads(theta):
        return np.append(theta[:3], np.exp(theta[3:]))

    def objective(theta):
        intercept, slope, effect, variance, sigma, ratio = with_spreads(theta)
        v = variance + np.eye(6) * (sigma * ratio ** arm[:, None]) ** 2
        residuals = (y - intercept - slope * x - effect * arm)[:, :, None]
        return (np.linalg.slogdet(2 * np.pi * v)[1].sum() + np.sum(residuals * np.linalg.solve(v, residuals))) / 2

    optimum = optimize.minimize(objective, np.ones(6), jac="3-point")
    return with_spreads(optimum.x), -optimum.fun


DATA = trial()


@pytest.fixture(scope="module")
def fit():
    return two_arms(DATA)


def test_the_fit_is_the_optimum_of_the_dense_likelihood(fit):
    params, loglik = by_scipy(DATA)
    np.testing.assert_allclose(fit.params, params, rtol=1e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)


def test_it_has_its_name_its_bounds_and_its_role(fit):
    model = model_of(fit)
    assert list(fit.params.index) == ["(Intercept)", "x", "arm", "var_(Intercept)|g", "sigma", "sd_ratio"]
    assert "sd_ratio" in fit.summary(scale="sd")
    assert model.bounds.tolist() == [[-np.inf] * 3 + [0] * 3, [np.inf] * 6]
    assert model.spreads == ["var_(Intercept)|g", "sigma", "sd_ratio"]
    impossible = fit.params.mask(fit.params.index == "sd_ratio", -1).to_numpy()
    assert (model.problem.margins(np.array([model.estimate, impossible])) > 0).all(axis=1).tolist() == [True, False]
    with pytest.raises(ValueError, match="sd_ratio must be above 0"):
        fr.power(fit, "x", params={"sd_ratio": -1})


def test_a_case_replicate_is_the_optimum_for_its_resample(fit):
    boot = fr.bootstrap(fit, 30, method="refit", interval="percentile", rng=1, n_jobs=1)
    assert set(boot.status) == {"ok"}
    drawn = np.repeat(fit.units, boot.counts()[0].astype(int))
    resample = pd.concat([DATA[DATA["g"] == g].assign(g=copy) for copy, g in enumerate(drawn)])
    np.testing.assert_allclose(boot.replicates.iloc[0], by_scipy(resample)[0], rtol=1e-3)


@pytest.mark.parametrize("scheme", ["case", "parametric"])
def test_predicted_replicates_give_the_intervals_of_refits(fit, scheme):
    options = {"scheme": scheme, "interval": "percentile", "rng": 1, "n_jobs": 1}
    refitted = fr.bootstrap(fit, 400, method="refit", **options)
    learned = fr.bootstrap(fit, 400, method=fr.Auto(always_learn=True), **options)
    # The guess of a new response leaves sigma as it was before the step, which here is too rough to save refits.
    assert scheme == "parametric" or not learned.refitted.all()
    spread = refitted.replicates.std()
    assert (learned.confint() - refitted.confint()).abs().div(spread, axis=0).max(axis=None) < 0.02
    # The ratio of two SDs, each with about 100 degrees of freedom, has an error of about a tenth of itself.
    assert refitted.replicates["sd_ratio"].median() == pytest.approx(fit.params["sd_ratio"], rel=0.03)
    assert spread["sd_ratio"] == pytest.approx(fit.params["sd_ratio"] / 10, rel=0.3)


def test_the_fingerprints_of_new_responses_guess_it(fit):
    model = model_of(fit)
    problem, simulator = model.response_problem(), model.simulator(model.estimate)
    responses = simulator.respond(np.random.default_rng(0).uniform(size=(50, simulator.n_uniforms)))
    optima = problem.refit(responses, np.tile(model.estimate, (50, 1))).params
    errors = problem.fingerprinter(None)(responses).guess - optima
    (place,) = model.layout.places("ratio")
    assert errors[:, place].std() < 0.2 * optima[:, place].std()


@pytest.mark.parametrize("scheme", ["case", "parametric"])
def test_it_has_a_calibrated_interval(fit, scheme):
    boot = fr.bootstrap(fit, 200, scheme=scheme, rng=1, n_jobs=1)
    assert boot.interval == "calibrated"
    ends = boot.confint().loc["sd_ratio"]
    np.testing.assert_allclose(ends, fit.params["sd_ratio"] * np.exp([-0.2, 0.2]), rtol=0.1)


def test_it_follows_its_rows_into_a_rebuilt_data_set(fit):
    boot = fr.bootstrap(fit, 20, scheme="two-stage", method="refit", interval="percentile", rng=1, n_jobs=1)
    assert boot.replicates["sd_ratio"].median() == pytest.approx(fit.params["sd_ratio"], rel=0.3)


def test_two_blocks_cannot_have_one_key(fit):
    with pytest.raises(ValueError, match="already has a block"):
        model_of(fit).layout.with_block(SdRatio())


@pytest.mark.parametrize("shown", [SdRatio, TwoArms])
def test_the_manual_shows_this_code(shown):
    assert inspect.getsource(shown) in (ROOT / "docs" / "development.md").read_text()
