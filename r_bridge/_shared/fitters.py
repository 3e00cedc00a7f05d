"""The functions by which R refits resamples or gives a fit's scores, in the form that the package takes them.

A row's *score* is the gradient of its log-likelihood in the parameters, theta. A *remark* is a refit's error or
warning. A *path model* is a structural equation model, which may have several *groups* of rows. R sends every matrix
flat, column by column, so a reshape by rows gives its transpose.
"""

from functools import partial

import numpy as np

from fingerprint_rs.foreign.basics import Array
from fingerprint_rs.foreign.refits import Group, Refits, Resamples, Scores, path_scores

from .calls import Description, RFunction, as_matrix, from_zero


def refit_in_r(batch_function: RFunction, resamples: Resamples) -> Refits:
    """Refit some resamples by a function that R's `in_batches` has made (shared-batches.R)."""
    rows_or_seeds = resamples.rows_or_seeds + 1  # R counts rows from 1, and one seed is as good as the next.
    results = batch_function(rows_or_seeds, resamples.copies, resamples.row_values, resamples.sizes)
    # R sends each distinct remark once, with each resample's place among them. A remark may run over several lines.
    remark_places = from_zero(results["codes"])
    distinct_remarks = [" ".join(remark.split()) for remark in results["remarks"]]
    return Refits(
        params=results["values"].reshape(len(resamples.sizes), -1),
        failed=results["failed"] != 0,
        remarks=[distinct_remarks[place] for place in remark_places],
    )


def described_scores(equations: Description) -> Scores:
    """Make the scores that R's `described_equations` describes (shared-quicker-ways.R)."""
    report = partial(_reported_estimates, equations["report"])
    optimum = equations["at"]
    is_path_model = "groups" in equations
    if is_path_model:  # Python computes its scores.
        groups = [_path_group(group) for group in equations["groups"]]
        return path_scores(groups, optimum, report, from_zero(equations["reported"]))
    scores_at = partial(_scores_at, equations["scores"])
    totals = partial(_total_scores, equations["totals"])
    return Scores(optimum, scores_at, totals, report)


def _path_group(described: Description) -> Group:
    """Make one group of a path model, from R's list with the same fields (shared-lavaan.R)."""
    return Group(
        rows=from_zero(described["rows"]),
        y=as_matrix(described["y"], len(described["rows"])),
        kinds=from_zero(described["kinds"]),
        targets=from_zero(described["targets"]),
        sources=from_zero(described["sources"]),
        places=from_zero(described["places"]),
        values=described["values"],
    )


def _scores_at(function: RFunction, theta: Array) -> Array:
    """Give the scores at one theta, as rows x parameters. R's warnings are dropped."""
    scores = function.attempt(theta).value
    return np.asarray(scores.reshape(len(theta), -1).T)


def _reported_estimates(function: RFunction | None, thetas: Array) -> Array:
    """Convert rows of theta to rows of the estimates that the fit reports. Without a `function`, they are the same.

    R takes and gives a column for each resample. Its warnings are dropped.
    """
    if function is None:
        return thetas
    estimates = function.attempt(thetas.T).value
    return np.asarray(estimates.reshape(len(thetas), -1))


def _total_scores(function: RFunction, thetas: Array, weights: Array) -> Array:
    """Give each resample's weighted sum of the scores at its own theta. All three arrays have a row for each resample.

    R takes and gives a column for each resample. Its warnings are dropped.
    """
    totals = function.attempt(thetas.T, weights.T).value
    return np.asarray(totals.reshape(len(thetas), -1))
