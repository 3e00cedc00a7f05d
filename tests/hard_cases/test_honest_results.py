"""Resamples that are shared between fits, statistics that a scheme biases, and resamples that fail."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, every_family, experiment

import fingerprint_rs as fr

DATA = clustered(12).assign(g=lambda d: d["g"] + 101)
COUNTS = pd.DataFrame(np.random.default_rng(0).multinomial(12, [1 / 12] * 12, 8), columns=range(101, 113))
CROSSED = experiment(12, 10)


@pytest.mark.parametrize("label", [int, str, float])
def test_named_counts_pair_fits_whose_clusters_come_in_another_order(label):
    expected = fr.bootstrap(fr.lmer("y ~ x + (1 | g)", DATA), counts=COUNTS.to_numpy()).replicates
    boot = fr.bootstrap(fr.lmer("y ~ x + (1 | g)", DATA[::-1]), counts=COUNTS.rename(columns=label))
    np.testing.assert_allclose(boot.replicates, expected, rtol=1e-3)


def test_named_counts_pass_over_a_unit_that_the_fit_lacks():
    means = DATA.groupby("g")["y"].mean()
    boot = fr.bootstrap(fr.statistic(np.mean, means[:0:-1]), counts=COUNTS)
    kept = COUNTS.iloc[:, 1:]
    np.testing.assert_allclose(boot.replicates.iloc[:, 0], kept @ means[kept.columns] / kept.sum(axis=1))


def test_counts_that_cannot_be_matched_are_refused():
    model = fr.lmer("y ~ x + (1 | g)", DATA)
    unnamed = pd.DataFrame(COUNTS.to_numpy())
    np.testing.assert_array_equal(fr.bootstrap(model, counts=unnamed).counts(), COUNTS)
    with pytest.raises(ValueError, match="none for 112"):
        fr.bootstrap(model, counts=COUNTS.rename(columns={112: 113}))
    with pytest.raises(ValueError, match=r"by label, or counts\.to_numpy"):
        fr.bootstrap(fr.lmer("y ~ x + (1 | g)", clustered(12)[::-1]), counts=unnamed)


@pytest.mark.filterwarnings("ignore:Copies of", "ignore:The wild")
@pytest.mark.parametrize(
    ("formula", "options", "scheme", "biased"),
    [
        ("y ~ a + (1 | subject) + (1 | item)", {"clusters": "subject"}, "case", ["var_(Intercept)|item", "sigma"]),
        ("y ~ a + (1 | subject)", {}, "wild", ["var_(Intercept)|subject", "sigma"]),
        ("y ~ a + (1 | subject)", {}, "two-stage", ["var_(Intercept)|subject", "sigma"]),
    ],
)
def test_a_statistic_that_the_scheme_biases_has_no_interval(formula, options, scheme, biased, tmp_path):
    model = fr.lmer(formula, CROSSED, **options)
    boot = fr.bootstrap(model, 20, scheme=scheme, rng=1, derived=lambda p: {"d": p["a"] / p["sigma"], "2a": 2 * p["a"]})
    boot.save(tmp_path / "result")
    for result in boot, fr.load(tmp_path / "result"):
        table = result.to_frame(0.8, "basic")[["bias", "std_error", "lower", "upper"]]
        assert table.loc[[*biased, "d"]].isna().all(axis=None)
        assert table.drop([*biased, "d"]).notna().all(axis=None)
        assert f"no interval for {', '.join(biased)}, d." in result.summary()
    with pytest.raises(ValueError, match="scheme biases"):
        boot.predict(CROSSED.head(1), interval="prediction")
    with pytest.raises(ValueError, match="scheme biases"):
        boot.band(lambda p: {"d": p["a"] / p["sigma"]})


@pytest.mark.filterwarnings("ignore:Copies of")
def test_copies_in_a_crossed_count_model_bias_its_dispersion():
    model = fr.glmer("over ~ x + (1 | g) + (1 | item)", every_family(12), "nbinom2", clusters="g")
    lacking = fr.bootstrap(model, 4, rng=1).confint().isna().any(axis=1)
    assert list(lacking.index[lacking]) == ["var_(Intercept)|item", "dispersion"]


@pytest.mark.parametrize("n_failed", [3, 30])
def test_the_result_shows_how_far_failures_could_move_an_endpoint(n_failed):
    counts = np.random.default_rng(0).multinomial(30, [1 / 30] * 30, 400)
    x = np.random.default_rng(1).normal(size=30)
    means = counts @ x / 30
    failing = means[:n_failed]

    def mean(sample):
        if np.isclose(sample.mean(), failing, rtol=0, atol=1e-12).any():
            raise RuntimeError("no luck")
        return sample.mean()

    with pytest.warns(UserWarning, match="how far they could move"):
        boot = fr.bootstrap(fr.statistic(mean, x), counts=counts)
    table = boot.to_frame(method="percentile").iloc[0]
    extremes = [np.quantile(np.append(means[n_failed:], [far] * n_failed), [0.025, 0.975]) for far in (-1e9, 1e9)]
    expected = np.abs(np.array(extremes) - table[["lower", "upper"]].to_numpy()).max(axis=0)
    np.testing.assert_allclose(table[["failed_lower", "failed_upper"]], np.where(expected > 1e6, np.inf, expected))
    assert "could move the endpoint" in boot.summary()
    assert "failed_lower" not in fr.bootstrap(fr.statistic(np.mean, x), counts=counts).to_frame()


def test_a_p_value_shows_how_far_failures_could_move_it():
    data = pd.DataFrame({"x": np.arange(40) % 2, "y": [1, 2] + [0] * 37 + [1], "z": np.sin(np.arange(40))})
    data.loc[2, "y"] = 2
    with pytest.warns(UserWarning, match="one category"):
        test = fr.likelihood_ratio_test(fr.glmer("y ~ z", data, "cumulative"), "y ~ 1", 199, rng=1)
    ratios = test.null_distribution
    expected = [(1 + np.sum(np.nan_to_num(ratios, nan=far) >= test.statistic)) / 200 for far in (0, 1e9)]
    assert test.pvalue_range == pytest.approx(expected)
    assert expected[0] < test.pvalue < expected[1]
    assert "could be from" in repr(test)
