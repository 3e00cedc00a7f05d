"""Laying out a bootstrap's result, both as text and as HTML for a notebook.

A `Report` supplies the table of intervals and the lines of text around it. A `Request` says which interval is wanted.
"""

from html import escape

import pandas as pd

from ..core import Summary, format_cells
from ..inference.intervals import Request
from ..inference.report import Report

_BRIEF_COLUMNS = ["estimate", "lower", "upper", "p_value"]
_BRIEF_DIGITS = 4
"""The fewest digits that the brief table shows of a number."""
_LEGEND = "mc: the endpoint's Monte Carlo error. pred: an estimate of its prediction error. n: replicates with a value."
_FAILED_LEGEND = "failed: how far the replicates that failed could move the endpoint."


def brief(report: Report, request: Request) -> Summary:
    """Lay out the estimates, intervals and p-values, for a reader who need not know how a bootstrap works."""
    cells = format_cells(report.table(request), fewest=_BRIEF_DIGITS)
    return _laid_out(report.heading.on_model, cells[_BRIEF_COLUMNS], report.footnotes(request))


def in_full(report: Report, request: Request) -> Summary:
    """Lay out the account of the run, and the whole table with its errors and a legend for them."""
    table = report.table(request)
    legend = [_LEGEND]
    if "failed_lower" in table:
        legend.append(_FAILED_LEGEND)
    plural_caption = f"{request.caption}s"  # An example is "95% percentile intervals".
    return _laid_out(report.account(), format_cells(table), legend, plural_caption)


def _laid_out(lines_above: list[str], cells: pd.DataFrame, lines_below: list[str], caption: str = "") -> Summary:
    """Put a table of formatted cells, under any caption, between two paragraphs."""
    lines = [*lines_above, ""]
    if caption:
        lines.append(caption)
    lines += [cells.to_string(), "", *lines_below]
    html = f"{_paragraph(lines_above)}<b>{caption}</b>{cells.to_html()}{_paragraph(lines_below)}"
    return Summary("\n".join(lines), html)


def _paragraph(lines: list[str]) -> str:
    """Make one HTML paragraph of some lines of plain text."""
    return "<p>" + "<br>".join(escape(line) for line in lines) + "</p>"
