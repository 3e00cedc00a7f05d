"""A file that declares its columns' types is read with those types, and with the values that its own program shows."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from helpers import clustered, shell

import fingerprint_rs as fr

LABELS = pd.DataFrame(
    {
        "site": ["1.1", "1.10", "2", "2.0"],
        "country": ["NA", "NL", "null", "NaN"],
        "code": ["007", "7", "1e3", "TRUE"],
        "day": ["2020-01-31"] * 4,
        "y": [1.5, np.nan, 2.0, 3.0],
    }
).astype(dict.fromkeys(["site", "country", "code", "day"], object))
WRITERS = {
    "parquet": lambda table, path: table.to_parquet(path),
    "feather": lambda table, path: table.to_feather(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xlsx": lambda table, path: table.to_excel(path, index=False),
}


@pytest.mark.parametrize("kind", [*WRITERS, "rds"])
def test_text_stays_text(kind, tmp_path, request):
    path = tmp_path / f"table.{kind}"
    if kind == "rds":
        code = "table$country <- c('NA', 'NL', 'null', 'NaN'); saveRDS(table, path)"
        request.getfixturevalue("r")(code, table=LABELS, path=str(path))
    else:
        WRITERS[kind](LABELS, path)
    pd.testing.assert_frame_equal(fr.read_table(path), LABELS, check_dtype=False)


def lmer(path, *options, formula="y ~ x + (1 | g)"):
    return shell(["lmer", str(path), formula, "-B", "20", "--seed", "1", *options])


@pytest.mark.parametrize("kind", WRITERS)
def test_the_command_line_keeps_such_clusters_apart(kind, tmp_path):
    data = clustered(20).assign(g=lambda d: "1." + (d.g + 1).astype(str))
    WRITERS[kind](data.astype({"g": object}), path := tmp_path / f"table.{kind}")
    assert "20 clusters" in lmer(path).stdout


def test_numbers_that_are_stored_as_text_are_pointed_out(tmp_path):
    clustered(20).assign(x=lambda d: (d.x > 0).astype(int).astype(str)).to_parquet(path := tmp_path / "table")
    assert "stores column 'x' as text" in lmer(path).stderr


def test_measurements_that_are_stored_as_text_are_no_factor(tmp_path):
    clustered(20).round(4).to_excel(plain := tmp_path / "plain.xlsx", index=False)
    clustered(20).round(4).astype(str).to_excel(text := tmp_path / "text.xlsx", index=False)
    assert lmer(text).stdout == lmer(plain).stdout != ""


def test_a_formula_points_out_numbers_that_were_read_as_text(tmp_path):
    clustered(20).assign(x=lambda d: (d.index % 12).astype(str)).to_excel(path := tmp_path / "table.xlsx", index=False)
    with pytest.warns(UserWarning, match="x holds numbers as text, so it is a factor with 12 levels"):
        fr.lmer("y ~ x + (1 | g)", fr.read_table(path))


def test_long_integers_with_a_gap_are_not_rounded(tmp_path):
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table({"id": [2**60, 2**60 + 1, None]}), path := tmp_path / "table")
    assert fr.read_table(path)["id"].dropna().tolist() == [2**60, 2**60 + 1]


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ("bit64::as.integer64(c('5', '9007199254740993', NA))", [5, 9007199254740993, None]),
        ("bit64::as.integer64(c('-1', '0', '1'))", [-1, 0, 1]),
        ("as.POSIXct(c('2020-06-01 23:30', NA), 'America/New_York')", ["2020-06-01 23:30:00-04:00", None]),
        ("as.POSIXct('2020-01-01 00:10', 'Asia/Kolkata')", ["2020-01-01 00:10:00+05:30"]),
        ("as.POSIXct('2020-01-01 00:10', 'UTC+3')", ["2020-01-01 00:10:00-03:00"]),
        ("structure(600, class = c('POSIXct', 'POSIXt'), tzone = 'No/Where')", ["1970-01-01 00:10:00"]),
        ("strptime(c('2020-02-29 23:30', NA), '%F %R', 'Europe/Paris')", ["2020-02-29 23:30:00+01:00", None]),
        ("as.POSIXlt(.POSIXct(1603587600 - 1:0), 'CET')", ["2020-10-25 02:59:59+02:00", "2020-10-25 02:00:00+01:00"]),
        ("as.POSIXlt(as.Date('1950-12-31'))", ["1950-12-31 00:00:00"]),
        ("haven::labelled_spss(c(1, 99, 3), c(refused = 99), na_values = 99)", [1, None, 3]),
        ("haven::labelled_spss(c(1L, 97L, 99L), na_range = c(90, Inf))", [1, None, None]),
        ("haven::labelled_spss(c('a', 'x'), na_values = 'x')", ["a", None]),
        ("haven::labelled(c(1, haven::tagged_na('a')), c(low = 1))", [1, None]),
        ("addNA(factor(c('a', NA, 'b')))", ["a", "NA", "b"]),
        ("factor(c('NA', NA), exclude = NULL, ordered = TRUE)", ["NA", "<NA>"]),
        ("scale(c(1, 2, 3))", [-1, 0, 1]),
        ("scale(cbind(z = c(1, NA, 3, 5)))", [-1, None, 0, 1]),
        ("I(c(1.5, 2))", [1.5, 2]),
        ("as.difftime(c(1.5, 2), units = 'hours')", [1.5, 2]),
    ],
)
def test_a_column_from_r_has_the_values_that_r_shows(r, column, expected, tmp_path):
    code = (
        f"values <- {column}; table <- data.frame(row = seq_len(NROW(values))); table$a <- values; saveRDS(table, path)"
    )
    r(code, path=str(path := tmp_path / "table"))
    found = fr.read_table(path)["a"].astype(object)
    assert [None if pd.isna(x) else str(x) if isinstance(x, pd.Timestamp) else x for x in found] == expected


def test_a_matrix_column_is_split_as_r_prints_it(r, tmp_path):
    r("table <- data.frame(x = 1:5); table$p <- poly(1:5, 2); saveRDS(table, path)", path=str(path := tmp_path / "t"))
    np.testing.assert_allclose(fr.read_table(path)[["p.1", "p.2"]], r.array("unclass(poly(1:5, 2))[, ]"))


def test_a_data_frame_in_a_column_is_split_and_keeps_its_types(r, tmp_path):
    code = (
        "table <- data.frame(x = 1:2); table$p <- data.frame(a = c(0.5, 2), b = c('NA', '1.10')); saveRDS(table, path)"
    )
    r(code, path=str(path := tmp_path / "table"))
    assert fr.read_table(path).to_dict("list") == {"x": [1, 2], "p.a": [0.5, 2], "p.b": ["NA", "1.10"]}


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ("c(1, 2, tagged_na('a')), c(no = 1, yes = 2, refused = tagged_na('a'))", ["no", "yes", None]),
        ("c(31, 45, tagged_na('z')), c(refused = tagged_na('z'))", [31, 45, None]),
        ("c(1, 2, 3), c(other = 1, own = 2, other = 3)", ["other (1)", "own", "other (3)"]),
    ],
)
def test_statas_labels_and_missing_values(r, column, expected, tmp_path):
    code = f"with(asNamespace('haven'), function(path) write_dta(data.frame(a = labelled({column})), path))(path); 1"
    r(code, path=str(path := tmp_path / "table.dta"))
    assert [None if pd.isna(x) else x for x in fr.read_table(path)["a"]] == expected


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#N/A"])
def test_a_spreadsheets_error_reads_the_same_in_a_workbook_and_in_csv(error):
    rows, book = [["x", "y"], [1, 2.5], [2, error], [3, 4], [4, 1]], openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(workbook := io.BytesIO())
    for content in (workbook.getvalue(), "\n".join(f"{x},{y}" for x, y in rows).encode()):
        if error != "#N/A":
            with pytest.raises(ValueError, match=f"line 3 has '{error}'.*missing="):
                fr.read_table(io.BytesIO(content))
        table = fr.read_table(io.BytesIO(content), missing=[error] * (error != "#N/A"))
        np.testing.assert_array_equal(table["y"], [2.5, np.nan, 4, 1])


@pytest.mark.parametrize("options", [{}, {"text": ["g"]}])
def test_a_spreadsheets_error_is_no_label(options):
    content = b"g,y\na,1\n#REF!,2\nb,3\n"
    with pytest.raises(ValueError, match=r"line 3 has '#REF!'.*missing="):
        fr.read_table(io.BytesIO(content), **options)
    assert fr.read_table(io.BytesIO(content), missing=["#REF!"], **options)["g"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("options", [["--format", "csv"], ["--format", "json"], ["--null", "y ~ 1 + (1 | g)"]])
def test_dropped_rows_are_told_in_every_format(options, tmp_path):
    clustered(20).assign(x=lambda d: d.x.mask(d.index < 3)).to_csv(path := tmp_path / "table.csv", index=False)
    done = lmer(path, *options)
    assert done.exit_code == 0
    assert "3 incomplete rows dropped" in done.stderr
