"""From a daily series to return levels: block maxima, thresholds and the plots, in Python and the shell."""

import io
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import shell
from scipy import stats

import fingerprint_rs as fr

DATES = pd.date_range("1960-01-01", "1999-12-31")
DAYS = pd.DataFrame({"date": DATES, "flow": np.random.default_rng(0).gumbel(10, 2, len(DATES))})


@pytest.fixture(autouse=True)
def no_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize(("month", "rule"), [(1, "YE"), (10, "YE-SEP"), (2, "YE-JAN")])
def test_maxima_are_those_of_pandas(month, rule):
    days = DAYS.drop(range(400, 410)).sample(frac=1, random_state=0)
    expected = days.set_index("date")["flow"].resample(rule).max()
    found = fr.block_maxima(days, "flow", "date", start_month=month, min_coverage=0)
    assert found["year"].tolist() == expected.index.year.tolist()
    assert found["flow"].tolist() == expected.tolist() == DAYS.set_index("date")["flow"][found["date"]].tolist()


def test_incomplete_years_are_dropped_and_reported():
    days = DAYS[(DATES >= "1960-04-01") & (DATES.year != 1970)].copy()
    days.loc[days.date.between("1981-01-01", "1981-01-31") | days.date.between("1990-03-01", "1990-03-05"), "flow"] = (
        None
    )
    with pytest.warns(UserWarning, match=r"3 incomplete years.*1960 \(75.1%\), 1970 \(0.0%\), 1981"):
        found = fr.block_maxima(days, "flow", "date")
    assert found.attrs["dropped"] == pytest.approx({1960: 275 / 366, 1970: 0, 1981: 334 / 365})
    assert found.set_index("year")["coverage"][1990] == pytest.approx(360 / 365)
    with pytest.warns(UserWarning, match="4 incomplete years"):
        assert len(fr.block_maxima(days, "flow", "date", min_coverage=1)) == 36


@pytest.mark.parametrize(
    "recast",
    [
        lambda d: d.assign(date=d.date.astype(str)),
        lambda d: d.assign(date=d.date.dt.date),
        lambda d: d.assign(date=d.date.dt.to_period("D")),
        lambda d: d.assign(date=d.date.dt.tz_localize("Etc/GMT-12")),
        lambda d: d.assign(date=d.date.dt.strftime("%Y%m%d").astype(int)),
        lambda d: d.assign(date=d.date.dt.date.astype("date32[pyarrow]")),
        lambda d: d.assign(date=d.date.dt.strftime("%Y-%m-%dT00:00") + np.where(DATES.month == 7, "+02:00", "+01:00")),
        lambda d: d.set_index("date"),
        lambda d: d.set_index("date")["flow"],
        lambda d: d.set_index("date").resample("MS").max(),
        lambda d: d.set_index("date").resample("6h").ffill(),
    ],
)
def test_other_times_and_steps(recast):
    found = fr.block_maxima(recast(DAYS), "flow", "date")
    assert found["flow"].tolist() == DAYS.groupby(DATES.year)["flow"].max().tolist()


@pytest.mark.parametrize(
    ("days", "options", "message"),
    [
        (DAYS.assign(date=range(len(DAYS))), {}, "dates or times"),
        (DAYS.assign(date=DATES.strftime("%d/%m/%Y")), {}, "but it has '01/01/1960'"),
        (DAYS.assign(flow="high"), {}, "must hold numbers"),
        (DAYS.assign(flow=np.inf), {}, "finite"),
        (DAYS.assign(flow=np.nan), {}, "No row has both"),
        (DAYS.head(0), {}, "No row has both"),
        (DAYS[DATES.month < 4], {}, "lower min_coverage"),
        (DAYS, {"start_month": 13}, "from 1 to 12"),
        (DAYS, {"min_coverage": 90}, "from 0 to 1"),
    ],
)
def test_mistakes_in_a_series(days, options, message):
    with pytest.raises(ValueError, match=message):
        fr.block_maxima(days, "flow", "date", **options)


@pytest.mark.parametrize(
    "kept", [np.random.default_rng(0).random(len(DAYS)) < 0.2, (DAYS.index % 7 == 0) | (DATES > "1999")]
)
def test_a_sparse_record_is_not_taken_for_a_coarse_one(kept):
    for days in (DAYS[kept], DAYS.assign(flow=DAYS.flow.where(kept))):
        found = fr.block_maxima(days, "flow", "date", min_coverage=0)
        np.testing.assert_allclose(found["coverage"], pd.Series(kept).groupby(DATES.year).mean())


@pytest.mark.parametrize("code", [-999, 9999])
def test_codes_for_missing_values_are_noticed(code):
    days = DAYS.assign(flow=DAYS.flow.mask(DAYS.index % 5000 == 0, code))
    for call in (lambda: fr.block_maxima(days, "flow", "date"), lambda: fr.gpd("flow ~ 1", days, 16)):
        with pytest.raises(ValueError, match=f"flow is {code} in 3 rows"):
            call()


def test_several_sites_in_one_table_are_noticed():
    with pytest.warns(UserWarning, match="repeat an earlier time"):
        fr.block_maxima(pd.concat([DAYS, DAYS]), "flow", "date")


def drawn(ax):
    """The line, the points, and the band's least and greatest height."""
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    return *(line.get_xydata().T for line in ax.lines), [heights.min(), heights.max()]


def test_the_return_level_plot_of_peaks():
    model, peaks = fr.gpd("flow ~ 1", DAYS, 20), np.sort(DAYS.flow[DAYS.flow > 20])
    boot = fr.bootstrap(model, 200, rng=1)
    ax = boot.plot_return_levels([1, 10, 100], level=0.9, rows_per_year=365.25)
    (periods, line), (places, points), band = drawn(ax)
    scale, shape, rate = model.params
    np.testing.assert_allclose(line, stats.genpareto.isf(1 / (periods * 365.25 * rate), shape, 20, scale))
    np.testing.assert_allclose(points, peaks)
    assert places[-1] == pytest.approx(40 * (len(peaks) + 1) / len(peaks))
    ends = boot.band(model.return_levels([365.25, 36525]), 0.9, simultaneous=False)
    np.testing.assert_allclose(band, [ends["lower"].min(), ends["upper"].max()])
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "return period (years)")


def test_plots_with_a_trend_and_an_awkward_name(tmp_path):
    maxima = fr.block_maxima(DAYS, "flow", "date").assign(**{"$a_$": lambda d: d.flow + d.year / 10})
    model = fr.gev("`$a_$` ~ year", maxima)
    intercept, slope, scale, shape = model.params
    boot = fr.bootstrap(model, 100, rng=1)
    ax = boot.plot_return_levels(at={"year": 2030})
    ax.figure.savefig(tmp_path / "levels.png")
    np.testing.assert_allclose(drawn(ax)[1][1], np.sort(maxima["$a_$"] + slope * (2030 - maxima.year)))
    shares = stats.genextreme.cdf(maxima["$a_$"], -shape, intercept + slope * maxima.year, scale)
    np.testing.assert_allclose(drawn(model.plot_qq())[1], stats.gumbel_r.ppf([np.arange(1, 41) / 41, np.sort(shares)]))
    boot.save(tmp_path / "result")
    for call, message in [
        (boot.plot_return_levels, "depends on year"),
        (lambda: boot.plot_return_levels(at={"year": [1, 2]}), "one row"),
        (fr.load(tmp_path / "result").plot_return_levels, "no model"),
        (fr.bootstrap(fr.statistic(np.mean, np.arange(20.0)), 9).plot_return_levels, "model of extremes"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_quantile_plot_of_a_stationary_fit():
    maxima = fr.block_maxima(DAYS, "flow", "date")
    model = fr.gev("flow ~ 1", maxima, shape=0)
    _, points, band = drawn(model.plot_qq(0.9))
    fitted = stats.gumbel_r(*model.params)
    np.testing.assert_allclose(points, [fitted.ppf(np.arange(1, 41) / 41), np.sort(maxima.flow)])
    np.testing.assert_allclose(band, fitted.ppf([1 - 0.95 ** (1 / 40), 0.95 ** (1 / 40)]))


def test_stability_over_thresholds():
    with pytest.warns(UserWarning, match="1 could not be fitted"):
        found = fr.threshold_stability(DAYS, "flow", [18, 16, 90], 100, run_length=2, clusters=DATES.year, rng=1)
    model = fr.gpd("flow ~ 1", DAYS, 18, run_length=2, clusters=DATES.year)
    boot = fr.bootstrap(model, 100, derived=lambda p: {"modified": p["scale"] - 18 * p["shape"]}, rng=1)
    expected = boot.to_frame().loc[["shape", "modified"], ["estimate", "lower", "upper"]].to_numpy().ravel()
    np.testing.assert_allclose(found.table.loc[18].iloc[:7].tolist(), [model.params["rate"] * len(DAYS), *expected])
    assert "At 90, failed: No value" in repr(found)
    np.testing.assert_array_equal(found.plot()[0].lines[0].get_xydata(), found.table["shape"].reset_index())
    with pytest.raises(ValueError, match="No value"):
        fr.threshold_stability(DAYS, "flow", 90)


@pytest.mark.filterwarnings("ignore:Of .* thresholds")
def test_default_thresholds_lie_between_rounded_values():
    table = fr.threshold_stability(DAYS.assign(flow=(DAYS.flow * 2).round() / 2), "flow", None, 10, rng=1).table
    assert (table.index % 0.5 == 0.25).all()
    assert table["peaks"].iloc[0] == pytest.approx(len(DAYS) / 10, rel=0.3)
    assert 10 <= table["peaks"].iloc[-1] <= 25


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("daily") / "daily.csv"
    DAYS.assign(x=np.where(DAYS.index % 4, np.sin(DAYS.index), np.nan)).to_csv(path, index=False)
    return str(path)


def table_of(*arguments, **options):
    result = shell([*arguments, "--seed", "1", "-B", "60", "--format", "csv"], **options)
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


def test_maxima_and_the_gumbel_from_the_shell(file, tmp_path):
    written = shell(["maxima", file, "flow", "date", "--start-month", "10"])
    assert "2 incomplete years" in written.stderr
    maxima = pd.read_csv(io.StringIO(written.stdout))
    assert maxima["year"].tolist() == list(range(1961, 2000))
    gumbel = fr.gev("flow ~ 1", maxima, shape=0)
    plot = "--plot", str(tmp_path / "qq.png"), "--plot-kind", "qq"
    found = table_of("gev", "-", "flow ~ 1", "--shape", "0", *plot, input=written.stdout)
    np.testing.assert_allclose(found[["lower", "upper"]], fr.bootstrap(gumbel, 60, rng=1).confint())
    assert (tmp_path / "qq.png").stat().st_size
    test = fr.likelihood_ratio_test(fr.gev("flow ~ 1", maxima), gumbel, 60, rng=1)
    found = table_of("gev", "-", "flow ~ 1", "--null-shape", "0", input=written.stdout)
    assert found.loc[0, ["statistic", "pvalue"]].tolist() == pytest.approx([test.statistic, test.pvalue])
    report = json.loads(shell(["maxima", file, "flow", "date", "--start-month", "10", "--format", "json"]).stdout)
    assert [each["year"] for each in report["dropped"]] == [1960, 2000]


def test_peaks_from_the_shell(file, tmp_path):
    data, peaks = pd.read_csv(file), ("--threshold", "16", "--run-length", "5")
    model = fr.gpd("flow ~ x", data, 16, run_length=5, clusters=DATES.year)
    levels = "--period", "100", "--rows-per-year", "365.25", "--at", "x=0", "--years", "date"
    plot = "--plot", str(tmp_path / "levels.svg"), "--plot-kind", "return-levels"
    found = table_of("gpd", file, "flow ~ x", *peaks, *levels, *plot)
    boot = fr.bootstrap(model, 60, derived=model.return_levels(36525, {"x": 0}), rng=1)
    np.testing.assert_allclose(found[["lower", "upper"]], boot.confint())
    assert "return period (years)" in (tmp_path / "levels.svg").read_text()
    null = fr.gpd("flow ~ 1", data.assign(flow=data.flow.where(data.x.notna())), 16, run_length=5)
    found = table_of("gpd", file, "flow ~ x", *peaks, "--null", "flow ~ 1")
    assert found["statistic"][0] == pytest.approx(2 * (model.loglik - null.loglik))
    found = table_of("thresholds", file, "flow", *peaks, "--plot", str(tmp_path / "thresholds.png"))
    assert found["shape"][0] == pytest.approx(fr.gpd("flow ~ 1", data, 16, run_length=5).params["shape"])
    places = table_of("gpd", file, "flow ~ x", *peaks, *levels, "--at", "x=1")["parameter"].tolist()
    assert places[-2:] == ["return_level_100|x=0.0", "return_level_100|x=1.0"]
    assert "about 274 complete rows" in shell(["gpd", file, "flow ~ x", *peaks, *levels, "-B", "9"]).stderr
    assert "--at x=VALUE" in shell(["gpd", file, "flow ~ x", *peaks, "--period", "900"]).stderr
    for more, message in [(["--rows-per-year", "0"], "above 0"), ([], "--at x=VALUE")]:
        early = shell(["gpd", file, "flow ~ x", *peaks, *plot, *more])
        assert (early.exit_code, early.stdout, message in early.stderr) == (1, "", True)
    refused = shell(["gpd", file, "flow ~ 1", "--threshold", "99"])
    assert (refused.exit_code, "No value of flow exceeds" in refused.stderr) == (1, True)
