"""The steps from a file to a table with typed columns.

The file is unpacked, and its format gives a raw table of cells. Then the wanted columns are picked, their text is
converted to numbers, dates or logicals, and a last row of totals is left out. A column is *declared* if the file
itself gives its type. KNMI's weather files and the USGS's RDB files are text in layouts of their own.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ..core import choice, suggestion, warn, whole_number
from .cells import Conventions, holds_dates, typed_columns, usual_decimal_mark
from .decoding import decode
from .delimited import read_delimited
from .formats import read_typed
from .grid import NO_HEADING, RawTable, as_table
from .knmi import parse_knmi
from .packing import Source, unpack
from .rdb import parse_rdb
from .totals import without_labelled_total, without_summed_total
from .workbooks import is_workbook, read_sheet

# A column that has no heading comes first in a raw table, and the named ones follow it.
_UNNAMED_COLUMN = 0
_NAMED_COLUMNS = slice(1, None)


@dataclass(frozen=True)
class Contents:
    """The table that was read from a file, and the names of its rows."""

    table: pd.DataFrame
    """The typed columns. Rows are indexed by their line in the file, so that a later message can point to one."""
    row_names: pd.Index | None
    """The labels in an unnamed first column. They are None if there is no such column, or it only numbers rows."""


@dataclass(frozen=True)
class Reader:
    """A set of options for reading tables. Each field is the argument of `read_table` with the same name."""

    text: Sequence[str] = ()
    missing: Sequence[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    skip: int | None = None
    sheet: str | None = None
    value_labels: bool = True

    def read(
        self,
        source: Source,
        columns: Sequence[str] | None = None,
        *,
        variables: Collection[str] = (),
        optional: Collection[str] = (),
        with_dates: bool = False,
    ) -> Contents:
        """Read the given `columns` of a file, or all of them.

        `variables` are the columns whose values a model will use, as opposed to labels of groups. In those, 01 and 1
        are the same number. Each `optional` name is added to the `columns` if the file has it, and `with_dates` adds
        every column of dates.
        """
        if self.decimal is not None:
            choice("decimal", self.decimal, (".", ","))
        file = unpack(source)
        wanted = [] if columns is None else list(columns)
        raw = self._raw_table(file.name, file.content, set(wanted))

        required = [*wanted, *self.text]
        raw = _in_wanted_case(raw, set(required))
        table = without_labelled_total(raw.cells)
        row_names = None
        if _starts_with_unnamed_column(table):
            row_names = _row_names(table.iloc[:, _UNNAMED_COLUMN])
            table = table.iloc[:, _NAMED_COLUMNS]
        _require_columns(file.name, table, required)

        # Columns that are not wanted show the decimal mark too, so it is found before they are dropped.
        conventions = self._conventions(table, raw.declared)
        if columns is not None:
            wanted += [heading for heading in optional if heading in table.columns]
            if with_dates:
                wanted += [heading for heading, cells in table.items() if holds_dates(cells, self.date_format)]
            distinct_wanted = list(dict.fromkeys(wanted))
            table = table[distinct_wanted]
        if raw.has_guessed_encoding:
            _warn_of_guessed_encoding(file.name, table)

        table = typed_columns(table, conventions, text=self.text, declared=raw.declared, variables=variables)
        table = without_summed_total(table)
        if row_names is not None:
            row_names = row_names[: len(table)]  # A row of totals may have gone.
        return Contents(table, row_names)

    def _raw_table(self, name: str, content: bytes, wanted: set[str]) -> RawTable:
        """Return the file's cells, in whichever format it is. The `wanted` names help to find a sheet and a header."""
        skip = None if self.skip is None else whole_number("skip", self.skip, 0)
        typed = read_typed(name, content, value_labels=self.value_labels)
        if typed is not None:
            return RawTable(typed, declared=set(typed.columns))
        if is_workbook(content):
            rows = read_sheet(name, content, self.sheet, wanted)
            return as_table(name, rows, wanted, skip)

        decoded = decode(name, content, self.encoding)
        weather = parse_knmi(decoded.text)
        if weather is not None:
            return RawTable(weather, declared=set())
        raw = parse_rdb(name, decoded.text)
        if raw is None:
            raw = read_delimited(name, decoded.text, wanted, self.delimiter, skip)
        return replace(raw, has_guessed_encoding=decoded.is_guess)

    def _conventions(self, table: pd.DataFrame, declared: set[str]) -> Conventions:
        """Return how values are spelt, from the options and from the columns that have no declared type."""
        undeclared = table.drop(columns=list(declared), errors="ignore")
        return Conventions(
            missing={spelling.strip().lower() for spelling in self.missing},
            decimal=self.decimal,
            usual_decimal=usual_decimal_mark(undeclared),
            date_format=self.date_format,
        )


def _in_wanted_case(raw: RawTable, wanted: set[str]) -> RawTable:
    """Give a wanted name that the file lacks to the one heading that differs from it only in letter case."""
    headings = raw.cells.columns
    new_names = {}
    for name in wanted.difference(headings):
        alike = [heading for heading in headings if heading.casefold() == name.casefold()]
        if len(alike) != 1:
            continue
        (heading,) = alike
        if heading not in wanted:
            new_names[heading] = name
    declared = {new_names.get(heading, heading) for heading in raw.declared}
    return replace(raw, cells=raw.cells.rename(columns=new_names), declared=declared)


def _starts_with_unnamed_column(table: pd.DataFrame) -> bool:
    """Tell whether the table has several columns, of which the first has no heading."""
    return len(table.columns) > 1 and table.columns[_UNNAMED_COLUMN] == NO_HEADING


def _row_names(unnamed_column: pd.Series) -> pd.Index | None:
    """Return the column's labels as names for the rows, or None if they only number the rows."""
    only_numbers_rows = unnamed_column.astype(str).str.fullmatch(r"\d+").all()
    if only_numbers_rows:
        return None
    return pd.Index(unnamed_column).rename(None)


def _require_columns(name: str, table: pd.DataFrame, required: list[str]) -> None:
    """Refuse a table that lacks one of the required columns, and suggest the nearest heading."""
    for column in required:
        if column not in table.columns:
            raise ValueError(f"{name} has no column {column!r}. {suggestion(column, table.columns)}")


def _warn_of_guessed_encoding(name: str, table: pd.DataFrame) -> None:
    """Show the first heading or cell that is not ASCII, if any. Only such text depends on the code page."""
    for heading, cells in table.items():
        for text in (heading, *cells.unique()):
            if not str(text).isascii():
                warn(
                    f"{name} is not UTF-8, so it was read as Windows-1252. If {text!r} looks wrong, name its code "
                    "page with encoding= or --encoding."
                )
                return
