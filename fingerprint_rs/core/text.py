"""Laying out summaries, and the numbers in their tables."""

from html import escape

import pandas as pd

# The estimate is in this column of a table of statistics, whatever the column is called.
_ESTIMATE_COLUMN = 0
# A p-value below this one is shown as "<0.001".
_LEAST_P_VALUE = 0.001
# A float has no more significant digits than this.
_MOST_DIGITS = 15
# A value shows at least so many significant digits, unless the caller asks for another number.
_USUAL_DIGITS = 5
# A value shows enough digits to count its whole standard errors, and this many more.
_DIGITS_WITHIN_AN_ERROR = 2
# A value shows at least so many significant digits if it has no standard error, even if the caller asks for fewer.
_DIGITS_WITHOUT_AN_ERROR = 3
# In these columns, a missing value is left blank.
_OPTIONAL_COLUMNS = ("std_error", "t_value", "z_value", "p_value")
# The columns of Monte Carlo errors, of prediction errors and of the bias start with these.
_ERROR_PREFIXES = ("mc_", "pred_", "bias")


class Summary(str):
    """Text that shows as itself at a prompt or in a notebook, without `print`."""

    html: str | None = None
    """The summary as HTML for notebooks, or None if it is only text."""

    def __new__(cls, text: str, html: str | None = None) -> "Summary":
        summary = super().__new__(cls, text)
        summary.html = html
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def as_html(summary: Summary) -> str:
    """Return the summary's own HTML, or else its text in a fixed-width block."""
    if summary.html:
        return summary.html
    return f"<pre>{escape(summary)}</pre>"


def format_table(table: pd.DataFrame) -> str:
    """Return a table of statistics as aligned text, with its numbers as `format_cells` gives them."""
    return str(format_cells(table).to_string())


def format_cells(table: pd.DataFrame, fewest: int = _USUAL_DIGITS) -> pd.DataFrame:
    """Return a table of statistics with each number as text. It has a row for each statistic, with the estimate first.

    A column's name says what it holds. *Values*, such as estimates and intervals' ends, get at least the `fewest`
    significant digits. Standard errors get four, and other errors two. A p-value gets three decimals, and a count none.
    """
    rows = []
    for row in table.to_dict("records"):
        n_digits = _digits_for_values(row, fewest)
        rows.append([_format_cell(column, number, n_digits) for column, number in row.items()])
    return pd.DataFrame(rows, index=table.index, columns=table.columns)


def _digits_for_values(row: dict[str, float], fewest: int) -> int:
    """Return the significant digits for a row's values, so that those far from 0 can still be told apart."""
    has_std_error = "std_error" in row and row["std_error"] > 0
    if has_std_error:
        estimate = list(row.values())[_ESTIMATE_COLUMN]
        in_std_errors = abs(estimate) / row["std_error"]
        whole_digits = f"{in_std_errors:.0f}"
        n_needed = len(whole_digits) + _DIGITS_WITHIN_AN_ERROR
    else:
        n_needed = _DIGITS_WITHOUT_AN_ERROR
    return min(max(fewest, n_needed), _MOST_DIGITS)


def _format_cell(column: str, number: float, n_digits: int) -> str:
    """Return a number as text, in the form that suits its column. A value gets `n_digits` significant digits."""
    if column in _OPTIONAL_COLUMNS and pd.isna(number):
        return ""
    if column == "p_value":
        return f"<{_LEAST_P_VALUE}" if number < _LEAST_P_VALUE else f"{number:.3f}"
    if column == "n":
        return f"{number:.0f}"
    if column == "std_error":
        return f"{number:.4g}"
    if column.startswith(_ERROR_PREFIXES):
        return f"{number:.2g}"
    return f"{number:.{n_digits}g}"
