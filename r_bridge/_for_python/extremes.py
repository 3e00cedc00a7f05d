"""`gev`: a regression for maxima, on the generalised extreme value (GEV) density of the R package evd."""

from typing import Any

from fingerprint_rs.foreign.basics import Array
from fingerprint_rs.foreign.likelihoods import ExtremesFit, GEVForm, fit_gev

from .._shared.likelihoods import Remarking
from .session import helper


def gev(formula: str, data: Any, scale: str = "~1", shape: str | float = "~1", clusters: Any = None) -> ExtremesFit:
    """Fit the model of `fingerprint_rs.gev`, with evd's `dgev` as the objective.

    Parameters
    ----------
    formula, data, scale, shape, clusters
        As in `fingerprint_rs.gev`.

    Returns
    -------
    ExtremesFit
        The fitted model, whose refits call R.
    """
    require_package = helper("require_package")
    require_package("evd")
    return fit_gev(_bind_density, "evd", formula, data, scale=scale, shape=shape, clusters=clusters)


def _bind_density(table: Array, form: GEVForm) -> Remarking:
    """Make the function from the parameters to each row's log-density, by `gev_rows` in helpers.R.

    `table` has the response, and then a column for each parameter. `form` tells how those make the location, the scale
    and the shape. The function keeps any warning of R's as its `remark`, and does not issue it.
    """
    gev_rows = helper("gev_rows")
    log_densities = gev_rows(table, form.roles, form.is_scale_plain, form.held_shape)
    return Remarking(log_densities)
