"""Whether this process has the memory to fit a design, so that one too large is refused before any work."""

import os
import sys

from ..core import limits

# The bytes for each cell that a fit and its bootstrap were measured to hold at their peak, rounded up.
LINEAR_CELL, GENERALISED_CELL = 40, 72
"""Of a design matrix."""
CLUSTER_CELL = 24
"""Of the clusters' cross-products."""
_LIBRARIES = 2**31  # The address space that Python, BLAS and Numba reserve, though they use little of it.
_MEGABYTE = 10**6


def require_memory(needed: int, what: str, advice: str) -> None:
    """Refuse to use more bytes than the machine has, or than `ulimit -v` leaves."""
    if sys.platform == "win32":
        return
    import resource

    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    if allowed != resource.RLIM_INFINITY:
        memory = min(memory, max(allowed - _LIBRARIES, allowed // 4))
    limits.require(needed // _MEGABYTE, memory // _MEGABYTE, what, advice)
