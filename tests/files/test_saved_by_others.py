"""Files as agencies, loggers and R save them, and the files that the commands write themselves."""

import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import shell
from scipy.stats import gumbel_r

import fingerprint_rs as fr

YEARS = np.arange(1990, 2010)
FLOWS = np.random.default_rng(0).gumbel(900, 200, len(YEARS)).round()
ROWS = [f"{year};{flow:g}" for year, flow in zip(YEARS, FLOWS, strict=True)]


def read(lines, **options):
    return fr.read_table(io.StringIO("\n".join(lines) + "\n"), **options)


@pytest.mark.parametrize("ending", ["", "\r"])
def test_simulated_usgs_peaks(ending):
    comments = ["#", '#  peak_va   "Peak" flow, in cfs\t(see below'] * 40
    header = ["agency_cd\tsite_no\tpeak_dt\tpeak_va\tpeak_cd\tgage_ht", "5s\t15s\t10d\t8s\t33s\t8s"]
    rows = [f"USGS\t00123\t{year}-03-01\t{flow:g}" for year, flow in zip(YEARS, FLOWS, strict=True)]
    rows[1] += "\t2,7\t9.125"
    lines = [line + ending for line in [*comments, *header, *rows[:9], "# Another site", *header, *rows[9:]]]
    table = read(lines)
    assert table.iloc[1].tolist() == ["USGS", "00123", pd.Timestamp("1991-03-01"), FLOWS[1], "2,7", 9.125]
    assert table["peak_va"].tolist() == FLOWS.tolist()
    assert read([*lines, "USGS\t00123\t1889-00-00\t5000"])["peak_dt"].iloc[-1] == "1889-00-00"


def test_simulated_usgs_days():
    lines = ["# Days", "agency_cd\tdatetime\t1_00060", "5s\t20d\t14n", "USGS\t2020-01-01\t3.5", "USGS\t2020-01-02\tIce"]
    np.testing.assert_array_equal(read(lines)["1_00060"], [3.5, np.nan])
    with pytest.raises(ValueError, match="line 6 has other columns"):
        read([*lines, "agency_cd\tdatetime\t2_00060"])


@pytest.mark.parametrize("columns", [None, ["year", "flow"]])
@pytest.mark.parametrize(
    "notes",
    [
        ['# "Open quote, a comma'] * 3000,
        ["# year;flow", "#", "# a;m3/s"],
        ["% Gauge 12 was moved"] * 400,
        ["Note"] * 45,
    ],
    ids=["comments", "like a header", "another mark", "prose"],
)
def test_notes_above_the_header_may_be_of_any_length(notes, columns):
    table = read([*notes, "year;flow", *ROWS], columns=columns)
    assert table.to_dict("list") == {"year": YEARS.tolist(), "flow": FLOWS.tolist()}
    with pytest.raises(ValueError, match=f"line {len(notes) + 22} has 'high'"):
        read([*notes, "year;flow", *ROWS, "2010;high"], columns=columns)


@pytest.mark.parametrize("first", ["#", "# of year"])
def test_a_header_may_start_with_a_hash(first):
    assert read(["# A comment", f"{first};flow", *ROWS])[first].tolist() == YEARS.tolist()


def test_headings_in_another_case_and_joiners_in_labels():
    assert read(["YEAR;Flow", *ROWS], columns=["flow"])["flow"].tolist() == FLOWS.tolist()
    word = "\u0645\u06cc\u200c\u0631\u0648\u0645"
    assert read(["label;n", f"\u200c{word};1", "b;2"])["label"][0] == word


@pytest.mark.parametrize("last", ["Total;5", f"Gesamt;{FLOWS.sum():g}", f";{FLOWS.sum():g}"])
def test_a_total_is_left_out(last):
    with pytest.warns(UserWarning, match="left out"):
        assert read(["year;flow", *ROWS, last], columns=["flow"])["flow"].tolist() == FLOWS.tolist()


@pytest.mark.parametrize("dashes", [";-", "-;-", "----;----"])
def test_a_row_of_dashes_below_the_header_is_left_out(dashes):
    with pytest.warns(UserWarning, match="Line 2.*left out"):
        table = read(["year;flow", dashes, *ROWS])
    pd.testing.assert_frame_equal(table, read(["year;flow", *ROWS]))


@pytest.mark.parametrize(
    ("winter", "summer", "form"),
    [
        ("+01:00", "+02:00", None),
        ("+13:00", "+13:00", None),
        (" CET", " CEST", None),
        ("+0100", "+0200", "%Y-%m-%d %H:%M%z"),
    ],
)
def test_a_new_years_peak_stays_in_its_year(winter, summer, form):
    table = read(["t,y", f"2000-07-01 12:00{summer},1", f"2001-01-01 00:30{winter},9"], date_format=form)
    assert table["t"].dt.strftime("%Y-%m-%d %H:%M").tolist() == ["2000-07-01 12:00", "2001-01-01 00:30"]
    assert fr.block_maxima(table, "y", "t", min_coverage=0)["year"].tolist() == [2000, 2001]


@pytest.mark.parametrize("zone", ["Europe/Amsterdam", "America/Denver"])
@pytest.mark.parametrize("tzone", ["''", "NULL"])
def test_an_r_time_without_a_zone_is_on_the_local_clock(r, tmp_path, monkeypatch, zone, tzone):
    clock = ["1975-07-01 23:30:00", "2001-01-01 00:30:00", "2001-07-01 00:30:00"]
    code = f"saveRDS(data.frame(t = .POSIXct(as.numeric(as.POSIXct(unlist(clock), zone)), {tzone})), path); 1"
    r(code, clock=clock, zone=zone, path=str(tmp_path / "times.rds"))
    monkeypatch.setenv("TZ", zone)
    assert fr.read_table(tmp_path / "times.rds")["t"].astype(str).tolist() == clock


@pytest.mark.parametrize("name", ["-30cm", "=level", "'+2m"])
def test_a_protected_name_goes_through_a_pipe(name):
    series = pd.DataFrame({"t": [f"{year}-06-01" for year in YEARS], name: FLOWS}).to_csv(index=False)
    maxima = shell(["maxima", "--min-coverage", "0", "-", "--", name, "t"], input=series).stdout
    assert maxima.startswith(f"year,t,'{name},")
    fit = shell(["gev", "-", f"`{name}` ~ 1", "--shape", "0", "-B", "5", "--format", "csv"], input=maxima)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(fit.stdout))["estimate"], gumbel_r.fit(FLOWS), rtol=1e-5)


@pytest.fixture
def closed_folder(tmp_path):
    """Root may write in any ordinary folder."""
    tmp_path.chmod(0o500)
    yield Path("/proc") if os.access(tmp_path, os.W_OK) else tmp_path
    tmp_path.chmod(0o700)


@pytest.mark.parametrize(
    "arguments",
    [
        ["gev", "-", "flow ~ 1", "--save"],
        ["gev", "-", "flow ~ 1", "--checkpoint"],
        ["lmer", "-", "flow ~ (1 | year)", "--plot"],
        ["thresholds", "-", "flow", "--plot"],
    ],
)
def test_an_output_that_cannot_be_written_is_refused_before_the_run(closed_folder, arguments):
    result = shell([*arguments, str(closed_folder / "out.png")], input="\n".join(["year;flow", *ROWS]))
    assert (result.exit_code, result.stdout) == (2, "")
    assert "Cannot write" in result.stderr
