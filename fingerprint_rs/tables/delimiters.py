"""Finding the character between the fields of a text file, which `csv.Sniffer` does.

The sniffer takes the character that occurs equally often in each line of a *sample*. So the sample holds rows alone:
no titles, no footnotes, no padding, and nothing that is in quotes. Where a file could be read in two ways, the user is
asked for the delimiter.
"""

import csv
import re

# These are in order of preference, where several fit. Commas and spaces come last, as numbers and text hold them too.
_PUNCTUATION = "\t;|,"
_DELIMITERS = _PUNCTUATION + " "
_ADVICE = "Give delimiter= or --delimiter, which is 'tab' for a table of one column."

_MOST_SAMPLED_LINES = 200
# One line in ten at the end of a file may be a footnote or be cut short, up to three lines.
_LINES_PER_FOOTNOTE = 10
_MOST_FOOTNOTES = 3
_HANDFUL_OF_LINES = 5

_LINE = re.compile(r"[^\r\n]+")
# A quote straight after a letter or a digit, as in 5", opens nothing.
_QUOTED_TEXT = re.compile(r'"(?<!\w")[^"]*"')
_PLACEHOLDER = "<quoted>"
_STRAY_QUOTE = re.compile("[\"']")
_SPACES = re.compile(" +")
_NUMBER = re.compile(r"-?\d+(,\d+)?")


def find_delimiter(name: str, text: str) -> str:
    """Return the delimiter of a table, from its text below any comments."""
    lines = _bare_lines(text)
    if not lines:
        raise ValueError(f"{name} has no rows of data.")
    sample = _sample_of_rows(lines)
    if _has_one_column(lines, sample):
        return "\t"  # Any character will do that is not in the file.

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
    if delimiter == " ":
        _refuse_column_of_text(name, lines, sample)
    return delimiter


def _bare_lines(text: str) -> list[str]:
    """Return the lines that hold anything, with a placeholder for quoted text, and without what may be footnotes."""
    lines = _LINE.findall(_QUOTED_TEXT.sub(_PLACEHOLDER, text))
    lines = [line.strip(" ") for line in lines if line.strip(_DELIMITERS)]
    n_footnotes = min(len(lines) // _LINES_PER_FOOTNOTE, _MOST_FOOTNOTES)
    return lines[: len(lines) - n_footnotes]


def _sample_of_rows(lines: list[str]) -> str:
    """Return lines from the lower half of the file, below any title, without padding and stray quotes.

    They run from the bottom upwards. The sniffer reads only until it has an answer, so it then stops short of any long
    notes above the table.
    """
    lower_half = lines[len(lines) // 2 :]
    sample = "\n".join(reversed(lower_half[-_MOST_SAMPLED_LINES:]))
    sample = _SPACES.sub(" ", sample)
    return _STRAY_QUOTE.sub("", sample)


def _has_one_column(lines: list[str], sample: str) -> bool:
    """Tell whether there is nothing to split at, but for spaces in the heading and decimal commas below it."""
    if " " in sample or "," in lines[0]:
        return False
    other_than_numbers = (line for line in lines if not _NUMBER.fullmatch(line))
    return all(set(line).isdisjoint(_PUNCTUATION) for line in other_than_numbers)


def _refuse_part_of_labels(name: str, lines: list[str], delimiter: str) -> None:
    """Refuse a delimiter that may only be a part of the labels in the last rows, as the bar is in `A|B,2.5`.

    The lowest line without the delimiter should be a title. It is more likely a row or the header if it has some other
    delimiter just as often as the next line and the last one do.
    """
    lines_without = [position for position, line in enumerate(lines) if delimiter not in line]
    if not lines_without or delimiter not in lines[-1]:
        return
    title = lines_without[-1]
    compared_lines = [lines[title], lines[title + 1], lines[-1]]
    for rival in _PUNCTUATION:
        counts = [line.count(rival) for line in compared_lines]
        if 0 < min(counts) == max(counts):
            raise ValueError(f"{name}: the fields may be separated by {rival!r} or by {delimiter!r}. {_ADVICE}")


def _refuse_column_of_text(name: str, lines: list[str], sample: str) -> None:
    """Refuse to split at spaces what may be one column of unquoted text, such as names or dates.

    That is a single word above rows of nothing but words, or a handful of lines that differ in their numbers of words.
    """
    if _PLACEHOLDER in sample:
        return
    may_be_names = " " not in lines[0] and not any(character.isdigit() for character in sample)
    word_counts = {len(line.split()) for line in lines}
    is_short_and_uneven = len(lines) <= _HANDFUL_OF_LINES and len(word_counts) > 1
    if may_be_names or is_short_and_uneven:
        raise ValueError(f"{name}: the spaces may separate fields, or the words in a single column. {_ADVICE}")
