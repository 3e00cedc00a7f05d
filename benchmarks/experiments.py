"""Simulated experiments with crossed subjects and items."""

import numpy as np
import pandas as pd

MAXIMAL = "y ~ a + b + ab + (1 + a + b + ab | subject) + (1 + a + b + ab | item)"
INTERCEPTS = "y ~ x + (1 | subject) + (1 | item)"


def maximal(rng: np.random.Generator, missing: float = 0.0, n_subjects: int = 56, n_items: int = 32) -> pd.DataFrame:
    """A 2 x 2 Latin square. Four effects vary by subject and by item, with correlations of 0.3."""
    subject, item = np.divmod(np.arange(n_subjects * n_items), n_items)
    b, a = (part - 0.5 for part in np.divmod((subject + item) % 4, 2))
    z, root = np.column_stack([np.ones(len(a)), a, b, a * b]), np.linalg.cholesky(0.3 + 0.7 * np.eye(4))
    y = rng.normal(z @ [5, 0.5, 0.3, 0.2], 1.5)
    for codes, spreads in [(subject, [1, 0.5, 0.4, 0.3]), (item, [0.7, 0.3, 0.2, 0.1])]:
        y += np.sum(z * (rng.normal(size=(codes.max() + 1, 4)) @ root.T * spreads)[codes], axis=1)
    data = pd.DataFrame({"subject": subject, "item": item, "a": a, "b": b, "ab": a * b, "y": y})
    return data[rng.random(len(data)) >= missing].reset_index(drop=True)


def ratings(rng: np.random.Generator, n_subjects: int, n_items: int, each: int = 20) -> pd.DataFrame:
    """Every subject meets `each` items at random."""
    subject = np.repeat(np.arange(n_subjects), each)
    item, x = rng.integers(n_items, size=len(subject)), rng.normal(size=len(subject))
    mean = 0.3 * x + rng.normal(0, 0.7, n_subjects)[subject] + rng.normal(0, 0.5, n_items)[item]
    return pd.DataFrame({"subject": subject, "item": item, "x": x, "y": rng.normal(mean)})
