"""Sizes far above real use, beyond which a job is refused at once instead of running out of memory."""

RESAMPLES = 10**7
REPLICATE_CELLS = 10**8
"""Resamples x statistics."""
INDIVIDUALS = 10**7
"""That frequency weights count."""
PLANNED_ROWS = 10**7
"""Of a study whose power is simulated."""
PLANNED_SIZES = 1000
THRESHOLDS = 1000
"""Whose stability is asked for."""
PARAMETERS = 1000
"""Also the columns of one design matrix."""
FORMULA_LENGTH = 10**5
DEPTH = 200
"""Of brackets, calls and operators within one another in a formula. A sum may be of any length."""
TERMS = 2000
"""At any stage of a formula's expansion."""
CATEGORIES = 200
"""Of an ordered response."""
RANDOM_EFFECTS = 100
CORRELATED_EFFECTS = 25
"""In one random term. One fit of their 325 variances and covariances takes minutes."""
CELLS = 5 * 10**8
"""4 GB in one array: a design matrix, the clusters' cross-products, or `counts()`."""


def require(size: float, limit: int, what: str, advice: str) -> None:
    if size > limit:
        raise ValueError(f"{what} would be {size:,.0f}, and the limit is {limit:,}. {advice}")
