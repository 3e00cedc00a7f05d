"""The sentences in which a result tells how its run went, and how far its intervals can be relied on.

`columns` are those of the result's table, by name, with a value for each statistic. Beside the ends `lower` and
`upper`, they hold each end's Monte Carlo error (`mc_`), its prediction error (`pred_`) and, if some resamples have no
value, how far those could move it (`failed_`). The prediction error comes of replicates that were predicted and not
refitted. A resample is *singular* if its optimum is on a bound.
"""

from collections import Counter

import numpy as np

from ..engine.outcomes import OK, SINGULAR, Failed, Status, Warned
from .failures import lack_a_parameter
from .intervals import Request, listed_names
from .replicates import Replicates, State

_N_REASONS = 3
"""The number of the commonest reasons for failures and warnings that the account lists."""
_NOTABLE = 0.01
"""The least share of an interval's width that a footnote speaks of."""
_FEWEST_IN_TAIL = 2
"""The least number of replicates beyond an end. With fewer, even its Monte Carlo error is unknown."""
_USUAL_WIDTH = 4
"""The width, in standard errors, that stands in for that of an interval which has no two finite ends."""


def count_outcomes(status: Status, kind: type[Failed | Warned]) -> Counter[Failed | Warned]:
    """Count how often each failure, or each warning, occurs among the resamples' outcomes."""
    return Counter(outcome for outcome in status[status != OK] if isinstance(outcome, kind))


def how_many_and_why(outcomes: Counter[Failed | Warned], n_resamples: int, what_they_did: str) -> str:
    """Say in a sentence how many resamples had these outcomes, and the commonest reason."""
    total = outcomes.total()
    commonest = max(outcomes, key=lambda outcome: outcomes[outcome])
    return (
        f"{total:,} of {n_resamples:,} resamples ({total / n_resamples:.1%}) {what_they_did}, most often with: "
        f"{commonest.reason}."
    )


def account(replicates: Replicates) -> list[str]:
    """Give the lines that tell what became of the resamples, what the run cost, and what calls for caution."""
    state = replicates.state
    n_refitted = int(state.refitted.sum())
    n_predicted = len(state.refitted) - n_refitted
    n_singular = np.count_nonzero(state.status == SINGULAR)
    failures = count_outcomes(state.status, Failed)
    lines = [
        f"{n_refitted:,} refitted, {n_predicted:,} predicted; {n_singular:,} singular, {failures.total():,} failed"
    ]
    faults = failures + count_outcomes(state.status, Warned)
    for outcome, count in faults.most_common(_N_REASONS):
        lines.append(f"  {count:,} {outcome}")
    lines += _lines_on_odd_values(replicates, state)
    lines += _lines_on_bias(replicates)
    lines += state.note.splitlines()
    lines += state.cautions.splitlines()
    return lines


def _lines_on_odd_values(replicates: Replicates, state: State) -> list[str]:
    """Give a line on any fitted resamples that lack a parameter, and one on any that are infinite."""
    lines = []
    values = replicates.values("variance")
    n_lacking = np.count_nonzero(lack_a_parameter(replicates, values) & ~state.failed)
    if n_lacking > 0:
        lines.append(f"{n_lacking:,} leave a parameter undetermined, and are missing from its interval.")
    is_infinite = np.isinf(values)
    if is_infinite.any():
        n_infinite = np.count_nonzero(is_infinite.any(axis=1))
        names = listed_names(replicates, "variance", np.asarray(is_infinite.any(axis=0)))
        lines.append(
            f"{n_infinite:,} are infinite in {names}. Quantiles count them, but the bias and standard error cannot."
        )
    return lines


def _lines_on_bias(replicates: Replicates) -> list[str]:
    """Give a line that names any statistics which the scheme biases. The cautions tell why it does."""
    is_biased = replicates.biased()
    if not is_biased.any():
        return []
    return [f"There is no interval for {listed_names(replicates, 'variance', is_biased)}."]


def footnotes(
    replicates: Replicates, request: Request, columns: dict[str, np.ndarray], resamples_line: str
) -> list[str]:
    """Give the lines under a printed table. `resamples_line` is the heading's description of the resamples."""
    state = replicates.state
    exactness = _exactness(replicates, state, request, columns)
    lines = [f"{request.caption}s ({_without_capital(resamples_line)}), {exactness}."]
    n_failed = np.count_nonzero(state.failed)
    if n_failed > 0:
        lines.append(f"{n_failed:,} of the resamples could not be fitted, and are left out.")
    if "failed_lower" in columns:
        share = _largest_share_of_width(columns, "failed_lower", "failed_upper")
        if share >= _NOTABLE:
            size = f"{share:.0%} of its width" if np.isfinite(share) else "any amount"
            lines.append(f"The resamples that have no value could move an end of an interval by {size}.")
    lines += _lines_on_bias(replicates)
    lines += state.cautions.splitlines()
    return lines


def _without_capital(sentence: str) -> str:
    """Make the first letter small, so that the sentence can stand inside another."""
    return sentence[0].lower() + sentence[1:]


def _exactness(replicates: Replicates, state: State, request: Request, columns: dict[str, np.ndarray]) -> str:
    """Give the clause that says how exact the intervals are, from their Monte Carlo and prediction errors together."""
    if not state.verified:
        return "from predictions whose error was not measured"
    monte_carlo_share = _largest_share_of_width(columns, "mc_lower", "mc_upper")
    prediction_share = _largest_share_of_width(columns, "pred_lower", "pred_upper")
    share = np.hypot(monte_carlo_share, prediction_share)
    is_random = replicates.weights is None
    n_resamples = len(state.status)
    has_thin_tails = is_random and (n_resamples + 1) * request.tail < _FEWEST_IN_TAIL
    if share >= 1 or has_thin_tails:
        return "from too few resamples to be relied on"
    if share == 0:
        return "with no error from random numbers"
    return f"whose ends are good to about {max(share, _NOTABLE):.0%} of their width"


def _largest_share_of_width(columns: dict[str, np.ndarray], lower_error: str, upper_error: str) -> float:
    """Give the largest error in the two columns of these names, as a share of its own interval's width.

    An end that is not finite, an interval of no width and an error that is unknown do not count.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        widths = columns["upper"] - columns["lower"]
        widths = np.where(np.isfinite(widths), widths, _USUAL_WIDTH * columns["std_error"])
        is_finite_end = np.isfinite([columns["lower"], columns["upper"]])
        errors = np.where(is_finite_end, [columns[lower_error], columns[upper_error]], 0)
        has_width = widths > 0
        shares = errors[:, has_width] / widths[has_width]
    known_shares = np.where(np.isnan(shares), 0, shares)
    return float(known_shares.max(initial=0))
