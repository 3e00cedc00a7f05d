"""Laying out summaries."""

from html import escape

import pandas as pd

_LEAST_SHOWN = 0.001  # Of p-values.


class Summary(str):
    """Text that shows as itself at a prompt or in a notebook, without `print`."""

    html = ""

    def __new__(cls, text: str, html: str = "") -> "Summary":
        summary = super().__new__(cls, text)
        summary.html = html
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def as_html(summary: Summary) -> str:
    return summary.html or f"<pre>{escape(summary)}</pre>"


def format_table(table: pd.DataFrame) -> str:
    return str(format_cells(table).to_string())


def format_cells(table: pd.DataFrame, fewest: int = 5) -> pd.DataFrame:
    """The `fewest` digits for values and two for errors. Large values keep enough digits to tell them apart."""
    rows = []
    for values in table.to_dict("records"):
        spread = values.get("std_error", 0)
        ratio = abs(next(iter(values.values()))) / spread if spread > 0 else 1
        digits, cells = min(max(fewest, len(f"{ratio:.0f}") + 2), 15), []
        for name, value in values.items():
            precision = 2 if name.startswith(("mc_", "pred_", "bias")) else 4 if name == "std_error" else digits
            if pd.isna(value) and name in ("std_error", "t_value", "z_value", "p_value"):
                cells.append("")
            elif name == "p_value":
                cells.append(f"<{_LEAST_SHOWN}" if value < _LEAST_SHOWN else f"{value:.3f}")
            else:
                cells.append(f"{value:.0f}" if name == "n" else f"{value:.{precision}g}")
        rows.append(cells)
    return pd.DataFrame(rows, table.index, table.columns)
