"""A result as text, and as a table for a notebook."""

from html import escape

import pandas as pd

from ..core import Summary, format_cells
from ..inference.intervals import Request
from ..inference.report import Report

_LEGEND = "mc: the endpoint's Monte Carlo error. pred: an estimate of its prediction error. n: replicates with a value."
_FAILED_LEGEND = "failed: how far the replicates that failed could move the endpoint."


def brief(report: Report, request: Request) -> Summary:
    """For a reader who need not know how a bootstrap works."""
    cells = format_cells(report.table(request), fewest=4)[["estimate", "lower", "upper", "p_value"]]
    return _laid_out(report.heading[:-1], "", cells, report.footnotes(request))


def in_full(report: Report, request: Request) -> Summary:
    table = report.table(request)
    legend = [_LEGEND, _FAILED_LEGEND] if "failed_lower" in table else [_LEGEND]
    return _laid_out(report.account(), request.caption + "s", format_cells(table), legend)


def _laid_out(above: list[str], caption: str, cells: pd.DataFrame, below: list[str]) -> Summary:
    text = "\n".join([*above, "", *filter(None, [caption]), cells.to_string(), "", *below])
    first, last = ("<br>".join(map(escape, lines)) for lines in (above, below))
    return Summary(text, f"<p>{first}</p><b>{caption}</b>{cells.to_html()}<p>{last}</p>")
