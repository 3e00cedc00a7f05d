"""The model of `fp_mle`, whose log-likelihood and data both stay in R.

Python resamples a table that stands in for the data, and tells R which rows each resample has. Its columns are:

- "row", the row's number in R;
- "complete", which is NaN if the row has a missing value, so that it is dropped as it would be from real data;
- "cluster", which is minus the number of the row's cluster. A resample numbers its copies of clusters anew, and not
  below 0. So R can tell from the sign when to put those numbers in its data.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.foreign.basics import Model

from .._shared.calls import Description, RFunction
from .._shared.likelihoods import fit_in_r


def likelihood_model(described: Description) -> Model:
    """Fit the model that R's `describe_likelihood` describes (mle.R)."""
    is_complete = described["complete"] > 0
    table = pd.DataFrame({"row": np.arange(1.0, len(is_complete) + 1), "complete": np.where(is_complete, 1, np.nan)})
    has_clusters = described["clusters"] is not None
    table["cluster"] = -described["clusters"] if has_clusters else -1.0
    cluster_column = "cluster" if has_clusters else None

    bind_in_r = partial(_bind_to_rows, described["bind"])
    bounds = list(zip(described["lower"], described["upper"], strict=True))
    model = fit_in_r(bind_in_r, table, described["start"], described["names"], bounds, cluster_column)
    model.table = (table, table.index.isin(model.sample.data.index))
    if has_clusters:
        # The units are labelled by the column "cluster", and the user knows them by R's labels.
        level_places = (-model.units - 1).astype(int)
        model.units = pd.Index(described["levels"])[level_places]
    return model


def _bind_to_rows(bind: RFunction, table: pd.DataFrame) -> Any:
    """Have R bind the log-likelihood and any gradient to the rows of its data that a table stands for."""
    return bind(table["row"].to_numpy(), table["cluster"].to_numpy())
