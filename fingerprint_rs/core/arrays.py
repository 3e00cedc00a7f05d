"""Array types, and the one layout that compiled kernels are given."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def dense(values: Any) -> Array:
    """Return `values` as a writable C-ordered float64 array. Any other layout would compile a kernel again."""
    return np.require(values, np.float64, ["C", "W", "E"])
