"""How often peaks come: at covariates, across gaps in time, and in a table that has nothing but peaks."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import shell
from scipy import special, stats

import fingerprint_rs as fr

DATES = pd.date_range("1981", "2000-12-31")


def stormy_days():
    """Simulated, with spells that last for days."""
    noise = pd.Series(np.random.default_rng(3).normal(size=len(DATES)))
    return pd.DataFrame({"date": DATES, "year": DATES.year, "y": np.exp(noise.rolling(5, min_periods=1).mean())})


DAYS = stormy_days()
JULYS = DAYS[DATES.month == 7]


def runs(values, length=3):
    """In one unbroken series."""
    marks = "".join("x" if value > 1.1 else " " for value in values)
    return sum("x" in piece for piece in marks.split(" " * length))


def n_peaks(data, **options):
    model = fr.gpd("y ~ 1", data, 1.1, shape=0, run_length=3, **options)
    return round(model.params["rate"] * model.n_obs)


def estimates(*arguments, table):
    result = shell([*arguments, "-B", "5", "--seed", "1", "--format", "csv"], input=table.to_csv(index=False))
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout), index_col=0)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (JULYS.reset_index(drop=True), {}),
        (JULYS[["y"]], {}),
        (JULYS[["y", "year"]].reset_index(drop=True), {"clusters": "year"}),
        (JULYS.set_index("date"), {}),
        (JULYS.assign(month=7, Day=JULYS.date.dt.day).drop(columns="date").reset_index(drop=True), {}),
        (JULYS.assign(date=JULYS.date.astype(str)).reset_index(drop=True), {}),
        (JULYS.assign(date=JULYS.date.dt.strftime("%d/%m/%Y")).reset_index(drop=True), {}),
        (JULYS.assign(date=JULYS.date.dt.strftime("%b %d, %Y").astype("category")).reset_index(drop=True), {}),
        (JULYS.assign(date=JULYS.date.dt.tz_localize("Europe/Paris"))[::-1], {}),
        (JULYS.sample(frac=1, random_state=0), {"clusters": "year"}),
        (JULYS[["y"]].reset_index(names="day"), {"time": "day"}),
    ],
)
def test_no_run_joins_two_seasons(data, options):
    by_season = JULYS.groupby("year")["y"].agg(runs).sum()
    assert runs(JULYS.y) < by_season == n_peaks(data, **options)


def test_a_run_goes_on_over_new_year_and_weekends():
    assert runs(DAYS.y) < DAYS.groupby("year")["y"].agg(runs).sum()
    assert n_peaks(DAYS, clusters="year") == n_peaks(DAYS[["y", "year"]], clusters="year") == runs(DAYS.y)
    working = DAYS[DATES.day_of_week < 5]
    assert n_peaks(working) == runs(working.y)


def test_an_absent_row_counts_as_an_incomplete_one():
    kept = np.random.default_rng(0).random(len(DAYS)) < 0.7
    assert n_peaks(DAYS[kept].reset_index(drop=True)) == runs(DAYS.y.where(kept)) != runs(DAYS.y[kept])


def test_each_site_has_its_own_runs():
    first, second = DAYS[:900].assign(site="a"), DAYS[:900].assign(site="b", y=DAYS.y[900:1800].to_numpy())
    both, expected = pd.concat([first, second], ignore_index=True), runs(first.y) + runs(second.y)
    assert n_peaks(both) == n_peaks(both.sort_values("date"), clusters="site") == expected
    with pytest.raises(ValueError, match="name the sites"):
        n_peaks(both.sample(frac=1, random_state=0))


def test_the_shell_finds_the_gaps():
    expected, peaks = JULYS.groupby("year")["y"].agg(runs).sum(), ["--threshold", "1.1", "--run-length", "3"]
    german = JULYS.assign(date=JULYS.date.dt.strftime("%d.%m.%Y")).rename(columns={"date": "Tag"})
    assert estimates("gpd", "-", "y ~ 1", *peaks, table=german).estimate["rate"] == pytest.approx(expected / len(JULYS))
    parts = JULYS.assign(month=7, day=JULYS.date.dt.day).drop(columns="date")
    assert estimates("thresholds", "-", "y", *peaks, table=parts).peaks.item() == expected
    numbered = JULYS[["y"]].reset_index(names="day")
    assert estimates("thresholds", "-", "y", *peaks, "--time", "day", table=numbered).peaks.item() == expected


def seasons(n=3000):
    """Simulated: peaks are rarer in summer, and grow more frequent with x."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"summer": np.arange(n) % 2, "x": rng.normal(size=n), "year": np.arange(n) // 100})
    is_peak = rng.random(n) < special.expit(-1.5 - 2 * data.summer + 0.5 * data.x)
    return data.assign(y=np.where(is_peak, rng.exponential(3, n), -1))


def test_a_seasons_level_is_that_of_its_own_rows():
    data = seasons()
    model = fr.gpd("y ~ summer", data, 0, shape=0, clusters="year")
    boot = fr.bootstrap(model, 20, derived=model.return_levels(1000, at={"summer": [0, 1]}), rng=1)
    weights = np.vstack([np.ones(30), boot.counts()])[:, data.year]
    for summer in (0, 1):
        own = weights * (data.summer == summer).to_numpy()
        peaks = own @ (data.y > 0)
        expected = own @ data.y.clip(0) / peaks * np.log(1000 * peaks / own.sum(axis=1))
        name = f"return_level_1000|summer={summer}"
        np.testing.assert_allclose([boot.estimate[name], *boot.replicates[name]], expected, rtol=1e-4)
    with pytest.raises(ValueError, match="mean time between"):
        model.return_levels(15, at={"summer": 1})


@pytest.mark.parametrize("method", ["refit", fr.Auto(always_learn=True)])
@pytest.mark.parametrize(("formula", "at"), [("y ~ summer", {}), ("y ~ summer + x", {"x": 0})])
def test_a_resample_with_no_peak_in_a_season_is_in_the_lower_tail(formula, at, method):
    data = seasons()
    rare = np.flatnonzero((data.summer == 1) & (data.y > 0))
    data.loc[rare[3:], "y"] = -1
    model = fr.gpd(formula, data, 0, shape=0)
    boot = fr.bootstrap(model, 300, derived=model.return_levels(1e4, at={"summer": 1, **at}), method=method, rng=1)
    has_none = boot.counts()[:, rare[:3]].sum(axis=1) == 0
    assert has_none.mean() > 0.03
    for name in "logit_rate_summer", "return_level_10000":
        assert (boot.replicates[name] == -np.inf).tolist() == has_none.tolist()
        assert boot.confint(method="percentile").loc[name, "lower"] == -np.inf
    assert np.isfinite(boot.replicates["logit_rate_(Intercept)"]).all()
    assert (boot.status[has_none] == "singular").all()


def test_the_rates_regression_is_statsmodels():
    data = seasons()
    model = fr.gpd("y ~ x", data, 0, shape="~ summer")
    logistic = sm.Logit(data.y > 0, sm.add_constant(data[["x", "summer"]])).fit(disp=0)
    names = ["logit_rate_(Intercept)", "logit_rate_x", "logit_rate_summer"]
    np.testing.assert_allclose(model.params[names], logistic.params, rtol=1e-6)
    np.testing.assert_allclose(model.std_errors[names], logistic.bse, rtol=1e-6)
    a, b, c, d = model.params.iloc[:4]
    level = stats.genpareto.isf(1 / (500 * logistic.predict([1, 2, 1]).item()), c + d, 0, np.exp(a + 2 * b))
    assert model.return_levels(500, at={"x": 2, "summer": 1}).estimate.item() == pytest.approx(level)
    assert fr.likelihood_ratio_test(model, fr.gpd("y ~ 1", data, 0), 5, rng=1).df == 2


def test_simulated_peaks_come_at_the_fitted_rates():
    model = fr.gpd("y ~ summer", seasons(), 0, shape=0)
    boot = fr.bootstrap(model, 200, scheme="parametric", rng=1)
    widths = boot.confint(method="calibrated").diff(axis=1)["upper"]
    np.testing.assert_allclose(boot.replicates.std(), model.std_errors, rtol=0.2)
    np.testing.assert_allclose(widths, 3.92 * model.std_errors, rtol=0.2)


PEAKS = pd.DataFrame({"y": 2 + np.random.default_rng(0).exponential(size=150), "x": np.linspace(0, 1, 150)})


@pytest.mark.parametrize(
    ("data", "threshold", "rows_per_year"),
    [
        (PEAKS, 2, 365.25),
        (PEAKS, 2, 1),
        (PEAKS, PEAKS.y.min(), 12),
        (PEAKS, 3, 365.25),
        (DAYS.loc[DAYS.y > 1.3, ["y"]], 2, 365.25),
        (PEAKS.assign(date=DATES[::40][:150]), 3, 52),
    ],
)
def test_peaks_alone_need_the_records_length(data, threshold, rows_per_year):
    with pytest.raises(ValueError, match="record_years"):
        fr.gpd("y ~ 1", data, threshold, shape=0).return_levels(100, rows_per_year=rows_per_year)
    excesses = data.y[data.y > threshold] - threshold
    level = fr.gpd("y ~ 1", data, threshold, shape=0, record_years=60).return_levels(100).estimate.item()
    assert level == pytest.approx(threshold + excesses.mean() * np.log(100 * len(excesses) / 60))


def test_peaks_alone_do_not_tell_their_rate_at_covariates():
    arguments = ["gpd", "-", "y ~ x", "--threshold", "2", "--shape", "0", "--period", "100", "--at", "x=0"]
    for more, choice in [([], "--record-years"), (["--record-years", "60"], "--constant-rate")]:
        assert choice in shell([*arguments, *more], input=PEAKS.to_csv(index=False)).stderr
    table = estimates(*arguments, "--record-years", "60", "--constant-rate", table=PEAKS).estimate
    assert table["return_level_100"] == pytest.approx(2 + np.exp(table.iloc[0]) * np.log(100 * 150 / 60))
