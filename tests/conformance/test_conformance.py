"""What the engine and users rely on, checked for every model and family. A new one adds a line to `MODELS`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import clustered, endpoint_error, from_the_manual, replicate_error
from scipy import stats

import fingerprint_rs as fr
from fingerprint_rs.adapters.from_statsmodels import adapt
from fingerprint_rs.api.fits import LikelihoodFit
from fingerprint_rs.engine.outcomes import Unavailable

DATA = clustered(150).assign(z=lambda d: stats.gumbel_r.rvs(d.x, random_state=0), yes=lambda d: 1 * (d.y > 1))
DATA["count"] = stats.nbinom.rvs(2, 2 / (2 + np.exp(1 + DATA.groupby("g")["y"].transform("mean") / 3)), random_state=0)
OUTSIDE = from_the_manual("NegativeBinomial")[0]()


def normal(theta, d):
    return -theta[1] - ((d["y"].to_numpy() - theta[0]) * np.exp(-theta[1])) ** 2 / 2


MODELS = {
    "lmer": lambda d: fr.lmer("y ~ x + (x | g)", d),
    "lmer nested": lambda d: fr.lmer("y ~ x + (1 | g/yes)", d),
    "glmer": lambda d: fr.glmer("yes ~ x + (1 | g)", d),
    "glmer poisson": lambda d: fr.glmer("count ~ x + (1 | g)", d, "poisson"),
    "glmer nested": lambda d: fr.glmer("count ~ x + (1 | g/yes)", d, "poisson"),
    "glmer, n_agq 0": lambda d: fr.glmer("yes ~ x + (1 | g)", d, n_agq=0),
    "glmer, no factor": lambda d: fr.glmer("count ~ x", d, "nbinom2"),
    "glmer nbinom2": lambda d: fr.glmer("count ~ x + (1 | g)", d, "nbinom2"),
    "glmer nbinom1": lambda d: fr.glmer("count ~ x + (1 | g)", d, "nbinom1"),
    "glmer gamma": lambda d: fr.glmer("exp(y / 3) ~ x + (1 | g)", d, "gamma"),
    "glmer beta": lambda d: fr.glmer("I(1 / (1 + exp(y / 3))) ~ x + (1 | g)", d, "beta"),
    "glmer betabinomial": lambda d: fr.glmer("cbind(count, 2 + 4 * yes) ~ x + (1 | g)", d, "betabinomial"),
    "glmer cumulative": lambda d: fr.glmer("I((y > 0) + (y > 2)) ~ x + (1 | g)", d, "cumulative"),
    "glmer zero-inflated": lambda d: fr.glmer("I(count * (z > x - 0.3)) ~ x + (1 | g)", d, "poisson", zi="~ 1"),
    "glmer, the manual's family": lambda d: fr.glmer("count ~ x + (1 | g)", d, OUTSIDE),
    "rows, the manual's family": lambda d: fr.extend.regression("count ~ x", d, OUTSIDE, formulas={"log_size": "~ x"}),
    "rows, binomial": lambda d: fr.extend.regression("yes ~ x", d, "binomial"),
    "rows, poisson": lambda d: fr.extend.regression("count ~ x", d, "poisson", clusters="g"),
    "gev": lambda d: fr.gev("z ~ x", d),
    "gev by cluster": lambda d: fr.gev("z ~ x", d, scale="~x", clusters="g"),
    "gumbel": lambda d: fr.gev("z ~ x", d, shape=0),
    "gpd": lambda d: fr.gpd("z ~ x", d, 0.5),
    "gpd by cluster, with a fixed shape": lambda d: fr.gpd("z ~ 1", d, 0.5, shape=-0.1, clusters="g"),
    "mle by row": lambda d: fr.mle(normal, d[["y"]], [0, 0]),
    "mle by cluster": lambda d: fr.mle(normal, d[["y", "g"]], [0, 0], clusters="g"),
    "mle black box": lambda d: fr.mle(lambda t, d: normal(t, d).sum(), d[["y"]], [0, 0]),
    "statistic": lambda d: fr.statistic(lambda d: [d["y"].mean(), d["x"].std()], d, clusters="g"),
    "statsmodels": lambda d: LikelihoodFit(adapt(smf.logit("yes ~ x", d).fit(disp=0))),
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    fit = MODELS[request.param]
    model = fit(DATA)
    return fit, model, fr.bootstrap(model, 400, method="refit", rng=1)


def test_the_public_face(case):
    _, model, refit = case
    assert isinstance(model.params, pd.Series)
    assert isinstance(model.loglik, float)
    assert model.n_obs == len(DATA)
    assert all(name in model.summary() for name in model.params.index)
    assert refit.counts().shape == (400, len(model.units))
    assert refit.replicates.columns.tolist() == model.params.index.tolist()


def test_weights_of_one_give_the_estimate(case):
    _, model, refit = case
    again = fr.bootstrap(model, counts=np.ones((1, len(model.units))))
    assert (np.abs(again.replicates.iloc[0] - model.params) < 1e-3 * refit.replicates.std()).all()


def test_a_replicate_is_the_fit_to_the_resampled_data(case):
    fit, model, refit = case
    pieces = list(DATA.groupby(DATA.index if len(model.units) == len(DATA) else "g").indices.values())
    for row, counts in enumerate(refit.counts()[:2]):
        copies = [pieces[unit] for unit in np.repeat(range(len(pieces)), counts)]
        labels = np.repeat(range(len(copies)), list(map(len, copies)))
        expected = fit(DATA.iloc[np.concatenate(copies)].assign(g=labels).reset_index(drop=True)).params
        assert (np.abs(refit.replicates.iloc[row] - expected) < 1e-3 * refit.replicates.std()).all()


def test_a_replicate_does_not_depend_on_its_neighbours(case):
    _, model, refit = case
    backwards = fr.bootstrap(model, counts=refit.counts()[19::-1], method="refit")
    assert replicate_error(backwards.replicates, refit.replicates[19::-1]) < 1e-3


def test_auto_keeps_the_promise_for_any_number_of_workers(case):
    _, model, refit = case
    one, two = (fr.bootstrap(model, 400, method=fr.Auto(always_learn=True), rng=1, n_jobs=n) for n in (1, 2))
    assert endpoint_error(one, refit, method="percentile") < 0.01
    assert one.refitted.all() if np.isnan(model.loglik) else one.refitted.mean() < 0.7
    assert one.confint().equals(two.confint())
    assert one.replicates.equals(two.replicates)
    assert endpoint_error(one, refit) < 0.01


def test_fingerprints_point_near_the_optima(case):
    _, model, refit = case
    fingerprinter = model._model.case_problem().fingerprinter(None)
    if isinstance(fingerprinter, Unavailable):
        assert np.isnan(model.loglik)
    else:
        errors = (fingerprinter(refit.counts().astype(float)).guess - refit.replicates) / refit.replicates.std()
        assert errors.abs().median().max() < 0.1
