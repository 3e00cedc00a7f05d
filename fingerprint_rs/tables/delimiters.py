"""Finding the character between the fields of a text file, which `csv.Sniffer` does.

The sniffer takes the character that occurs equally often in each line of a *sample*. So the sample is taken where
titles and footnotes are least likely, and has no padding and nothing that is in double quotes. Where a file could be
read in two ways, the user is asked for the delimiter.
"""

import csv
import re

from .errors import no_rows_error

# Where several delimiters fit, the earliest is preferred. Commas and spaces come last, as cells hold them too.
_PUNCTUATION = "\t;|,"
_DELIMITERS = _PUNCTUATION + " "
_ADVICE = "Give delimiter= or --delimiter, which is 'tab' for a table of one column."

# This many lines are enough to show the delimiter, and the sniffer is slow on more.
_MOST_SAMPLED_LINES = 200
# One line in ten at the end of a file may be a footnote or be cut short, up to three lines.
_LINES_PER_FOOTNOTE = 10
_MOST_FOOTNOTES = 3
# In a file of no more lines than this, a line with another number of words cannot be passed over as a title.
_HANDFUL_OF_LINES = 5

_LINE = re.compile(r"[^\r\n]+")
# A quote straight after a letter or a digit, as in 5", opens nothing.
_QUOTED_TEXT = re.compile(r'"(?<!\w")[^"]*"')
# This takes the place of quoted text, whose characters say nothing about the delimiter.
_PLACEHOLDER = "<quoted>"
_STRAY_QUOTE = re.compile("[\"']")
_SPACES = re.compile(" +")
# This matches a whole number, or one with a decimal comma.
_NUMBER = re.compile(r"-?\d+(,\d+)?")


def find_delimiter(name: str, text: str) -> str:
    """Return the delimiter of a table, from its text below any comments.

    A table of one column is read as one with tabs between its fields, since it has none.
    """
    lines = _bare_lines(_QUOTED_TEXT.sub(_PLACEHOLDER, text))
    if not lines:
        raise no_rows_error(name)
    sample = _sample_of_rows(lines)
    if _has_one_column(lines, sample):
        return "\t"

    sniffer = csv.Sniffer()
    sniffer.preferred = list(_DELIMITERS)
    try:
        delimiter = sniffer.sniff(sample, _DELIMITERS).delimiter
    except csv.Error:
        raise ValueError(
            f"{name}: no delimiter splits the last lines into equal numbers of fields. {_ADVICE} A line that does not "
            "fit is then named."
        ) from None
    _refuse_part_of_labels(name, lines, delimiter)
    if delimiter == " " and not _has_quoted_rows(text):
        _refuse_column_of_text(name, lines, sample)
    return delimiter


def _has_quoted_rows(text: str) -> bool:
    """Tell whether there is quoted text in the rows that are sampled."""
    rows = _last_rows(_bare_lines(text))
    return _QUOTED_TEXT.search("\n".join(rows)) is not None


def _bare_lines(text: str) -> list[str]:
    """Return the lines that hold anything, without what may be footnotes."""
    lines = [line.strip(" ") for line in _LINE.findall(text) if line.strip(_DELIMITERS)]
    n_footnotes = min(len(lines) // _LINES_PER_FOOTNOTE, _MOST_FOOTNOTES)
    return lines[: len(lines) - n_footnotes]


def _last_rows(lines: list[str]) -> list[str]:
    """Return the lines to sample. They are from the lower half of the file, which lies below any title."""
    lower_half = lines[len(lines) // 2 :]
    return lower_half[-_MOST_SAMPLED_LINES:]


def _sample_of_rows(lines: list[str]) -> str:
    """Return the last rows as one text, without padding and stray quotes.

    They run from the bottom upwards. The sniffer reads only until it has an answer, so it then stops short of any long
    notes above the table.
    """
    sample = "\n".join(reversed(_last_rows(lines)))
    sample = _SPACES.sub(" ", sample)
    return _STRAY_QUOTE.sub("", sample)


def _has_one_column(lines: list[str], sample: str) -> bool:
    """Tell whether there is nothing to split at, but for spaces in the heading and decimal commas below it."""
    top_line = lines[0]
    if " " in sample or "," in top_line:
        return False
    other_than_numbers = (line for line in lines if not _NUMBER.fullmatch(line))
    return all(set(line).isdisjoint(_PUNCTUATION) for line in other_than_numbers)


def _refuse_part_of_labels(name: str, lines: list[str], delimiter: str) -> None:
    """Refuse a delimiter that may only be a part of the labels in the last rows, as the bar is in `A|B,2.5`.

    The lowest line without the delimiter should be a title. It is more likely a row or the header if it has some other
    delimiter just as often as the next line and the last one do.
    """
    positions_without = [position for position, line in enumerate(lines) if delimiter not in line]
    last_line = lines[-1]
    if not positions_without or delimiter not in last_line:
        return
    title_position = max(positions_without)
    compared_lines = [lines[title_position], lines[title_position + 1], last_line]
    for rival in _PUNCTUATION:
        counts = [line.count(rival) for line in compared_lines]
        is_in_each = min(counts) > 0
        is_equally_frequent = min(counts) == max(counts)
        if is_in_each and is_equally_frequent:
            raise ValueError(f"{name}: the fields may be separated by {rival!r} or by {delimiter!r}. {_ADVICE}")


def _refuse_column_of_text(name: str, lines: list[str], sample: str) -> None:
    """Refuse to split at spaces what may be one column of unquoted text, such as names.

    That is a single word above rows of nothing but words, or a handful of lines that differ in their numbers of words.
    """
    top_line = lines[0]
    rows_have_digits = any(character.isdigit() for character in sample)
    may_be_names = " " not in top_line and not rows_have_digits
    word_counts = {len(line.split()) for line in lines}
    is_short_and_uneven = len(lines) <= _HANDFUL_OF_LINES and len(word_counts) > 1
    if may_be_names or is_short_and_uneven:
        raise ValueError(f"{name}: the spaces may separate fields, or the words in a single column. {_ADVICE}")
