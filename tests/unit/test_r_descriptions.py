"""Models from R's descriptions of fits. Python functions take the place of R's, so these tests need no R."""

import numpy as np
import pytest

from fingerprint_rs.foreign.mixed import RefusalError
from r_bridge._shared import any_fit
from r_bridge._shared.designs import numbered_for_r

Y = np.arange(12.0) ** 2


def refit_means(rows, copies, values, sizes):
    means = [Y[part - 1].mean() for part in np.split(rows, np.cumsum(sizes)[:-1])]
    return {"values": np.array(means), "failed": np.zeros(len(sizes)), "remarks": [""], "codes": np.ones(len(sizes))}


def refitted_mean():
    """What `describe_refitted` would say of a fit whose one estimate is the mean of Y."""
    empty = "clusters frequencies noise ways crossed is_series warnings other_weights rebuilt shared"
    return dict.fromkeys([*empty.split(), "computed_terms", "held_terms"]) | {
        "class": ["mean"],
        "label": ["y ~ 1"],
        "names": ["mean"],
        "estimate": np.array([Y.mean()]),
        "loglik": np.array([np.nan]),
        "covariance": lambda: np.ones(1),
        "n_rows": np.array([len(Y)]),
        "dropped": np.empty(0),
        "seconds": np.ones(1),
        "n_jobs": np.ones(1),
        "refit": refit_means,
        "simulator": lambda: None,
        "unbounded": lambda: None,
    }


@pytest.mark.parametrize(("for_user", "first_row"), [(numbered_for_r, 1), (dict, 0)])
def test_a_refused_mixed_fit_counts_its_rows_as_its_user_does(monkeypatch, for_user, first_row):
    def refuse(described, needs_lme4):
        raise RefusalError("it has a prior")

    monkeypatch.setattr(any_fit, "mixed_model", refuse)
    adopted = any_fit.adopt_any(for_user({"kind": ["mixed"], "fallback": refitted_mean}))
    assert adopted.engine == "update"
    assert adopted.model.units[0] == first_row
