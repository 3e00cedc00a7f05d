"""Whether this process has the memory to fit a design, so that one that is too large is refused before any work.

A *cell* is one entry of an array. The sizes below are the bytes for each cell that a fit and its bootstrap were
measured to hold at their peak, rounded up.
"""

import os
import sys

from ..core import limits

LINEAR_CELL = 40
"""The bytes for each cell of a linear model's design matrix."""
GENERALISED_CELL = 72
"""The bytes for each cell of the design matrix of a model with a family."""
CLUSTER_CELL = 24
"""The bytes for each cell of the clusters' cross-products."""

_RESERVED_BY_LIBRARIES = 2**31
"""The bytes of address space that Python, BLAS and Numba reserve, though they use little of it."""
_LEAST_FREE_PART = 4
"""The number of parts in the address space, of which one is taken to be free however low the limit is."""
_MEGABYTE = 10**6


def require_memory(needed: int, what: str, advice: str) -> None:
    """Raise a ValueError if more bytes are `needed` than the machine has, or than `ulimit -v` leaves.

    The message starts with `what`, gives both sizes in megabytes, and ends with the `advice`. Windows has no such
    check.
    """
    if sys.platform == "win32":
        return
    import resource

    available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    address_space, _hard_limit = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        free_space = max(address_space - _RESERVED_BY_LIBRARIES, address_space // _LEAST_FREE_PART)
        available = min(available, free_space)
    limits.require(needed // _MEGABYTE, available // _MEGABYTE, what, advice)
