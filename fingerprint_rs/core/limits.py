"""Sizes far above real use, beyond which a job is refused at once instead of running out of memory."""

RESAMPLES = 10**7
"""The most resamples or simulations in one run."""
REPLICATE_CELLS = 10**8
"""The most entries in the table of replicates, which is resamples x statistics."""
INDIVIDUALS = 10**7
"""The most individuals that frequency weights may count."""
PLANNED_ROWS = 10**7
"""The most rows in a study whose power is simulated."""
PLANNED_SIZES = 1000
"""The most sizes of study, or mixes of true values, whose power is simulated in one call."""
THRESHOLDS = 1000
"""The most thresholds whose stability is examined in one call."""
PARAMETERS = 1000
"""The most parameters in a model, and also the most columns in one design matrix."""
STATISTICS = 10 * PARAMETERS
"""The most values that a fit reports. Those of a user's statistic may outnumber any model's parameters."""
FORMULA_LENGTH = 10**5
"""The most characters in a formula."""
DEPTH = 200
"""The most brackets, calls and operators within one another in a formula. A sum may be of any length."""
TERMS = 2000
"""The most terms at any stage of a formula's expansion."""
CATEGORIES = 200
"""The most categories of an ordered response."""
RANDOM_EFFECTS = 100
"""The most random terms in a formula, and the most random effects in all of them, not counting their levels."""
CORRELATED_EFFECTS = 25
"""The most effects in one random term. One fit of their 325 variances and covariances takes minutes."""
CELLS = 5 * 10**8
"""The most numbers in one array, such as a design matrix or the result of `counts()`. So many take 4 GB."""


def require(size: float, limit: int, what: str, advice: str) -> None:
    """Raise ValueError if `size` is over the limit. In the message, `what` names the size, and `advice` comes last."""
    if size > limit:
        raise ValueError(f"{what} would be {size:,.0f}, and the limit is {limit:,}. {advice}")
