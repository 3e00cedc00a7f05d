"""Thresholds, ties and shapes that a model of peaks must survive or name."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fingerprint_rs as fr

Y = np.random.default_rng(0).exponential(size=300)
DATA = pd.DataFrame({"y": Y, "calm": Y < 0.2, "x": np.arange(300.0), "year": np.arange(300) // 10})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fr.gpd("y ~ 1", DATA, 100), "No value of y exceeds the threshold 100: the largest is"),
        (lambda: fr.gpd("y ~ 1", DATA, Y.max()), "No value of y exceeds"),
        (lambda: fr.gpd("y ~ 1", DATA, np.sort(Y)[-10]), "too few exceedances.*y has 9. At least 10"),
        (lambda: fr.gpd("y ~ 1", DATA, 0.5, run_length=50), "declustering leaves 1"),
        (lambda: fr.gpd("y ~ 1", DATA.assign(y=np.minimum(Y.round(), 2)), 1.5), "tied at 2"),
        (lambda: fr.gpd("y ~ calm", DATA, 1), "do not determine the effect of calm"),
        (lambda: fr.gpd("y ~ poly(x, 9)", DATA, np.sort(Y)[-11]), "10 exceedances are too few"),
        (lambda: fr.gpd("y ~ 1", DATA, np.nan), "one finite number"),
        (lambda: fr.gpd("y ~ 1", DATA, Y), "one finite number"),
        (lambda: fr.gpd("y ~ 1", DATA, 1, run_length=0.5), "run_length must be a whole number"),
        (lambda: fr.gpd("y ~ 1", DATA, 1, shape=-1), "must be above -0.999"),
        (lambda: fr.gev("y ~ 1", DATA, shape=np.nan), "A fixed shape must be"),
        (lambda: fr.gpd("y ~ 1", DATA, 3).return_levels(5), "mean time between.*count rows"),
        (lambda: fr.gpd("y ~ 1", DATA, 1).return_levels(5, rows_per_year=0), "above 0"),
        (
            lambda: fr.bootstrap(fr.gpd("y ~ 1", DATA, 2), 9).band(fr.gpd("y ~ 1", DATA, 1).return_levels(99)),
            "another threshold",
        ),
        (
            lambda: fr.bootstrap(fr.gev("y ~ 1", DATA), derived=fr.gev("y ~ 1", DATA, shape=0).return_levels(9)),
            "another fixed shape",
        ),
        (lambda: fr.bootstrap(fr.gpd("y ~ 1", DATA, 1), scheme="residual"), "does not suit"),
        (lambda: fr.bootstrap(fr.gpd("y ~ 1", DATA, 1), 20).predict(), "Ask for return levels"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_rounding_is_named_with_the_threshold_that_mends_it():
    data = {"y": 0.1 * np.round(np.random.default_rng(1).exponential(4, 20_000))}
    with pytest.warns(UserWarning, match=r"rounded, with ties.*Use 0\.35"):
        on_a_value = fr.gpd("y ~ 1", data, 0.3)
    midway = fr.gpd("y ~ 1", data, 0.35)
    assert 0.1 * 3 > 0.3
    assert on_a_value.params["rate"] == midway.params["rate"]
    assert abs(midway.params["scale"] - 0.4) < 0.015 < abs(on_a_value.params["scale"] - 0.4)


@pytest.mark.parametrize("fit", [lambda d: fr.gpd("y ~ 1", d, 0.5), lambda d: fr.gev("y ~ 1", d, shape=0)])
def test_heavy_ties_are_named(fit):
    with pytest.warns(UserWarning, match="heavily tied"):
        assert np.isfinite(fit(DATA.round()).params).all()


@pytest.mark.parametrize("n", [15, 2000])
@pytest.mark.parametrize("shape", [-0.9, -1, -1.5])
def test_a_shape_near_minus_one(shape, n):
    y = stats.genpareto.rvs(shape, size=n, random_state=1)
    with pytest.warns(UserWarning, match=r"Below -0\.5"):
        model = fr.gpd("y ~ 1", {"y": np.r_[y, -y]}, 0)
    scale, found, _ = model.params
    assert -1 < found < -0.5
    assert -scale / found >= y.max()
    assert model.std_errors.isna().tolist() == [found < -0.999] * 2 + [False]
    assert model.loglik == pytest.approx(stats.genpareto.logpdf(y, found, 0, scale).sum(), abs=0.01)
    for scheme in ("case", "parametric"):
        assert fr.bootstrap(model, 40, scheme=scheme, rng=1).replicates["shape"].between(-1, 1).all()


def test_single_precision_does_not_lift_a_value_over_the_threshold():
    y = (10 * Y).round(1)
    assert np.float32(2.2).item() > 2.2 in y
    double, single = (fr.gpd("y ~ 1", {"y": each}, 2.2) for each in (y, y.astype(np.float32)))
    np.testing.assert_allclose(single.params, double.params, rtol=1e-4)


def test_a_season_with_few_peaks():
    rng, summer = np.random.default_rng(0), np.arange(6000) % 2
    y = np.where(rng.random(6000) < np.where(summer, 0.01, 0.1), rng.exponential(3, 6000), -1)
    model = fr.gpd("y ~ summer", {"y": y, "summer": summer}, 0, shape=0)
    expected = np.sqrt(np.sum(1 / np.bincount(summer[y > 0])))
    boot, test = fr.bootstrap(model, 400, scheme="parametric", rng=1), fr.permutation_test(model, "summer", 100, rng=1)
    assert boot.replicates["log_scale_summer"].std() == pytest.approx(expected, rel=0.15)
    assert boot.replicates["rate"].mean() == pytest.approx(model.params["rate"], rel=0.01)
    assert test.null_distribution["log_scale_summer"].std() == pytest.approx(expected, rel=0.25)


def test_rows_that_make_the_peaks_or_their_rate_wrong():
    with pytest.raises(ValueError, match="in order of time"):
        fr.gpd("y ~ 1", DATA.sample(frac=1, random_state=0), 1, run_length=2, clusters="year")
    with pytest.warns(UserWarning, match="the rate is too high"):
        fr.gpd("y ~ x", DATA.assign(x=DATA.x.where(Y > 1)), 1)


def test_a_resample_with_no_peak_fails_alone():
    model = fr.gpd("y ~ 1", DATA, 1)
    with pytest.warns(UserWarning, match="no value exceeds the threshold"):
        boot = fr.bootstrap(model, counts=[Y < 1, Y > 0])
    assert boot.replicates.iloc[0].isna().all()
    np.testing.assert_allclose(boot.replicates.iloc[1], model.params, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_units_and_the_origin_do_not_matter(unit):
    plain, moved = fr.gpd("y ~ 1", DATA, 1), fr.gpd("y ~ 1", {"y": (Y - 50) * unit}, -49 * unit)
    np.testing.assert_allclose(moved.params / [unit, 1, 1], plain.params, rtol=1e-5)


@pytest.mark.parametrize("scheme", ["bayesian", "two-stage", "moving-block"])
def test_other_schemes_vary_the_rate_too(scheme):
    model = fr.gpd("y ~ 1", DATA, 0.5, clusters="year")
    ratios = fr.bootstrap(model, 200, scheme=scheme, rng=1).replicates.std() / model.std_errors
    assert ratios.between(0.5, 2).all()


@pytest.mark.parametrize("threshold", [1, 0])
def test_intervals_agree_roughly_even_if_every_row_is_a_peak(threshold):
    model = fr.gpd("y ~ 1", DATA, threshold)
    for scheme in ("case", "parametric"):
        boot = fr.bootstrap(model, 200, scheme=scheme, rng=1)
        for method in ("bca", "studentized", "calibrated"):
            widths = boot.confint(method=method).diff(axis=1)["upper"]
            assert (widths / (3.92 * model.std_errors))[:2].between(0.6, 1.6).all()
        assert "could not use" not in boot.summary()


def test_a_checkpoint_knows_its_threshold_and_shape(tmp_path):
    first = fr.bootstrap(fr.gpd("y ~ 1", DATA, 1, shape=0), 30, checkpoint=tmp_path / "run", rng=1)
    again = fr.bootstrap(fr.gpd("y ~ 1", DATA, 1, shape=0), 30, checkpoint=tmp_path / "run")
    assert again.replicates.equals(first.replicates)
    for other in (fr.gpd("y ~ 1", DATA, 1.1, shape=0), fr.gpd("y ~ 1", DATA, 1, shape=0.1)):
        with pytest.raises(ValueError, match="checkpoint"):
            fr.bootstrap(other, 30, checkpoint=tmp_path / "run")
