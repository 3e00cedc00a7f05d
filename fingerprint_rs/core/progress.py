"""Progress bars."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from .interrupts import watched_by

_DELAY = 2.0  # Seconds before a bar is worth showing.
_MOST_SHOWN = 0.95  # Of a fit that has not ended. One that outlasts its estimate is expected to go on.


def progress_bar(wanted: bool | None, total: float, label: str, unit: str, **options: Any) -> Any:
    """A bar on standard error. If `wanted` is None, it appears only on a terminal or in a notebook, after a delay."""
    from tqdm import tqdm

    hidden = False if "ipykernel" in sys.modules else None
    options |= {"disable": hidden, "delay": _DELAY, "leave": False} if wanted is None else {"disable": not wanted}
    return tqdm(total=total, desc=label, unit=unit, **options)


@contextmanager
def fit_progress(wanted: bool | None) -> Iterator[None]:
    """A bar for a fit whose kernels tell of their work. Those of small models do not."""
    with ExitStack() as stack:
        bars: list[Any] = []

        def advance(share: float) -> None:
            if not bars:
                layout = "{l_bar}{bar}| [{elapsed}<{remaining}]"
                bars.append(stack.enter_context(progress_bar(wanted, 1.0, "fit", "", bar_format=layout, smoothing=0)))
            bars[0].total = max(bars[0].total, (bars[0].n + share) / _MOST_SHOWN)
            bars[0].update(share)

        if wanted is not False:
            stack.enter_context(watched_by(advance))
        yield
        for bar in bars:
            bar.total = bar.n
