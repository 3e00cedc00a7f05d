"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter

from .grid import Rows

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_SAMPLE = 200_000  # Characters that the delimiter is told from.


def decode(name: str, content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    chosen = encoding or next((kind for mark, kind in _MARKS.items() if content.startswith(mark)), None)
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if chosen is None and max(even, odd) > min(len(content), 400) / 4:
        chosen = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text, guessed = content.decode(chosen or "utf-8"), False
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding. Try 'cp1252', 'cp1250' or 'utf-16'.") from None
    except UnicodeError as error:
        if chosen:
            raise ValueError(f"{name} is not valid {chosen}: {error}. Give encoding= or --encoding.") from error
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError(f"{name} is neither text nor a kind of table that can be read.")
    return text, guessed


def split(name: str, text: str, delimiter: str | None) -> Rows:
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's.
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    delimiter = "\t" if delimiter in (r"\t", "tab") else delimiter or _delimiter(text)
    if len(delimiter) != 1:
        raise ValueError(f"The delimiter must be one character, not {delimiter!r}.")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for row in reader:
            rows[line], line = row, reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{name}, line {line}: {error}. Is a quote left open there?") from error
    if rows and (last := max(rows)) < line - 2 and text.count('"') % 2:
        raise ValueError(f"{name}, line {last}: a quote is opened and never closed.")
    return rows


def _delimiter(text: str) -> str:
    """The one that splits the most lines alike. With decimal commas, a comma can do as well, so it comes last."""
    lines = [line[:20_000] for line in text[:_SAMPLE].splitlines()[:200] if line.strip()]

    def agreement(delimiter: str) -> int:
        rows = (row for line in lines for row in csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=lambda each: scores[each] + (each != "," and scores[each] > len(lines) / 2))
    if best == "," and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines[1:]) and "," not in "".join(lines[:1]):
        return ";"  # One column, with decimal commas.
    return " " if scores[best] < len(lines) / 2 and agreement(" ") > max(scores[best], 0.8 * len(lines)) else best
