"""Between the kernels' scaled quantities and the parameters that users see."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, Indices, dense
from ..scales import Covariances


@dataclass(frozen=True)
class Layout:
    """Kernels work on orthogonal columns, and on the least-squares residuals divided by `unit`."""

    beta_origin: Array
    """The least-squares coefficients."""
    beta_basis: Array
    """From the kernels' fixed effects to changes in the user's."""
    unit: float
    effect_basis: Array
    """T, block diagonal, such that the user's Psi is T Psi T'."""
    blocks: tuple[int, ...]
    """The sizes of the independent blocks of random effects."""

    @property
    def n_fixed(self) -> int:
        return len(self.beta_origin)

    @cached_property
    def entries(self) -> Indices:
        """The (row, column) of each free entry of Psi: each block's lower triangle by columns."""
        ends = np.cumsum(self.blocks).tolist()
        spans = [range(end - size, end) for size, end in zip(self.blocks, ends, strict=True)]
        return np.array([(a, b) for span in spans for b in span for a in span if a >= b], dtype=np.intp)

    def names(self, fixed: list[str], effects: list[str], group: str) -> list[str]:
        components = [f"var_{effects[a]}" if a == b else f"cov_{effects[a]}.{effects[b]}" for a, b in self.entries]
        return [*fixed, *(f"{name}|{group}" for name in components), "sigma"]

    def covariances(self) -> Covariances:
        entries = list(enumerate(self.entries.tolist(), self.n_fixed))
        variances = {a: position for position, (a, b) in entries if a == b}
        pairs = tuple((position, variances[a], variances[b]) for position, (a, b) in entries if a != b)
        return Covariances(tuple(variances.values()), pairs)

    def matrices(self, packed: Array) -> Array:
        """Rows of free entries as symmetric matrices."""
        a, b = self.entries.T
        full = np.zeros((len(packed), *self.effect_basis.shape))
        full[:, a, b] = full[:, b, a] = packed
        return full

    def params(self, beta_change: Array, psi: Array, sigma: Array) -> Array:
        """Rows of the user's parameters. `beta_change` has been through `beta_basis` already."""
        sigma = sigma[:, None] * self.unit
        return np.hstack([self.beta_origin + beta_change, _combine(psi, self._to_user) * sigma**2, sigma])

    def psi(self, params: Array) -> Array:
        """The free entries of the kernels' Psi, for rows of the user's parameters."""
        relative = params[:, self.n_fixed : -1] / params[:, -1:] ** 2
        return _combine(relative, self._to_kernel)

    def least_eigenvalues(self, packed: Array) -> Array:
        """Of the matrices with these rows of free entries."""
        psi = self.matrices(np.nan_to_num(packed))
        if psi.shape[1] > 2:
            return dense(np.linalg.eigvalsh(psi)[:, 0])
        first, last = psi[:, 0, 0], psi[:, -1, -1]  # The closed form is many times quicker.
        return (first + last) / 2 - np.hypot((first - last) / 2, psi[:, 0, 1:].sum(axis=1))

    @cached_property
    def inverse_effect_basis(self) -> Array:
        return dense(np.linalg.inv(self.effect_basis))

    @cached_property
    def _to_user(self) -> Array:
        return self._congruence(self.effect_basis)

    @cached_property
    def _to_kernel(self) -> Array:
        return self._congruence(self.inverse_effect_basis)

    def _congruence(self, basis: Array) -> Array:
        """The linear map from the free entries of a matrix to those of basis @ matrix @ basis.T."""
        a, b = self.entries.T
        return (basis @ self.matrices(np.eye(len(a))) @ basis.T)[:, a, b]


def _combine(rows: Array, linear: Array) -> Array:
    """rows @ linear, summed in an order that does not depend on the other rows."""
    return dense(np.sum(np.ascontiguousarray(rows.T)[:, None, :] * linear[:, :, None], axis=0).T)
