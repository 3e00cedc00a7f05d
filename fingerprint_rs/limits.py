"""Internal: sizes far above real use, beyond which a job is refused at once instead of running out of memory."""

RESAMPLES = 10**7
REPLICATE_CELLS = 10**8
"""Resamples x statistics."""
PARAMETERS = 1000
"""Also the columns of one design matrix."""
DEPTH = 50
"""Of brackets, calls and signs within one another in a formula."""
OPERATORS = 1000
"""In a formula."""
CORRELATED_EFFECTS = 20
"""In one random term. They have 210 variances and covariances."""
CELLS = 5 * 10**8
"""4 GB in one array: a design matrix, the clusters' cross-products, or `counts()`."""


def require(size: float, limit: int, what: str, advice: str) -> None:
    if size > limit:
        raise ValueError(f"{what} would be {size:,.0f}, and the limit is {limit:,}. {advice}")
