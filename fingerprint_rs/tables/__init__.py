"""Internal home of `read_table`. An ambiguous file raises an error that names the option which settles it.

`reader.py` takes a file through the steps, each of which has a module here.
"""

from collections.abc import Sequence

import pandas as pd

from .packing import Source
from .reader import Reader


def read_table(
    source: Source,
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
        The columns to read. By default all are read.
    text : sequence of str
        Columns to keep as text, such as labels that look like numbers.
    missing : sequence of str
        Further spellings of a missing value, such as `"-99"`.
    encoding : str, optional
        The encoding of a text file, such as `"cp1250"`.
    delimiter : str, optional
        The character between the fields of a text file, such as `";"`.
    decimal : str, optional
        The decimal mark, which is `"."` or `","`.
    date_format : str, optional
        The form of the dates in the codes of `strptime`, such as `"%d/%m/%Y"`.
    skip : int, optional
        The number of lines above the header.
    sheet : str, optional
        The name of a workbook's sheet.
    value_labels : bool
        Whether an SPSS or Stata column whose every value has a label becomes a factor.

    Returns
    -------
    DataFrame
        The table, with numbers, dates and logicals in their own types.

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
        text=_as_list(text),
        missing=_as_list(missing),
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_format=date_format,
        skip=skip,
        sheet=sheet,
        value_labels=value_labels,
    )
    wanted = None if columns is None else _as_list(columns)
    contents = reader.read(source, wanted)
    if contents.row_names is None:
        return contents.table.reset_index(drop=True)
    return contents.table.set_axis(contents.row_names)


def _as_list(names: Sequence[str]) -> list[str]:
    """Return the names as a list of text. A single string is one name, and not a sequence of letters."""
    if isinstance(names, str):
        return [names]
    return [str(name) for name in names]
