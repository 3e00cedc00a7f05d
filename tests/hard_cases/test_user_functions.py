"""A user's function may raise, return an object, or differ from the one that made a checkpoint."""

import dataclasses
import re
from collections import namedtuple

import numpy as np
import pytest
from helpers import clustered
from scipy import optimize, stats
from sklearn.linear_model import Ridge

import fingerprint_rs as fr

DATA = clustered(40)
CENTRED = (DATA["y"] - DATA["y"].mean()).to_numpy()
SYMMETRIC = np.r_[CENTRED, -CENTRED]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda: fr.statistic(lambda x: x.mean(), CENTRED), lambda: fr.statistic(lambda x: 10 * x.mean(), CENTRED)),
        (lambda: fr.statistic(np.mean, SYMMETRIC), lambda: fr.statistic(np.median, SYMMETRIC)),
        (lambda: fr.statistic(lambda x: min(x.mean(), x.std() / 12), CENTRED), lambda: fr.statistic(np.mean, CENTRED)),
        (
            lambda: fr.statistic(lambda d: d["y"].sum() / len(DATA), DATA, clusters="g"),
            lambda: fr.statistic(lambda d: d["y"].mean(), DATA, clusters="g"),
        ),
        (
            lambda: fr.mle(lambda t, x: -np.sum((t[0] - x.mean()) ** 2), SYMMETRIC, [0]),
            lambda: fr.mle(lambda t, x: -np.sum((t[0] + x.mean()) ** 2), SYMMETRIC, [0]),
        ),
    ],
)
def test_a_checkpoint_of_another_function_with_the_same_estimate_is_refused(first, second, tmp_path):
    original = fr.bootstrap(first(), 100, rng=1, checkpoint=(path := tmp_path / "run"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another function"):
        fr.bootstrap(second(), 100, checkpoint=path)
    assert path.read_bytes() == before
    assert fr.bootstrap(first(), 100, checkpoint=path).replicates.equals(original.replicates)


def test_a_random_function_resumes_with_a_warning(tmp_path):
    def jittered():
        rng = np.random.default_rng(0)
        return fr.statistic(lambda x: x.mean() + rng.normal(), CENTRED)

    original = fr.bootstrap(jittered(), 50, rng=1, checkpoint=tmp_path / "run")
    with pytest.warns(UserWarning, match="function is random"):
        assert fr.bootstrap(jittered(), 50, checkpoint=tmp_path / "run").replicates.equals(original.replicates)


@pytest.fixture(scope="module")
def model():
    return fr.lmer("y ~ x + (1 | g)", DATA)


@pytest.mark.parametrize("method", ["refit", fr.Auto(always_learn=True)])
@pytest.mark.parametrize("n_raising", [1, 25])
def test_a_derived_that_raises_is_nan_there(model, method, n_raising):
    plain = fr.bootstrap(model, 400, method="refit", rng=1).replicates
    limit = plain["x"].nlargest(n_raising + 1).iloc[-2:].mean()

    def picky(p):
        if (p["x"] > limit).any():
            raise ZeroDivisionError("too steep")
        return {"twice": 2 * p["x"]}

    with pytest.warns(UserWarning, match=f"twice is NaN.* in {n_raising} replicates.*too steep") as caught:
        boot = fr.bootstrap(model, 400, method=method, rng=1, derived=picky)
        table = boot.to_frame()
    assert len(caught) == 1
    assert boot.replicates["twice"].isna().equals(plain["x"] > limit)
    assert table["n"].tolist() == [400] * 4 + [400 - n_raising]


@pytest.mark.parametrize("tool", [fr.jackknife, lambda model, **more: fr.permutation_test(model, "x", 30, **more)])
def test_the_tools_survive_such_a_function(model, tool):
    def picky(p):
        assert (p["sigma"] < model.params["sigma"] + 1e-3).all(), "too wide"
        return {"twice": 2 * p["x"]}

    with pytest.warns(UserWarning, match="twice is NaN.*too wide"):
        tool(model, derived=picky)


def test_a_simulator_that_raises_fails_those_resamples_alone():
    def simulate(params, x, rng):
        if (drawn := rng.normal(params.iloc[0], 1, len(x)))[0] > 1.5:
            raise RuntimeError("no luck")
        return drawn

    with pytest.warns(UserWarning, match="failed.*no luck"):
        boot = fr.bootstrap(fr.statistic(np.mean, CENTRED), 100, scheme=fr.Parametric(simulate), rng=1)
    assert 80 < boot.to_frame()["n"].iloc[0] < 100


def test_a_learner_that_raises_leaves_a_checkpoint(model):
    faults = [MemoryError("for a moment")]

    class Fragile(Ridge):
        def fit(self, x, y):
            if faults:
                raise faults.pop()
            return super().fit(x, y)

    options = {"method": fr.Auto(learner=Fragile(), always_learn=True), "rng": 1}
    with pytest.raises(MemoryError) as caught:
        fr.bootstrap(model, 600, **options)
    path = re.search(r"checkpoint='(.*)'", caught.value.__notes__[-1])[1]
    resumed = fr.bootstrap(model, 600, checkpoint=path, **options)
    assert resumed.replicates.equals(fr.bootstrap(model, 600, **options).replicates)


@pytest.mark.parametrize(
    ("fit", "derived"),
    [
        (fr.lmer, lambda model, p: {"at": model.predict(DATA.head(3))}),
        (fr.lmer, lambda model, p: {"at": model.predict(DATA.head(1)).iloc[0]}),
        (lambda formula, d: fr.glmer(formula, d.assign(y=d.y > 1)), lambda model, p: model.predict(p)),
    ],
)
def test_a_derived_that_predicts_is_pointed_to_curve(fit, derived):
    model = fit("y ~ x + (1 | g)", DATA)
    with pytest.raises(ValueError, match=r"model\.curve"):
        fr.bootstrap(model, 20, derived=lambda p: derived(model, p))


@dataclasses.dataclass
class Spread:
    label: str
    quartiles: np.ndarray


@pytest.mark.parametrize(
    ("func", "names", "last"),
    [
        (lambda d: stats.pearsonr(d.x, d.y), ["statistic", "pvalue"], lambda d: stats.pearsonr(d.x, d.y)[1]),
        (lambda d: stats.spearmanr(d.x, d.g), ["statistic", "pvalue"], lambda d: stats.spearmanr(d.x, d.g)[1]),
        (lambda d: optimize.minimize_scalar(lambda m: np.mean((d.x - m) ** 2)), ["x", "fun"], lambda d: np.var(d.x)),
        (lambda d: namedtuple("Ends", "low high")(d.x.min(), d.x.max()), ["low", "high"], lambda d: d.x.max()),
        (
            lambda d: Spread("x", np.quantile(d.x, [0.25, 0.75])),
            ["quartiles[0]", "quartiles[1]"],
            lambda d: d.x.quantile(0.75),
        ),
    ],
)
def test_a_result_object_gives_named_statistics(func, names, last):
    boot = fr.bootstrap(fr.statistic(func, DATA), 5, rng=1)
    assert boot.replicates.columns.tolist() == names
    expected = [last(DATA.loc[DATA.index.repeat(counts)]) for counts in boot.counts()]
    np.testing.assert_allclose(boot.replicates[names[-1]], expected)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: fr.lmer("y ~ x + (x | g)", clustered(3000)),
        lambda: fr.gev("wind ~ day", fr.datasets.simulated_wind()),
        lambda: fr.mle(lambda t, x: -np.cosh(x - t[0]), SYMMETRIC, [0]),
    ],
)
def test_refit_predicts_nothing_for_bca(fit):
    for method in ("refit", "auto"):
        (boot := fr.bootstrap(fit(), 100, method=method, rng=1)).confint(method="bca")
        assert boot._replicates.jackknife_run.refitted.all() == (method == "refit")


def test_bca_of_many_rows_takes_few_calls():
    """From 1,250,000 rows on, the jackknife takes its fewest groups."""
    x, calls = stats.expon.rvs(size=1_300_000, random_state=0), []
    boot = fr.bootstrap(fr.statistic(lambda d: calls.append(1) or d.mean(), x), 20, rng=1)
    assert boot.confint(0.5, "bca").notna().all(axis=None)
    assert len(calls) < 500
