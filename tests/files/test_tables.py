"""One table, saved in many ways, reads the same."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
from helpers import clustered, shell

import fingerprint_rs as fr

pytestmark = pytest.mark.filterwarnings("ignore:.*is not UTF-8")


def zipped(content):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as file:
        file.writestr("table.csv", content)
    return archive.getvalue()


def tarred(content):
    member = tarfile.TarInfo("table.csv")
    member.size = len(content)
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as file:
        file.addfile(member, io.BytesIO(content))
    return archive.getvalue()


def text(table, **options):
    return table.to_csv(**{"index": False} | options)


def with_title(table, path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame([["A title"]]).to_excel(book, header=False, index=False)
        table.to_excel(book, index=False, startrow=2, startcol=1)


TEXTS = {
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "UTF-16": lambda t: text(t, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda t: text(t).encode("utf-16-be"),
    "code page": lambda t: ("Enquête €\n" + text(t)).encode("cp1252"),
    "decimal commas": lambda t: text(t, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda t: text(t, decimal=",").encode(),
    "titles": lambda t: ("Wave 1, 2020\nA title" + "," * (t.shape[1] - 1) + "\n\n" + text(t)).encode(),
    "padding": lambda t: text(t, sep="|").replace("|", " | ").replace("\n", "\n\n", 3).encode(),
    "row names": lambda t: text(t, index=True, index_label=False, na_rep="NA").encode(),
    "an index": lambda t: text(t, index=True, na_rep="#N/A").encode(),
    "spaces": lambda t: text(t, sep=" ", na_rep="NA").encode(),
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "bzip2": lambda t: bz2.compress(text(t).encode()),
    "xz": lambda t: lzma.compress(text(t).encode()),
    "zip": lambda t: zipped(text(t)),
    "gzip in a zip": lambda t: zipped(gzip.compress(text(t).encode())),
    "tar": lambda t: tarred(text(t).encode()),
}
WRITERS = {name: lambda t, path, f=f: path.write_bytes(f(t)) for name, f in TEXTS.items()} | {
    "Excel": with_title,
    "SPSS": lambda t, path: pyreadstat.write_sav(t, path),
    "Stata": lambda t, path: t.to_stata(path, write_index=False, version=118),
    "Parquet": lambda t, path: t.to_parquet(path),
}


def random_table(seed):
    rng, n = np.random.default_rng(seed), 40
    columns = {
        "whole": rng.integers(-5000, 5000, n),
        "real": (rng.normal(size=n) * 10.0 ** rng.integers(-6, 7, n)).round(8),
        "word": rng.choice(["Zoë", "a b", 'say "no"', "x,y", "None"], n),
        "day": pd.Timestamp("1990") + pd.to_timedelta(rng.integers(0, 9000, n), "D"),
    }
    table = pd.DataFrame({name: columns[name] for name in rng.permutation(list(columns)).tolist()})
    return table.assign(real=table["real"].mask(rng.random(n) < 0.2))


@pytest.mark.parametrize("way", WRITERS)
def test_random_tables_come_back(way, tmp_path):
    for seed in range(3):
        WRITERS[way](table := random_table(seed), tmp_path / "table.xlsx")
        pd.testing.assert_frame_equal(fr.read_table(tmp_path / "table.xlsx"), table, check_dtype=False, rtol=1e-14)


def test_the_sadness_table_gives_identical_output_however_it_is_saved(sadness, tmp_path, r):
    def output():
        arguments = ["lmer", str(path), "sad ~ sad_lag + (sad_lag | subject)", "-B", "20", "--seed", "1"]
        return shell(arguments).stdout

    sadness.to_csv(path := tmp_path / "table.xlsx", index=False)
    assert "9,114 rows" in (expected := output())
    rds = lambda table, path: r("saveRDS(table, path)", table=table, path=str(path))  # noqa: E731
    for way, write in (WRITERS | {"RDS": rds}).items():
        write(sadness, path)
        assert output() == expected, way


def test_the_published_file_has_its_columns_in_place(real_data):
    table = fr.read_table(real_data / "pone.0060188.s004.txt")
    pd.testing.assert_frame_equal(table, pd.read_csv(real_data / "pone.0060188.s004.txt").reset_index(drop=True))
    assert table.columns[0] == "subjno"
    assert fr.read_table(real_data / "etmgeg_260.zip").equals(fr.datasets.knmi(real_data / "etmgeg_260.zip"))


def test_factors_and_dates_from_r_and_labels_from_spss(r, tmp_path):
    code = "data.frame(f = factor(c('b', NA), c('z', 'b')), day = as.Date(c('2020-01-31', NA)), n = c(NA, 2L))"
    r(f"saveRDS({code}, path)", path=str(path := tmp_path / "table"))
    table = fr.read_table(path)
    assert table["f"].cat.categories.tolist() == ["z", "b"]
    assert table["day"][0] == pd.Timestamp("2020-01-31")
    assert table.isna().to_numpy().tolist() == [[False, False, True], [True, True, False]]
    labels = {"sex": {1: "woman", 2: "man"}, "mood": {1: "low", 7: "high"}}
    pyreadstat.write_sav(pd.DataFrame({"sex": [2, 1], "mood": [1, 4]}), path, variable_value_labels=labels)
    assert fr.read_table(path).to_dict("list") == {"sex": ["man", "woman"], "mood": [1, 4]}


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["01", "1", "2"], ["01", "1", "2"]),
        (["01", "02", "12"], [1, 2, 12]),
        (["12345678901234567", "12345678901234568"], ["12345678901234567", "12345678901234568"]),
        (["1.234,5", "2,25"], [1234.5, 2.25]),
        (["1,234.5", "\N{MINUS SIGN}2"], [1234.5, -2]),
        (["TRUE", "false"], [True, False]),
        (["31/01/2020", "01/02/2020"], ["2020-01-31", "2020-02-01"]),
        (["01/31/2020", "02/01/2020"], ["2020-01-31", "2020-02-01"]),
        (["03.01.2020", "01.02.2020"], ["2020-01-03", "2020-02-01"]),
        (["3 Jan 2020", "February 1, 2020"], ["2020-01-03", "2020-02-01"]),
    ],
)
def test_spellings(cells, expected):
    found = fr.read_table(io.StringIO("a;b\n" + "".join(f"{cell};x\n" for cell in cells)))["a"]
    assert (found.astype(str) if found.dtype.kind == "M" else found).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message", "option", "first"),
    [
        ("a;b\n1,234;x\n5,678;y", "decimal=", {"decimal": ","}, 1.234),
        ("a,b\n01/02/2020,x\n03/04/2020,y", "date_format=", {"date_format": "%d/%m/%Y"}, pd.Timestamp("2020-02-01")),
        ("a,b\n1,x\n2,y\nlost,z", "line 4 has 'lost'.*missing=", {"missing": "lost"}, 1),
        ("a,b\n1,x\n2,y\n3b,z", "text=", {"text": "a"}, "1"),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(content, message, option, first):
    with pytest.raises(ValueError, match=message):
        fr.read_table(io.StringIO(content))
    assert fr.read_table(io.StringIO(content), **option)["a"][0] == first


def test_a_guessed_code_page_and_a_choice_of_sheets_are_told(tmp_path):
    content = "town,n\nŁódź,1\n".encode("cp1250")
    with pytest.warns(UserWarning, match="encoding="):
        fr.read_table(io.BytesIO(content))
    assert fr.read_table(io.BytesIO(content), encoding="cp1250")["town"][0] == "Łódź"
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for number in (1, 2):
            pd.DataFrame({"a": [number]}).to_excel(book, sheet_name=f"wave {number}", index=False)
    with pytest.raises(ValueError, match="sheet="):
        fr.read_table(path)
    assert fr.read_table(path, sheet="wave 2")["a"][0] == 2


@pytest.mark.parametrize("way", ["gzip", "zip", "Excel", "SPSS", "Stata", "Parquet"])
def test_a_truncated_file_is_a_clear_error(way, tmp_path):
    WRITERS[way](random_table(0), path := tmp_path / "table.xlsx")
    with pytest.raises(ValueError, match="cannot be read as"):
        fr.read_table(io.BytesIO(path.read_bytes()[: path.stat().st_size // 2]))


def test_polars_frames_are_taken():
    data = clustered(20).assign(f=lambda d: pd.Categorical(np.where(d.index % 2, "z", "a"), ["z", "a"]))
    data.loc[3, "x"] = np.nan
    frame = polars.from_pandas(data).with_columns(polars.col("f").cast(polars.String).cast(polars.Enum(["z", "a"])))
    assert fr.lmer("y ~ x + f + (1 | g)", frame).params.equals(fr.lmer("y ~ x + f + (1 | g)", data).params)
    assert fr.statistic(lambda d: d["y"].mean(), frame, clusters="g").params.iloc[0] == data["y"].mean()


@pytest.mark.parametrize(("last", "column"), [("Total,2", "site"), (",10.5", "n"), ("e,4", None), ("e,30", None)])
def test_a_row_of_totals_is_left_out(recwarn, last, column):
    assert len(fr.read_table(io.StringIO(f"site,n\na,1\nb,2.5\nc,3\nd,4\n{last}"))) == (4 if column else 5)
    assert [f"a total in column {column!r}" in str(each.message) for each in recwarn] == [True] * bool(column)


def test_labels_that_differ_only_in_case_are_pointed_out():
    with pytest.warns(UserWarning, match=r"both 'Male' and 'male' \(line 4\)"):
        assert fr.read_table(io.StringIO("sex,n\nMale,1\nFemale,2\nmale,3"))["sex"].nunique() == 3
