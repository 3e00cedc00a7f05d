"""Values on their way between Python and the R that started it. fingerprintr/R/python.R has the other side.

Numbers cross as the raw bytes of doubles, because reticulate 1.28 cannot convert the arrays of NumPy 2.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._shared.calls import Description, RFunction, flat


def to_r(value: Any) -> Any:
    """Make bytes of every number and array in a value, however deep they lie in its dicts and lists."""
    if isinstance(value, dict):
        return {key: to_r(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_r(item) for item in value]
    if value is None or isinstance(value, bool | str):
        return value
    return bytearray(flat(value).tobytes())


def from_r(value: Any) -> Any:
    """Make an array of all the bytes in a value from R, and an `RFunction` of every function."""
    if isinstance(value, dict):
        return {key: from_r(item) for key, item in value.items()}
    if isinstance(value, list):
        return [from_r(item) for item in value]
    if isinstance(value, bytes | bytearray):
        return np.frombuffer(bytes(value), np.float64).copy()
    if callable(value):
        return _Callback(value)
    return value


class _Callback(RFunction):
    """A function that R's `as_callback` has wrapped. It works only in this process, and so cannot be pickled."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def _guarded(self, args: tuple[Any, ...]) -> Description:
        """Call the function, which takes one list of its arguments, named by their positions."""
        numbered_arguments = {str(position): to_r(argument) for position, argument in enumerate(args)}
        outcome = self.function(numbered_arguments)
        return dict(from_r(outcome))

    def __reduce__(self) -> Any:
        """Refuse to be pickled. The message is a clause, which tells why a model cannot go to another process."""
        raise TypeError("it calls back into this R session")
