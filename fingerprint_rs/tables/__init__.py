"""Internal home of `read_table`. What is ambiguous is an error that names the option to settle it, never a guess."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..core import File, choice, suggestion, warn, whole_number
from . import delimited, formats, grid, workbooks
from .cells import Conventions, holds_dates, typed_columns
from .knmi import parse_knmi
from .rdb import parse_rdb
from .totals import without_labelled_total, without_summed_total


def read_table(
    source: File | Any,
    *,
    columns: Sequence[str] | None = None,
    text: Sequence[str] = (),
    missing: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    skip: int | None = None,
    sheet: str | None = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a table as people save them: text, KNMI, USGS, Excel, SPSS, Stata, Parquet or RDS, compressed or not.

    The options are needed only where an error or a warning names one.

    Parameters
    ----------
    source : path or file
        A path, an open file, or `"-"` for standard input. The format is told from the content.
    columns : sequence of str, optional
        Read only these.
    text : sequence of str
        Columns to keep as text, such as labels that look like numbers.
    missing : sequence of str
        Further spellings of a missing value, such as `"-99"`.
    encoding, delimiter, decimal : str, optional
        Such as `"cp1250"`, `";"` and `","`.
    date_format : str, optional
        As for `strptime`, such as `"%d/%m/%Y"`.
    skip : int, optional
        The number of lines above the header.
    sheet : str, optional
        The name of a workbook's sheet.
    value_labels : bool
        Whether an SPSS or Stata column whose every value has a label becomes a factor.

    Returns
    -------
    DataFrame
        With numbers, dates and logicals in their own types.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous. The message names the option that settles it.

    Examples
    --------
    >>> import io
    >>> import fingerprint_rs as fr
    >>> fr.read_table(io.StringIO("a;b\\n1,5;x\\n2;y"))["a"].tolist()
    [1.5, 2.0]
    """
    reader = Reader(
        _listed(text), _listed(missing), encoding, delimiter, decimal, date_format, skip, sheet, value_labels
    )
    table, row_names = reader.read(source, None if columns is None else _listed(columns))
    return table.reset_index(drop=True) if row_names is None else table.set_axis(row_names)


def _listed(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else list(map(str, given))


@dataclass(frozen=True)
class Reader:
    """The options of `read_table`."""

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
        self, source: Any, columns: Sequence[str] | None, numbers: Collection[str] = (), with_dates: bool = False
    ) -> tuple[pd.DataFrame, pd.Index | None]:
        """The table by line number, and any row names. In the columns `numbers`, 01 and 1 are the same.

        `with_dates` adds every column of dates to the `columns`.
        """
        if self.decimal is not None:
            choice("decimal", self.decimal, (".", ","))
        name, content = formats.unpacked(source)
        table, declared, guessed = self._cells(name, content, set(columns or ()))
        respelt = _in_wanted_case(table.columns, {*(columns or ()), *self.text})
        table = without_labelled_total(table.rename(columns=respelt))
        declared = {respelt.get(heading, heading) for heading in declared}
        row_names = None
        if table.shape[1] > 1 and table.columns[0] == "":
            first, table = table.iloc[:, 0], table.iloc[:, 1:]
            row_names = None if first.astype(str).str.fullmatch(r"\d+").all() else pd.Index(first).rename(None)
        for wanted in [*(columns or ()), *self.text]:
            if wanted not in table.columns:
                raise ValueError(f"{name} has no column {wanted!r}. {suggestion(wanted, table.columns)}")
        conventions = Conventions.of(
            table.drop(columns=list(declared), errors="ignore"), self.missing, self.decimal, self.date_format
        )
        if with_dates and columns is not None:
            columns = [*columns, *(heading for heading, cells in table.items() if holds_dates(cells, self.date_format))]
        table = table if columns is None else table[list(dict.fromkeys(columns))]
        if guessed and (odd := _first_non_ascii(table)):
            warn(
                f"{name} is not UTF-8, so it was read as Windows-1252. If {odd!r} looks wrong, name its code page "
                "with encoding= or --encoding."
            )
        table = without_summed_total(typed_columns(table, conventions, self.text, declared, numbers))
        return table, None if row_names is None else row_names[: len(table)]

    def _cells(self, name: str, content: bytes, wanted: set[str]) -> tuple[pd.DataFrame, set[str], bool]:
        """And the columns whose type the file declares, and whether the encoding had to be guessed."""
        skip = None if self.skip is None else whole_number("skip", self.skip, 0)
        if (typed := formats.read_typed(name, content, self.value_labels)) is not None:
            return typed, set(typed.columns), False
        if (rows := workbooks.read_workbook(name, content, self.sheet, wanted)) is not None:
            return *grid.as_table(name, rows, wanted, skip), False
        text, guessed = delimited.decode(name, content, self.encoding)
        if (daily := parse_knmi(text)) is not None:
            return daily, set(), False
        if (usgs := parse_rdb(name, text)) is not None:
            return *usgs, guessed
        return *grid.as_table(name, delimited.split(name, text, self.delimiter, skip), wanted, skip), guessed


def _in_wanted_case(headings: pd.Index, wanted: set[str]) -> dict[str, str]:
    """A wanted name that the file lacks stands for the one heading that differs from it only in letter case."""
    respelt = {}
    for name in wanted.difference(headings):
        alike = [heading for heading in headings if heading.casefold() == name.casefold()]
        if len(alike) == 1 and alike[0] not in wanted:
            respelt[alike[0]] = name
    return respelt


def _first_non_ascii(table: pd.DataFrame) -> str | None:
    cells = (cell for name, column in table.items() for cell in (name, *column.unique()))
    return next((cell for cell in cells if not str(cell).isascii()), None)
