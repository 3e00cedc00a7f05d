"""Computing a formula's variables, such as `x`, `log(x)` or `poly(x, 2)`, from a data frame.

A variable is a tree from `syntax`, and its value is as `variables` describes. Only the functions listed in `functions`
can be called. A *transform* is a fixed function from a variable's values to one or more columns.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Transform, limits, suggestion
from .functions import FACTOR_MAKERS, FUNCTIONS, LEARNING_FUNCTIONS
from .syntax import Call, Constant, Expression, Name, deparse, is_operator
from .variables import Value, as_numbers, column, value_of_column

_WITH_SEVERAL_COLUMNS = ("poly", "bs", "ns")
"""The functions whose arguments say how many columns they make."""
_SIZE_OPTION = 0
"""The position of the degree or `df` among the arguments that follow x in those functions."""


def means_pi(name: str, data: pd.DataFrame) -> bool:
    """Tell whether a name in a formula is the number pi, which it is unless the data has a column called that."""
    return name == "pi" and name not in data.columns


class Evaluator:
    """A function from a variable to its value in every row of one data frame.

    Some functions, such as `poly`, learn a transform from the first data that they see. `transforms` holds those by
    their calls, and is added to in place. Given the same dictionary, an evaluator of new data uses them unchanged.
    """

    def __init__(self, data: pd.DataFrame, transforms: dict[Expression, Transform]) -> None:
        self.data = data
        self._transforms = transforms

    def __call__(self, node: Expression) -> Value:
        """Return the value of a constant, a column or a call."""
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Name):
            if means_pi(node.text, self.data):
                return np.pi
            return value_of_column(column(self.data, node.text))
        return self._value_of_call(node)

    def labels(self, node: Expression) -> Any:
        """Return a variable that only names groups. A column stays as it is, so long integers and dates stay exact."""
        if isinstance(node, Name):
            return column(self.data, node.text).array
        return self(node)

    def _value_of_call(self, call: Call) -> Value:
        """Evaluate a call's arguments, and apply its function or operator to them."""
        name = _function_name(call)
        if name in FACTOR_MAKERS:
            args = list(map(self.labels, call.args))
        else:
            args = list(map(self, call.args))
        keywords = {keyword: self(value) for keyword, value in call.keywords}
        try:
            with np.errstate(all="ignore"):  # An undefined value is reported later, with its row.
                if name in LEARNING_FUNCTIONS:
                    return self._transformed(call, *args, **keywords)
                return FUNCTIONS[name](*args, **keywords)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Cannot compute {deparse(call)}: {error}.") from error

    def _transformed(self, call: Call, values: Value, /, *options: Value, **keywords: Value) -> Array:
        """Apply a call's transform to `values`, which is its first argument.

        If the call has no transform yet, one is learned from the values that are not missing, with the call's other
        arguments as its `options` and `keywords`.
        """
        x = as_numbers(values)
        is_present = ~np.isnan(x)
        if np.isinf(x).any() or not is_present.any():
            raise ValueError("its argument has infinite values, or no values at all. Give it finite numbers")
        if call not in self._transforms:
            name = _function_name(call)
            if name in _WITH_SEVERAL_COLUMNS:
                _check_number_of_columns(options, keywords)
            learn = LEARNING_FUNCTIONS[name]
            self._transforms[call] = learn(x[is_present], *options, **keywords)
        return self._transforms[call](x)


def _function_name(call: Call) -> str:
    """Return the name under which a call's function is listed, or raise a ValueError. NumPy's `np.log` is `log`."""
    name = call.function.removeprefix("np.")
    if name in FUNCTIONS or name in LEARNING_FUNCTIONS:
        return name
    listed = [*FUNCTIONS, *LEARNING_FUNCTIONS]
    # Brackets and operators are listed as functions too, but are no use as suggestions.
    available = [each for each in listed if each != "(" and not is_operator(each)]
    raise ValueError(f"The function {call.function!r} is not available in formulas. {suggestion(name, available)}")


def _check_number_of_columns(options: tuple[Value, ...], keywords: dict[str, Value]) -> None:
    """Refuse a polynomial or a spline with too many columns, before any is made.

    Its size is the first option after x, or else is given as `df` or `degree`.
    """
    arguments = [options[_SIZE_OPTION]] if options else []
    arguments += [keywords[name] for name in ("df", "degree") if name in keywords]
    sizes = [argument for argument in arguments if isinstance(argument, float)]
    if sizes:
        limits.require(max(sizes), limits.PARAMETERS, "its number of columns", "Ask for fewer")
