import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, shell

import fingerprint_rs as fr
from fingerprint_rs import cli
from fingerprint_rs.cli.columns import read_used_columns
from fingerprint_rs.cli.return_levels import ReturnLevels
from fingerprint_rs.tables.reader import Reader

FORMULA = "y ~ x + (x | g)"
DATA = clustered(15).round(4)
CSV = DATA.to_csv(index=False)


@pytest.fixture
def run(tmp_path):
    def run(content, *args, formula=FORMULA):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return shell(["lmer", str(path), formula, "-B", "50", "--seed", "1", *args])

    return run


def test_demo_is_labelled_and_light():
    script = "import sys, fingerprint_rs.cli as c; c.main(['demo'], standalone_mode=False); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "simulated" in output
    assert "var_sad_lag|subject" in output
    assert int(re.search(r"Fingerprints predicted (\d+) of the 1,000", output)[1]) > 800
    assert 0 < float(re.search(r"moved no replicate by over (\S+) SD", output)[1]) < 0.01
    assert not {"sklearn", "matplotlib", "statsmodels", "rpy2"} & set(output.split())


def test_compiling_is_announced_once_and_then_cached(tmp_path):
    script = "from fingerprint_rs.kernels.numerics import vector_log; vector_log(2.0)"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.run([sys.executable, "-c", script], capture_output=True, env=environment) for _ in range(2)]
    assert [(run.returncode, run.stderr.count(b"compiling")) for run in runs] == [(0, 1), (0, 0)]


def test_each_format_gives_the_intervals_of_the_library(run):
    boot = fr.bootstrap(fr.lmer(FORMULA, DATA, reml=False), 50, rng=1, level=0.9)
    options = ["--ml", "--sd", "--level", "0.9"]
    assert run(CSV, *options, "--details").stdout.strip() == boot.summary(scale="sd")
    from_csv = pd.read_csv(io.StringIO(run(CSV, *options, "--format", "csv").stdout))
    from_json = pd.DataFrame(json.loads(run(CSV, *options, "--format", "json").stdout)["intervals"])
    for table in (from_csv, from_json):
        np.testing.assert_allclose(table[["lower", "upper"]], boot.confint(scale="sd"))


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode("utf-8-sig"),
        DATA.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
        DATA.to_csv(index=False, sep=";", decimal=","),
        DATA.to_csv(index_label=False),
        "A title\n\n" + CSV.replace(",", " , ").replace("\n", "\n,,\n", 3),
    ],
    ids=["byte-order mark", "UTF-16 with tabs", "decimal commas", "R's row names", "title, padding and empty rows"],
)
def test_a_table_saved_another_way_gives_the_same_output(run, content):
    result = run(content)
    assert result.exit_code == 0
    assert result.stdout == run(CSV).stdout


def test_labels_that_differ_as_text_are_different_clusters(run):
    assert "in 16 clusters" in run(CSV + "01,0.5,1\n01,1.5,NA\n").stdout


@pytest.mark.parametrize(
    ("content", "formula", "message"),
    [
        (CSV, "y ~ xx + (1 | g)", "Did you mean 'x'"),
        (CSV + "1,oops,2\n", FORMULA, f"line {len(DATA) + 2} has 'oops'"),
        (CSV + "1,2\n", FORMULA, "2 fields"),
        (DATA.assign(x="01/02/2024").to_csv(), FORMULA, "--date-format"),
        ("", FORMULA, "no rows"),
    ],
    ids=["column", "stray text", "short row", "date", "empty"],
)
def test_a_mistake_is_one_line(run, content, formula, message):
    result = run(content, formula=formula)
    assert result.exit_code == 1
    assert message in result.stderr
    assert not result.stdout


def test_gev_with_a_return_level(tmp_path):
    data = fr.datasets.simulated_wind().iloc[::50].assign(year=lambda d: d.date.dt.year)
    data.to_csv(tmp_path / "wind.csv")
    options = ["--clusters", "year", "--period", "50", "--at", "date=2000-01-01", "--seed", "1", "--format", "csv"]
    result = shell(["gev", str(tmp_path / "wind.csv"), "wind ~ date", *options])
    model = fr.gev("wind ~ date", data, clusters="year")
    boot = fr.bootstrap(model, derived=model.return_levels(50, {"date": pd.Timestamp("2000")}), rng=1)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(result.stdout))[["lower", "upper"]], boot.confint())


def table_of(result):
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout), index_col=0)


@pytest.mark.parametrize(
    ("options", "scheme", "interval"),
    [
        (["--scheme", "residual", "--interval", "studentized"], "residual", {"method": "studentized"}),
        (["--strata", "side", "--interval", "BCa"], fr.Stratified(DATA["g"] % 2), {"method": "bca"}),
        (["--scheme", "two-stage", "--alternative", "less"], "two-stage", {"alternative": "less"}),
    ],
)
@pytest.mark.filterwarnings("ignore:There is no")
def test_schemes_and_intervals(run, options, scheme, interval):
    result = run(DATA.assign(side=DATA["g"] % 2).to_csv(), *options, "--format", "csv")
    expected = fr.bootstrap(fr.lmer(FORMULA, DATA), 50, scheme=scheme, rng=1).confint(**interval)
    np.testing.assert_allclose(table_of(result)[["lower", "upper"]], expected)


def test_a_likelihood_ratio_test(run):
    expected = fr.likelihood_ratio_test(fr.lmer(FORMULA, DATA), "y ~ x + (1 | g)", 50, rng=1)
    (found,) = json.loads(run(CSV, "--null", "y ~ x + (1 | g)", "--format", "json").stdout)["tests"]
    assert (found["statistic"], found["pvalue"]) == pytest.approx((expected.statistic, expected.pvalue))


def test_glmer_from_standard_input():
    data = clustered(40).assign(n=lambda d: np.exp(d["y"] / 4).round(), w=lambda d: 1 + d.index % 2)
    options = ["--family", "poisson", "--weights", "w", "-B", "30", "--seed", "1", "--format", "csv"]
    result = shell(["glmer", "-", "n ~ x + (1 | g)", *options], input=data.to_csv())
    expected = fr.bootstrap(fr.glmer("n ~ x + (1 | g)", data, "poisson", weights="w"), 30, rng=1).confint()
    np.testing.assert_allclose(table_of(result)[["lower", "upper"]], expected)


def test_save_show_and_plot(run, tmp_path):
    saved, picture = str(tmp_path / "result.npz"), tmp_path / "picture.png"
    first = run(CSV, "--interval", "bca", "--save", saved, "--plot", str(picture))
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert shell(["show", saved, "--interval", "bca"]).stdout == first.stdout
    for options in (["--save", str(tmp_path / "table.csv")], ["--plot", "a.txt"], ["--save", str(tmp_path / "no/a")]):
        assert run(CSV, *options).exit_code == 2
    assert (tmp_path / "table.csv").read_text() == CSV


def test_names_cannot_become_formulas(run):
    result = run(DATA.rename(columns={"x": "=cmd"}).to_csv(), "--format", "csv", formula="y ~ 0 + `=cmd` + (1 | g)")
    assert not table_of(result).index.str.startswith("=").any()
    assert cli.output._protected("@SUM(A1)") == "'@SUM(A1)"


@pytest.mark.parametrize(("header", "expected"), [("y,x,pi", ["x", "y", "pi"]), ("y,x,z", ["x", "y"])])
def test_pi_is_a_column_if_the_file_has_one(tmp_path, header, expected):
    path = tmp_path / "table.csv"
    path.write_text(f"{header}\n1,2,3\n4,5,6\n")
    assert list(read_used_columns(Reader(), str(path), formulas=["y ~ I(x * pi)"])) == expected


def test_at_reads_a_logical_or_refuses_it():
    data = pd.DataFrame({"dam": [True, False]})

    def value_of(text):
        return ReturnLevels((100,), 1, at=(f"dam={text}",)).places(data)["dam"].item()

    assert all(value_of(text) for text in ("TRUE", "T", "1"))
    assert not any(value_of(text) for text in ("false", "F", "0"))
    with pytest.raises(ValueError, match="'yes' is no value of dam"):
        value_of("yes")
