"""Each cluster's own terms at the optimum, and the fingerprints made of them. Names follow `deviance`."""

from functools import partial

import numpy as np

from ...core import Array, dense
from ...engine.outcomes import Unavailable
from ...engine.protocol import Fingerprinter
from ..mixed.fingerprints import from_derivatives, report
from ..mixed.layout import Layout
from ..mixed.states import States
from .deviance import whiten


def cluster_terms(between: Array, within: Array, psi: Array) -> tuple[Array, Array, Array]:
    """A, B and C, with the cluster as their last axis."""
    n_chunks, q, width, n_lanes = between.shape
    white = np.empty_like(between)
    whiten(between, dense(psi), white, np.empty((n_chunks, n_lanes)))
    white = np.moveaxis(white, 0, 2).reshape(q, width, -1)[:, :, : len(within)]
    products = np.einsum("ain,ajn->ijn", white, white)
    c = products[q:, q:]
    for i in range(width - q):  # A row at a time, since a copy of them all may not fit in memory.
        first = i * (i + 1) // 2
        c[i, : i + 1] += within.T[first : first + i + 1]
        c[:i, i] = c[i, :i]
    return products[:q, :q], products[:q, q:], c


def fingerprinter(
    a: Array, b: Array, c: Array, sizes: Array, layout: Layout, optimum: States, reml: bool, order: int | None
) -> Fingerprinter | Unavailable:
    """Derivatives in (beta, Psi, log sigma^2) of each cluster's (n log sigma^2 + log det V + r'V^-1 r / sigma^2) / 2.

    What REML adds varies little between resamples, so its gradient on the original data stands in for it.
    """
    p, k = layout.fixed.size, layout.covariance.size
    directions = layout.covariance.matrices(np.eye(k))
    precision = optimum.sigma[0] ** -2
    total = c.sum(axis=-1)
    combination = np.append(-np.linalg.solve(total[:p, :p], total[:p, p]), 1.0)  # From [X y] to the residuals.
    zr, xr = (np.einsum("ijn,j->in", part, combination) for part in (b, c))
    ezr = np.einsum("eab,bn->ean", directions, zr)
    ea = np.einsum("eab,bcn->eacn", directions, a)
    # The gradient of the last term, which is also minus its derivative in log sigma^2.
    pull = -precision * np.vstack([xr[:p], np.einsum("ean,an->en", ezr, zr) / 2, [combination @ xr / 2]])
    gradient = pull + np.vstack([np.zeros((p, len(sizes))), np.einsum("eaan->en", ea) / 2, [sizes / 2]])

    def second_derivatives(i: int) -> Array:
        """Row i of each cluster's Hessian, from the diagonal on."""
        if i < p:
            rest = [precision * c[i, i:p], precision * np.einsum("ean,an->en", ezr, b[:, i])]
        elif i < p + k:
            e = i - p
            stretch = np.einsum("an,fan->fn", np.einsum("abn,bn->an", a, ezr[e]), ezr[e:])
            rest = [precision * stretch - np.einsum("abn,fban->fn", ea[e], ea[e:]) / 2]
        else:
            rest = []
        return np.vstack([*rest, -pull[i : i + 1]])

    n_params = p + k + 1
    offset = np.zeros(n_params)
    if reml:
        covariance = np.linalg.inv(total[:p, :p])
        leverage = np.einsum("ain,ij,bjn->ab", b[:, :p], covariance, b[:, :p], optimize=True)
        offset[p:] = np.append(-np.einsum("eab,ab->e", directions, leverage), -p) / 2
    rows = map(second_derivatives, range(n_params))
    return from_derivatives(gradient, rows, offset, order, partial(report, layout, optimum, np.eye(k)))
