"""Progress bars, on standard error.

`wanted` is the user's argument `progress`: True or False, or None for a bar only where it helps.
"""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from .interrupts import watched_by

# A bar that was not asked for appears only once the work has taken this long.
_DELAY_SECONDS = 2.0
# The bar of an unfinished fit shows at most this share, since a fit may need more work than was estimated.
_MOST_SHOWN = 0.95
# A fit has no units to count, so its bar shows only the share and the times.
_FIT_BAR_FORMAT = "{l_bar}{bar}| [{elapsed}<{remaining}]"


def progress_bar(wanted: bool | None, total: float, label: str, unit: str, **options: Any) -> Any:
    """Return a tqdm bar, with any further `options` of tqdm's.

    If `wanted` is None, it appears only on a terminal or in a notebook, after a delay, and is cleared at the end.
    """
    from tqdm import tqdm

    in_notebook = "ipykernel" in sys.modules
    if wanted is not None:
        options.update(disable=not wanted)
    elif in_notebook:
        options.update(disable=False, delay=_DELAY_SECONDS, leave=False)
    else:
        # With disable=None, tqdm hides the bar unless it is on a terminal.
        options.update(disable=None, delay=_DELAY_SECONDS, leave=False)
    return tqdm(total=total, desc=label, unit=unit, **options)


@contextmanager
def fit_progress(wanted: bool | None) -> Iterator[None]:
    """Show a bar for the fit within a block, if its compiled code tells of its work. A small model's code does not."""
    if wanted is False:
        yield
        return
    with closing(_FitBar(wanted)) as bar, watched_by(bar.advance):
        yield
        bar.complete()


class _FitBar:
    """The bar of one fit, whose work is only estimated. Nothing is shown until some work is reported."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = wanted
        self._bar: Any = None

    def advance(self, share: float) -> None:
        """Add a share of the estimated work. If the bar would then be nearly full, the estimate is raised."""
        if self._bar is None:
            self._bar = progress_bar(
                self._wanted, total=1.0, label="fit", unit="", bar_format=_FIT_BAR_FORMAT, smoothing=0
            )
        share_done = self._bar.n + share
        self._bar.total = max(self._bar.total, share_done / _MOST_SHOWN)
        self._bar.update(share)

    def complete(self) -> None:
        """Fill the bar, by taking the work that was done as the total."""
        if self._bar is not None:
            self._bar.total = self._bar.n

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
