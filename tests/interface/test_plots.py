"""Each plot draws the result's own numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import clustered

import fingerprint_rs as fr
from fingerprint_rs.api import plots

plt.switch_backend("agg")


@pytest.fixture(scope="module")
def model():
    yield fr.lmer("y ~ `$x_` + (1 | g)", clustered(200).rename(columns={"x": "$x_"}))
    plt.close("all")


@pytest.fixture(scope="module")
def boot(model):
    return fr.bootstrap(model, 400, method=fr.Auto(always_learn=True), rng=1)


def test_forest_and_stability_end_at_the_intervals(boot):
    (ax,) = boot.plot(0.9, "bca", kind="forest", scale="sd")
    np.testing.assert_allclose(
        [line[:, 0] for line in ax.collections[0].get_segments()], boot.confint(0.9, "bca", scale="sd")
    )
    axes = boot.plot(kind="stability")
    np.testing.assert_allclose(
        [[line.get_ydata()[-1] for line in ax.lines] for ax in axes], boot.confint(method="percentile")
    )


def test_predictions_are_held_out_and_near(boot):
    optima, predicted = boot.plot(kind="predictions", names="sigma")[0].lines[0].get_data()
    np.testing.assert_array_equal(optima, boot.replicates["sigma"][boot.refitted])
    assert 0 < np.median(np.abs(optima - predicted)) < 0.05 * optima.std()


@pytest.mark.parametrize("kind", ["distribution", "forest", "stability", "predictions"])
def test_given_axes_are_used_and_odd_names_are_drawn(boot, kind):
    figure, ax = plt.subplots()
    assert boot.plot(kind=kind, names="`$x_`", ax=ax, alternative="less")[0] is ax
    figure.canvas.draw()


@pytest.mark.parametrize("kind", ["distribution", "forest", "stability", "predictions"])
def test_an_empty_list_of_names_is_refused(boot, kind):
    with pytest.raises(ValueError, match="names is empty"):
        boot.plot(kind=kind, names=[])


def test_a_band_is_drawn_around_its_curve(boot, model):
    curve = model.curve({"$x_": [1.0, -1.0, 0.0]})
    ax = boot.plot_band(curve)
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.sort(curve.estimate))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(boot.band(curve)["upper"].max(), 1e-4)


def test_a_curve_is_drawn_in_order_of_a_predictor_that_is_called_point():
    band = pd.DataFrame({"point": [3, 1, 2], "estimate": [30, 10, 20], "lower": 0, "upper": 40})
    (line,) = plots.bands(band, band, 0.95, user_axes=None).lines
    assert line.get_xydata().tolist() == [[1, 10], [2, 20], [3, 30]]
    plt.close(line.figure)
