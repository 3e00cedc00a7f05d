"""Counting and reporting the resamples that failed or gave warnings."""

from collections import Counter

from ..core.checks import warn
from ..engine.protocol import FAILED, OK, WARNED, Status


def count_statuses(status: Status, prefix: str) -> Counter[str]:
    return Counter(each for each in status[status != OK] if each.startswith(prefix))


def warn_of_faults(status: Status) -> bool:
    """One warning if resamples failed, and one if they gave warnings. True if there was either."""
    texts = {
        FAILED: ("failed", "Intervals from the survivors can be biased."),
        WARNED: ("gave a warning", "They are kept."),
    }
    found = {prefix: counts for prefix in texts if (counts := count_statuses(status, prefix))}
    for prefix, counts in found.items():
        reason, total = counts.most_common(1)[0][0].removeprefix(prefix), counts.total()
        warn(
            f"{total:,} of {len(status):,} resamples ({total / len(status):.1%}) {texts[prefix][0]}, most often with: "
            f"{reason}. {texts[prefix][1]}"
        )
    return bool(found)
