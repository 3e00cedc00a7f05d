"""Internal: laying out summaries."""

import pandas as pd


class Summary(str):
    """Text that shows as itself at a prompt or in a notebook, without `print`."""

    def __repr__(self) -> str:
        return str(self)


def format_table(table: pd.DataFrame) -> str:
    """Five digits for values and two for their errors. Large values keep enough digits to tell them apart."""
    cells = table.astype(object)
    for row, (_, values) in enumerate(table.iterrows()):
        spread = values.get("std_error", 0)
        ratio = abs(values.iloc[0]) / spread if spread > 0 else 1
        digits = min(max(5, len(f"{ratio:.0f}") + 2), 15)
        for column, (name, value) in enumerate(values.items()):
            precision = 2 if str(name).startswith(("mc_", "pred_", "bias")) else 4 if name == "std_error" else digits
            cells.iloc[row, column] = f"{value:.0f}" if name == "n" else f"{value:.{precision}g}"
    blank = table.isna() & table.columns.isin(["std_error", "t_value", "z_value"])
    cells = cells.mask(blank, "")
    return str(cells.to_string())
