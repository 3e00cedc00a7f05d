"""`gev_sites`, against one bootstrap for each site and against SciPy."""

from functools import partial

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fingerprint_rs as fr
from fingerprint_rs.tools.sites import percentile, shapes

ENDS = ["estimate", "lower", "upper"]
pytestmark = pytest.mark.filterwarnings("ignore:Of .* sites", "ignore:The shape is")


def simulated(shapes, n=50, seed=0):
    values = stats.genextreme.rvs(-np.array(shapes), 300, 40, size=(n, len(shapes)), random_state=seed)
    return pd.DataFrame(values).add_prefix("site ")


@pytest.mark.parametrize(("interval", "allowed"), [("percentile", 1e-5), ("calibrated", 1e-3)])
@pytest.mark.parametrize("scheme", ["parametric", "case"])
def test_each_site_is_its_own_bootstrap(scheme, interval, allowed):
    maxima = simulated([-0.3, 0, 0.2, 0.5], 70)
    maxima.iloc[20:, 1] = maxima.iloc[::3, 2] = np.nan
    found = fr.gev_sites(maxima, [10, 100], 300, scheme=scheme, level=0.9, interval=interval, rng=4)
    assert found.index.names == ["site", "period"]
    for site, values in maxima.items():
        model = fr.gev("y ~ 1", {"y": values})
        boot = fr.bootstrap(model, 300, scheme=scheme, derived=model.return_levels([10, 100]), rng=4)
        np.testing.assert_allclose(found.loc[site, ENDS], boot.to_frame(0.9, interval)[ENDS][3:], rtol=allowed)
        location, scale, shape, n = found.loc[(site, 10), ["location", "scale", "shape", "n"]]
        assert n == values.count()
        c, *rest = stats.genextreme.fit(values.dropna(), 0, loc=300, scale=40)
        np.testing.assert_allclose([location, scale, 1 + shape], [*rest, 1 - c], rtol=1e-3)


def test_few_are_refitted_and_the_endpoints_are_those_of_refitting_all(monkeypatch):
    maxima = simulated(np.linspace(-0.5, 0.6, 30), 35)
    percentiles = partial(fr.gev_sites, maxima, [2, 1000], 500, interval="percentile", rng=1)
    exact, refit, sizes = percentiles(method="refit"), percentile.refit_simulated, []
    monkeypatch.setattr(percentile, "refit_simulated", lambda *args: sizes.append(len(args[-1])) or refit(*args))
    pd.testing.assert_frame_equal(percentiles(), exact, check_exact=True)
    assert sum(sizes) < 0.2 * 30 * 500


def test_predicted_solutions_give_the_ends_of_solving_all():
    maxima = simulated(np.linspace(-0.5, 0.6, 12), 35)
    auto, exact = (fr.gev_sites(maxima, [2, 100], 500, method=method, rng=1) for method in ("auto", "refit"))
    assert auto.attrs["interval"] == "calibrated"
    errors = (auto[ENDS] - exact[ENDS]).abs().max(axis=1) / (exact["upper"] - exact["lower"])
    assert 0 < errors[exact["shape"] < 0.7].max() < 0.01 / 4
    assert errors.max() < 0.025  # At heavier tails, one resample has a solution that only the grid finds.


@pytest.mark.parametrize(("interval", "predicting"), [("percentile", "predict"), ("calibrated", "solutions")])
def test_wrong_predictions_are_caught(monkeypatch, interval, predicting):
    predict = getattr(shapes.ShapeGrid, predicting)

    def backwards(self, fit):
        return shapes.Interpolated(*(each[::-1] for each in predict(self, fit)))

    monkeypatch.setattr(shapes.ShapeGrid, predicting, backwards)
    sites = partial(fr.gev_sites, simulated([0, 0.2]), 100, 200, interval=interval, rng=1)
    assert sites().equals(sites(method="refit"))


def test_a_site_that_cannot_be_fitted_has_its_reason_and_leaves_the_rest():
    good = simulated([0, 0.1])
    y = good.iloc[:, 0]
    faulty = {
        "missing": np.nan, "fewer than 10": y[:9], "constant": 3.0, "infinite": y.mask(y.index == 3, np.inf),
        "no finite maximum, with ties": y.where(y.index < 3, 0),
    }  # fmt: skip
    with pytest.warns(UserWarning, match="Of 8 sites, 5 could not be fitted and 1 gave a warning"):
        found = fr.gev_sites(pd.DataFrame(faulty | {"coarse": y.round(-2)} | dict(good.items())), 50, 100, rng=1)
    for reason in faulty:
        assert reason in found.loc[(reason, 50), "status"]
        assert found.loc[(reason, 50), [*ENDS, "shape"]].isna().all()
    assert "heavily tied" in found.loc[("coarse", 50), "status"]
    pd.testing.assert_frame_equal(found.loc[good.columns], fr.gev_sites(good, 50, 100, rng=1, n_jobs=1))


def test_other_tables():
    maxima = simulated([0, 0.1]).round()
    maxima.iloc[40:, 1] = np.nan
    found = fr.gev_sites(maxima, 50, 50)
    ragged = {site: values.dropna().tolist() for site, values in maxima.items()}
    paired = maxima.set_axis(pd.MultiIndex.from_tuples([(1, 2), (1, 3)], names=["lat", "lon"]), axis=1)
    for table in (ragged, maxima.to_numpy(), maxima.astype("Int64"), paired):
        assert np.array_equal((other := fr.gev_sites(table, 50, 50, rng=found.attrs["seed"]))[ENDS], found[ENDS])
    assert other.index.names == ["lat", "lon", "period"]


@pytest.fixture(scope="module")
def grid():
    values = simulated(np.linspace(-0.2, 0.2, 12), 40).to_numpy().reshape(40, 3, 4).astype(np.float32)
    values[:, 0, 0] = values[:5, 1, 1] = np.nan
    coords = {"year": range(40), "lat": ("lat", [1.0, 2, 3], {"units": "degrees_north"}), "lon": list("abcd")}
    return xr.DataArray(values, coords, name="rain", attrs={"units": "mm", "standard_name": "rain"})


def test_an_xarray_gives_the_frames_numbers(grid):
    found = fr.gev_sites(grid.transpose("lat", "year", "lon"), [10, 100], 100, dim="year", rng=1)
    frame = fr.gev_sites(grid.to_numpy().reshape(40, -1), [10, 100], 100, rng=1)
    assert found["upper"].dims == ("lat", "lon", "period")
    np.testing.assert_array_equal(found["upper"].to_numpy().ravel(), frame["upper"])
    assert found["status"].sel(lat=1, lon="a") == "failed: every value is missing"
    assert [found[name].attrs for name in ("lat", "upper", "shape")] == [grid["lat"].attrs, {"units": "mm"}, {}]
    alone = fr.gev_sites(grid[:, 2, 3], [10, 100], 100, dim="year", rng=1)
    xr.testing.assert_identical(alone, found.isel(lat=2, lon=3))


@pytest.mark.parametrize("chunks", [{"lat": 1}, {"lon": 3, "year": 7}])
def test_dask_stays_lazy_and_its_chunks_do_not_matter(grid, chunks):
    def refuse(*args, **options):
        raise AssertionError("It computed.")

    with dask.config.set(scheduler=refuse):
        lazy = fr.gev_sites(grid.chunk(chunks), [10, 100], 100, dim="year")
    assert all(each.chunks for each in lazy.values())
    shapes._nodes.clear()
    xr.testing.assert_identical(lazy.compute(), fr.gev_sites(grid, [10, 100], 100, dim="year", rng=lazy.attrs["seed"]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, g: fr.gev_sites(d, 1), "above 1"),
        (lambda d, g: fr.gev_sites(d, [10, 10]), "twice"),
        (lambda d, g: fr.gev_sites(d, 10, scheme="wild"), "Unknown scheme"),
        (lambda d, g: fr.gev_sites(d, 10, dim="year"), "each column is a site"),
        (lambda d, g: fr.gev_sites(d.assign(name="a"), 10), "'name' holds"),
        (lambda d, g: fr.gev_sites(d.set_axis(["a", "a"], axis=1), 10), "both called"),
        (lambda d, g: fr.gev_sites(g, 10), "dim must name"),
        (lambda d, g: fr.gev_sites(g.rename(lon="period"), 10, dim="year"), "rename"),
        (lambda d, g: fr.gev_sites(g.to_dataset(), 10, dim="year"), "must be a DataArray"),
    ],
)
def test_mistakes(call, message, grid):
    with pytest.raises((ValueError, TypeError), match=message):
        call(simulated([0, 0]), grid)


def test_a_lazy_result_can_be_written(grid, tmp_path):
    found = fr.gev_sites(grid.chunk(lat=1), 100, 50, dim="year")
    found.to_netcdf(tmp_path / "levels.nc", engine="scipy")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "levels.nc", engine="scipy"), found.compute())


def test_a_column_of_years_is_named():
    with pytest.warns(UserWarning, match="'year' counts up by one"):
        fr.gev_sites(simulated([0]).assign(year=range(1950, 2000)), 10, 20, rng=1)
