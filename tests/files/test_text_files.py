"""Text files whose encoding or delimiter a detector could mistake give the right table, or ask for the option."""

import io

import pytest

import fingerprint_rs as fr


def read(text, **options):
    return fr.read_table(io.StringIO(text), **options)


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("label", ["é", "€", "½", "Zürich"])
@pytest.mark.parametrize("n_rows_above", [0, 40_000])
def test_a_single_label_that_is_not_ascii_keeps_its_letters(encoding, label, n_rows_above):
    text = "label;x\n" + "abc;1.5\n" * n_rows_above + f"{label};2.5\n"
    assert fr.read_table(io.BytesIO(text.encode(encoding)))["label"].iloc[-1] == label


@pytest.mark.parametrize("heading", ["BMI", "ID3", "MZ"])
def test_a_heading_may_start_as_a_binary_format_does(heading):
    assert read(f"{heading},x\n1,2\n3,4\n")[heading].tolist() == [1, 3]


def test_control_characters_in_a_small_file_need_the_encoding():
    text = "a,b\n1,2\n\x1a"
    with pytest.raises(ValueError, match=r"control characters.*encoding="):
        read(text)
    assert read(text, encoding="utf-8").to_dict("list") == {"a": [1], "b": [2]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Peak flow\n1,5\nNA\n2,25\n", {"Peak flow": 2.25}),
        ("a,b\n1,5\n2,25\n", {"a": 2, "b": 25}),
        ("# a,b\n1,5\n2,25\n", {"# a": 2, "b": 25}),
        ("Wave 1, 2020\na, kg;b\n1,5;2,5\n3,5;4,5\n", {"a, kg": 3.5, "b": 4.5}),
        ("full name,x\nAnn Lee,1\nBo Yang,2\n", {"full name": "Bo Yang", "x": 2}),
        ('"name" "x"\n"1" "Lee, A" 1.5\n"2" "Yang, B" 2.5\n', {"name": "Yang, B", "x": 2.5}),
        ('"x"\n"1" 1.5\n"2" 2.5\n', {"x": 2.5}),
        ("  a     b\n  1   2.5\n100 112.5\n", {"a": 100, "b": 112.5}),
        ("x,town\n1,bij 't Zand en 's Heer\n2,bij 't Zand en 's Heer\n", {"x": 2, "town": "bij 't Zand en 's Heer"}),
        ('note,x\n"a\nb; c",1\n"d\ne\nf",2\n', {"note": "d\ne\nf", "x": 2}),
    ],
)
def test_what_only_resembles_a_delimiter_splits_nothing(text, expected):
    assert read(text).iloc[-1].to_dict() == expected


@pytest.mark.parametrize(
    ("text", "delimiter", "headings"),
    [
        ("A title\ng,x\n" + "a,1.5\n" * 30 + "A|B,2.5\n" * 20, ",", ["g", "x"]),
        ("name\nAnn Lee\nBo Yang\n", "tab", ["name"]),
        ("town\nOslo\nCork\nDen Haag\nBern\n", "tab", ["town"]),
        ("time\n2020-01-01 10:00\n2020-01-02 10:00\n", "tab", ["time"]),
        ("first day\n11 Jan 2005\n12 Feb 2006\n", "tab", ["first day"]),
        ('"x"\n"Ann" 1.5\n"Bo" 2.5\n', " ", ["x"]),
    ],
    ids=["a bar in the last labels", "names", "some names", "times", "a few dates", "row names"],
)
def test_a_doubtful_delimiter_is_asked_for(text, delimiter, headings):
    with pytest.raises(ValueError, match="delimiter="):
        read(text)
    assert read(text, delimiter=delimiter).columns.tolist() == headings


def test_a_last_line_that_is_cut_short_is_named():
    with pytest.raises(ValueError, match="line 22: 1 fields"):
        read("time,x\n" + "2020-01-01 10:00,1.5\n" * 20 + "2020-01-01 11:00\n")
