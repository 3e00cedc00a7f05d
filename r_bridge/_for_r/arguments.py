"""Reading the arguments that several verbs share: the settings of a run, and the user's own counts or responses.

A *verb* is a function that R calls by name. R's named lists arrive as `Description`s, in which NULL is None, and
`scalar` takes a single value out of its array or list. A *unit* is what a resample draws: a row, a cluster, or one of
the individuals that a row's weight counts. A resample's *counts* say how often it has each.
"""

from typing import Any, NamedTuple

import pandas as pd

import fingerprint_rs as fr
from fingerprint_rs.foreign.basics import Array, Model
from fingerprint_rs.foreign.results import CodesResponses, CountsIndividuals, RefitsResponses

from .._shared.calls import Description, as_matrix, is_true, scalar


class RunOptions(NamedTuple):
    """The arguments of these names in `fingerprint_rs.bootstrap` and the tools, which check them."""

    n_resamples: Any
    method: Any
    rng: Any
    n_jobs: Any
    scheme: Any
    progress: bool | None


def read_options(settings: Description) -> RunOptions:
    """Read what R's `run_settings` returns. Any strata or length of blocks that it has implies the scheme."""
    scheme = scalar(settings["scheme"])
    if settings.get("strata") is not None:
        scheme = fr.Stratified(settings["strata"])
    elif settings.get("block_length") is not None:
        scheme = fr.MovingBlock(scalar(settings["block_length"]))
    progress = settings.get("progress")
    return RunOptions(
        n_resamples=scalar(settings.get("n_resamples")),
        method=scalar(settings.get("method")),
        rng=scalar(settings.get("rng")),
        n_jobs=scalar(settings.get("n_jobs")),
        scheme=scheme,
        progress=None if progress is None else is_true(progress),
    )


def read_counts(model: Model, settings: Description) -> Array | pd.DataFrame:
    """Read the user's matrix of counts, as resamples x units.

    If its columns have names, they are for the clusters with those labels, or else for the rows with those names.
    """
    n_resamples = int(scalar(settings["n_rows"]))
    counts = as_matrix(settings["counts"], n_resamples)
    column_names = settings.get("count_names")
    if column_names:
        draws_clusters = model.sample.clusters is not None and not isinstance(model, CountsIndividuals)
        if draws_clusters:
            return pd.DataFrame(counts, columns=column_names)
        fetch_row_names = settings["row_names"]
        counts = _in_order_of_rows(counts, column_names, fetch_row_names())
    if isinstance(model, CountsIndividuals):
        return model.counts_by_row(counts)
    return counts


def _in_order_of_rows(counts: Array, column_names: list[str], row_names: list[str] | None) -> Array:
    """Pick the column of counts for each of the fit's rows by name. If no name is a row's, the names are ignored."""
    if not row_names or set(row_names).isdisjoint(column_names):
        return counts
    places = pd.Index(column_names).get_indexer_for(row_names)
    some_row_has_none = places.min() < 0  # pandas gives -1 for a name that it does not find.
    some_row_has_several = len(places) != len(row_names)
    if some_row_has_none or some_row_has_several:
        raise ValueError(
            "The columns of counts have names, but not one for each of the fit's rows. Give them the data's row "
            "names, or none."
        )
    return counts[:, places]


def read_responses(model: Model, values: Array, n_rows: int) -> Array:
    """Read R's matrix of `n_rows` x resamples of new responses, as `responses=` takes them: resamples x rows."""
    if isinstance(model, RefitsResponses) and n_rows != model.n_obs:
        raise ValueError(
            f"responses must have a row for each of the {model.n_obs:,} rows that the model kept, and a column for "
            f"each resample. It has {n_rows:,} rows."
        )
    responses = values.reshape(-1, n_rows)
    if isinstance(model, CodesResponses):  # R simulates a factor or a share where we take a number of successes.
        return model.as_successes(responses)
    return responses
