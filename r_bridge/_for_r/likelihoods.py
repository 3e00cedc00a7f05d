"""The model of `fp_mle`, whose log-likelihood and data both stay in R.

Python resamples a table that stands in for the data, and tells R which rows each resample has. Its columns are:

- "row", the row's number in R;
- "complete", which is NaN if the row has a missing value, so that it is dropped as it would be from real data;
- "cluster", which is minus the number of the row's cluster. A resample numbers its copies of clusters anew, and not
  below 0. So the sign tells whether there are copies to send to R. The sign must carry this, because a
  log-likelihood is given nothing but the table, and is not told whether that is a resample.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.foreign.basics import Model

from .._shared.calls import Description, RFunction, as_mask
from .._shared.likelihoods import fit_in_r

_NO_CLUSTER = -1.0  # The column "cluster" has this if there are none. It is below 0, so it is never sent to R.


def likelihood_model(described: Description) -> Model:
    """Fit the model that R's `describe_likelihood` describes (mle.R)."""
    is_complete = as_mask(described["complete"])
    row_numbers = np.arange(1.0, len(is_complete) + 1)
    table = pd.DataFrame({"row": row_numbers, "complete": np.where(is_complete, 1, np.nan)})
    has_clusters = described["clusters"] is not None
    table["cluster"] = -described["clusters"] if has_clusters else _NO_CLUSTER
    cluster_column = "cluster" if has_clusters else None

    bind_in_r = partial(_bind_to_rows, described["bind"])
    bounds = list(zip(described["lower"], described["upper"], strict=True))
    model = fit_in_r(bind_in_r, table, described["start"], described["names"], bounds, cluster_column)
    is_used = table.index.isin(model.sample.data.index)
    model.table = (table, is_used)  # So an argument may have a value for each row of the user's data.
    if has_clusters:
        # The units are labelled by the column "cluster", and the user knows them by R's labels.
        numbers_in_r = -model.units
        level_places = (numbers_in_r - 1).astype(int)
        model.units = pd.Index(described["levels"])[level_places]
    return model


def _bind_to_rows(bind: RFunction, table: pd.DataFrame) -> Any:
    """Have R give the log-likelihood and any gradient for the rows of its data that a table stands for.

    They are then *bound* to those rows, and so are functions of the parameters alone.
    """
    clusters = table["cluster"].to_numpy()
    are_copies = bool(np.all(clusters >= 0))
    copies = clusters if are_copies else None
    return bind(table["row"].to_numpy(), copies)
