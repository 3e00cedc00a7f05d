"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter

from .grid import Rows, has_values

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_SAMPLE = 200_000  # Characters that the delimiter is told from, in at most so many of the first and the last lines:
_FIRST_LINES, _LAST_LINES = 200, 15
_DELIMITERS = "\t;|,"
_LONGEST_LINE = 20_000
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n|$)")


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


def split(name: str, text: str, delimiter: str | None, skip: int | None) -> Rows:
    """The rows below the first `skip` lines, or else below any comments."""
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's.
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    above, text = _passed_over(text, skip)
    delimiter = "\t" if delimiter in (r"\t", "tab") else delimiter or _delimiter(text)
    if len(delimiter) != 1:
        raise ValueError(f"The delimiter must be one character, not {delimiter!r}.")
    comments = [number for number, line in enumerate(above) if line.strip()]
    if skip is None and comments and _is_header(above[comments[-1]], text, delimiter):
        above, text = above[: comments[-1]], "".join(above[comments[-1] :]) + text
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, line = {}, len(above) + 1
    try:
        for row in reader:
            rows[line], line = row, len(above) + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{name}, line {line}: {error}. Is a quote left open there?") from error
    if rows and (last := max(rows)) < line - 2 and text.count('"') % 2:
        raise ValueError(f"{name}, line {last}: a quote is opened and never closed.")
    return rows


def _passed_over(text: str, skip: int | None) -> tuple[list[str], str]:
    """The lines that are skipped or are comments, whose quotes and commas mean nothing, and the text below them."""
    above: list[str] = []
    for line in _LINE.finditer(text):
        if len(above) == skip or (skip is None and line[0].strip()[:1] not in ("#", "")):
            return above, text[line.start() :]
        above.append(line[0])
    return ([], text) if skip is None else (above, "")


def _is_header(comment: str, below: str, delimiter: str) -> bool:
    """Whether the last line that starts with # names the columns, as `#,name` and `# of cases,year` do."""
    lines = [comment.rstrip("\r\n"), below[:_SAMPLE].splitlines()[0]]
    names, first = (
        next(csv.reader([line[:_LONGEST_LINE]], delimiter=delimiter, skipinitialspace=True), []) for line in lines
    )
    if len(names) != len(first):
        return False
    return has_values(first) or (len(names) > 1 and names[0].strip() == "#")


def _delimiter(text: str) -> str:
    """The one that splits the most lines alike. With decimal commas, a comma can do as well, so it comes last."""
    lines = [line[:_LONGEST_LINE] for line in text[:_SAMPLE].splitlines()[:_FIRST_LINES] if line.strip()]
    last = [line[:_LONGEST_LINE] for line in text[-_SAMPLE:].splitlines()[1:] if line.strip()][-_LAST_LINES:]
    if "," not in "".join(lines[:1]) and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines[1:]):
        return ";"  # One column, perhaps with decimal commas.
    if any(_agreement(last, delimiter) == _LAST_LINES for delimiter in _DELIMITERS):
        lines = last  # The first ones may all be notes.
    scores = {delimiter: _agreement(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=lambda each: scores[each] + (each != "," and scores[each] > len(lines) / 2))
    if scores[best] < len(lines) / 2 and _agreement(lines, " ") > max(scores[best], 0.8 * len(lines)):
        return " "
    return best


def _agreement(lines: list[str], delimiter: str) -> int:
    """The most lines that it splits into one number of fields."""
    rows = (row for line in lines for row in csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.values(), default=0)
