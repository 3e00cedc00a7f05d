"""Reading just the columns that a command uses, so that nothing in the others can stop it."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from ..formula.terms import column_roles
from ..tables.reader import Reader

OptionValues = Iterable[str | None]
"""The values of some options, with None for each that was not given."""


def read_used_columns(
    reader: Reader,
    file: str,
    *,
    formulas: OptionValues = (),
    variables: OptionValues = (),
    labels: OptionValues = (),
    with_dates: bool = False,
) -> pd.DataFrame:
    """Return the columns in the `formulas`, and the further columns `variables` and `labels`.

    A variable is used for its values. A column of labels only groups rows, so it stays text, and 01 and 1 are two
    groups. A column that is both counts as a variable. `with_dates` adds every column of dates in the file.
    """
    formula_variables, formula_groups = column_roles(*_given(formulas))
    optional_names = formula_variables & {"pi"}  # In a formula, pi is the constant unless the file has such a column.
    variable_names = (formula_variables - optional_names).union(_given(variables))
    label_names = formula_groups.union(_given(labels)) - variable_names

    reader = replace(reader, text=[*reader.text, *label_names])
    columns = sorted(variable_names | label_names)
    possible_variables = variable_names | optional_names
    contents = reader.read(file, columns, variables=possible_variables, optional=optional_names, with_dates=with_dates)
    return contents.table


def _given(values: OptionValues) -> list[str]:
    """Return the values of the options that were given, and are not empty."""
    return [value for value in values if value is not None and value != ""]
