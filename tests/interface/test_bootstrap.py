"""The arguments of `bootstrap`, and its result."""

import tracemalloc

import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import clustered

import fingerprint_rs as fr

LEARN = fr.Auto(always_learn=True)


@pytest.fixture(scope="module")
def boot(twin_model):
    return fr.bootstrap(twin_model, 1999, method="refit", rng=1)


@pytest.mark.parametrize("options", [{"method": "refit"}, {"method": LEARN}, {"scheme": "parametric"}])
def test_workers_do_not_change_the_result(twin_model, options):
    one, *others = (fr.bootstrap(twin_model, 500, rng=5, n_jobs=n_jobs, **options) for n_jobs in (1, 2, 7))
    assert not one.replicates.duplicated().any()
    for other in others:
        assert other.replicates.equals(one.replicates)
        assert other.n_evaluations == one.n_evaluations


def test_seeds(twin_model):
    def draw(rng, n_resamples=20):
        return fr.bootstrap(twin_model, n_resamples, rng=rng)

    unseeded, generator = draw(None), np.random.default_rng(1)
    assert draw(unseeded.seed).replicates.equals(unseeded.replicates)
    assert draw(None).seed != unseeded.seed
    assert draw(generator).seed == draw(np.random.default_rng(1)).seed != draw(generator).seed
    np.testing.assert_array_equal(draw(3.0, 40.0).counts()[:20], draw(3).counts())


def test_given_counts(twin_model, boot):
    counts = np.asfortranarray(boot.counts()[:50], dtype=float)
    counts.flags.writeable = False
    again = fr.bootstrap(twin_model, counts=counts)
    np.testing.assert_array_equal(again.counts(), counts)
    np.testing.assert_allclose(again.replicates, boot.replicates[:50], atol=1e-5)


def test_percentile_interval_uses_numpys_rule(boot):
    np.testing.assert_allclose(
        boot.confint(0.9, "percentile").T, np.quantile(boot.replicates, [0.05, 0.95], axis=0), rtol=1e-13
    )
    assert boot.confint().columns.tolist() == ["lower", "upper"]


@pytest.mark.parametrize(("method", "level"), [("normal", 0.95), ("basic", 950 / 999), ("percentile", 950 / 999)])
def test_intervals_match_boot_ci(r, boot, method, level):
    """Of 1,999 replicates boot.ci takes the 50th from each end, which is NumPy's quantile at 49 / 1998."""
    code = """t(sapply(seq_along(t0), function(j) tail(c(boot::boot.ci(
        list(R = nrow(t), call = quote(boot())), type = kind, t0 = t0[j], t = t[, j])[[4]]), 2)))"""
    kind = {"normal": "norm", "basic": "basic", "percentile": "perc"}[method]
    expected = r.array(code, t=boot.replicates.to_numpy(), t0=boot.estimate.to_numpy(), kind=kind)
    assert np.max(np.abs(boot.confint(level, method).T - expected.T) / boot.replicates.std()) < 1e-9


@pytest.fixture(scope="module")
def runs_of_many_seeds():
    model = fr.lmer("y ~ x + (1 | g)", clustered(30))
    return [fr.bootstrap(model, 1000, rng=seed) for seed in range(80)]


@pytest.mark.parametrize("method", ["percentile", "normal"])
def test_monte_carlo_error_is_the_spread_over_seeds(runs_of_many_seeds, method):
    tables = [boot.to_frame(method=method) for boot in runs_of_many_seeds]
    spread = np.std([table[["lower", "upper"]] for table in tables], axis=0)
    np.testing.assert_allclose(np.mean([table[["mc_lower", "mc_upper"]] for table in tables], axis=0), spread, rtol=0.3)


def test_bias_standard_error_and_the_sd_scale(boot):
    table, replicates = boot.to_frame(), boot.replicates
    np.testing.assert_allclose(table["bias"], replicates.mean() - boot.estimate)
    np.testing.assert_allclose(table["std_error"], replicates.std())
    product = replicates["var_(Intercept)|subject"] * replicates["var_sad_lag|subject"]
    correlation = replicates["cov_sad_lag.(Intercept)|subject"] / np.sqrt(product)
    intervals = boot.confint(method="percentile", scale="sd")
    np.testing.assert_allclose(intervals.loc["cor_sad_lag.(Intercept)|subject"], correlation.quantile([0.025, 0.975]))
    np.testing.assert_allclose(
        intervals.loc["sd_sad_lag|subject"], np.sqrt(replicates["var_sad_lag|subject"]).quantile([0.025, 0.975])
    )


def test_derived_columns(twin_model):
    boot = fr.bootstrap(twin_model, 100, rng=1, derived=lambda p: {"mean": p["(Intercept)"] / (1 - p["sad_lag"])})
    table = pd.concat([boot.replicates, boot.estimate.to_frame().T])
    np.testing.assert_allclose(table["mean"], table["(Intercept)"] / (1 - table["sad_lag"]))


def test_summary_says_that_the_twin_is_simulated(boot):
    assert "9,114 simulated rows in 129 clusters" in repr(boot)


def test_plot_marks_each_estimate(boot):
    matplotlib.use("agg")
    axes = boot.plot()
    assert [ax.get_title() for ax in axes] == boot.estimate.index.tolist()
    assert [ax.lines[0].get_xdata()[0] for ax in axes] == boot.estimate.tolist()


def test_progress_appears_on_request_only(twin_model, capsys):
    fr.bootstrap(twin_model, 100)
    assert "refits" not in capsys.readouterr().err
    fr.bootstrap(twin_model, 100, progress=True)
    assert "100/100" in capsys.readouterr().err


def test_memory_does_not_grow_with_resamples_times_clusters():
    model = fr.lmer("y ~ x + (1 | g)", clustered(20_000, size=4))
    tracemalloc.start()
    fr.bootstrap(model, 2000, rng=1, n_jobs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 20_000 * 8 / 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_resamples": 0}, "n_resamples must be"),
        ({"n_resamples": 10.5}, "n_resamples must be"),
        ({"level": 95}, "level must lie"),
        ({"method": "refitt"}, "Did you mean 'refit'"),
        ({"scheme": "cases"}, "Did you mean 'case'"),
        ({"rng": -1}, "rng"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"counts": np.ones((5, 3))}, "129 units"),
        ({"counts": -np.ones((5, 129))}, "Row 0"),
        ({"counts": np.full((5, 129), 0.5)}, "whole numbers"),
        ({"counts": np.ones((5, 129)), "scheme": "parametric"}, "cannot be used"),
        ({"derived": lambda p: p["sigma"]}, "dict of columns"),
        ({"derived": lambda p: {"sigma": p["sigma"]}}, "already the name"),
        ({"derived": lambda p: {"m": p["sigma"].mean()}}, "for each row"),
    ],
)
def test_bad_arguments_are_named(twin_model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fr.bootstrap(twin_model, **options)


def test_a_derived_statistic_that_mixes_replicates_is_refused(twin_model):
    with pytest.raises(ValueError, match="row by row"):
        fr.bootstrap(twin_model, derived=lambda p: {"share": p["sigma"] / p["sigma"].max()})
