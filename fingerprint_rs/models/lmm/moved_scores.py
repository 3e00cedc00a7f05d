"""The scores of a linear mixed model after a change in Psi, found without a new Cholesky factor.

Z is the random effects' design, Psi = Lambda Lambda' is their covariance over sigma^2, and V = I + Z Psi Z'. P is the
V^-1 that also projects off the fixed effects, and the *scores* are s = Z'Py. If they are s_0 at the Psi of the factor,
then after a change E they solve

    s + Z'PZ E s = s_0,    where    Z'PZ = Lambda^-T (I - A^-1) Lambda^-1 - BB'.

Here A = I + Lambda'Z'Z Lambda = LL' is what was factorised. The *loadings* B' are such that BB' is what projecting off
the fixed effects takes from Z'V^-1 Z. A few products with Z'PZ find s. Vectors over the random effects are rows, and go
by factor, then effect, then level. A `Span` says where one factor lies in those, and in Psi.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, tolerances as tol
from ...core.interrupts import stop_if_told
from ..mixed import cholesky
from .blocked_kernels import Factorisation, System
from .spans import Span

_N_PRODUCTS = 3
"""The number of products with Z'PZ that are spent on the scores at one Psi. A guess needs no more accuracy."""


@dataclass(frozen=True)
class ScoreMover:
    """What is needed to move the scores away from the Psi of one factorisation."""

    system: System
    spans: list[Span]
    factorisation: Factorisation
    loadings: Array
    """The loadings B', as fixed effects x random effects."""

    def times(self, matrices: Array, vectors: Array) -> Array:
        """Multiply each level's effects by its factor's block of a matrix like Psi: one for all, or one for each."""
        products = np.empty_like(vectors)
        for span in self.spans:
            shape = (-1, span.q, span.n_levels)
            blocks = matrices[..., span.slots, span.slots]
            effects = vectors[:, span.effects].reshape(shape)
            out = products[:, span.effects].reshape(shape)  # This is a view.
            if span.q > 1:
                np.matmul(blocks, effects, out=out)
            else:  # For a block of 1 x 1 this is the same, and quicker.
                np.multiply(blocks, effects, out=out)
        return products

    def scores_after(self, first_scores: Array, changes: Array, tables: Array) -> Array:
        """Give each resample's scores after its change E, from its s_0 in `first_scores`.

        The `tables` hold each level's approximate information G and score after the change. The method is GMRES, which
        starts from those scores, and is preconditioned by I - G E. That is the exact inverse for independent levels.
        """
        informations = [span.information(tables) for span in self.spans]

        def preconditioned(vectors: Array) -> Array:
            """Multiply the vectors by I - G E in place, and return them."""
            changed = self.times(changes, vectors)
            for span, information in zip(self.spans, informations, strict=True):
                effects = changed[:, span.effects].reshape(len(changed), span.q, span.n_levels)
                corrections = np.einsum("nabl,nbl->nal", information, effects)
                vectors[:, span.effects] -= corrections.reshape(len(changed), -1)
            return vectors

        def left_side(vectors: Array) -> Array:
            """Multiply the vectors by I + Z'PZ E."""
            return vectors + self._times_information(self.times(changes, vectors))

        scores = np.hstack([span.scores(tables).reshape(len(tables), -1) for span in self.spans])
        residual = preconditioned(first_scores - left_side(scores))
        earlier: list[tuple[Array, Array]] = []
        for _ in range(_N_PRODUCTS - 1):  # One product went on the first residual.
            # A step's image is what it takes from the residual. Each is made orthogonal to the earlier ones.
            step = residual.copy()
            image = preconditioned(left_side(residual))
            for earlier_step, earlier_image in earlier:
                overlap = _nearest_multiples(image, earlier_image)
                step = step - overlap * earlier_step
                image = image - overlap * earlier_image
            length = _nearest_multiples(residual, image)
            scores = scores + length * step
            residual = residual - length * image
            earlier.append((step, image))
        return scores + residual  # The preconditioned residual is itself about the error that is left.

    def _times_information(self, vectors: Array) -> Array:
        """Multiply each vector by Z'PZ."""
        inverse_root = self.factorisation.inverse_root
        order = self.system.order
        scaled = self.times(inverse_root, vectors)
        solved = np.empty(scaled.T.shape)
        solved[order] = scaled.T  # L has the random effects in an order of its own.
        # Solving with L and then with L' multiplies by A^-1.
        stop_if_told()
        cholesky.solve(self.system.nodes, self.factorisation.values, solved, transposed=False)
        stop_if_told()
        cholesky.solve(self.system.nodes, self.factorisation.values, solved, transposed=True)
        scaled -= solved[order].T
        return self.times(inverse_root.T, scaled) - vectors @ self.loadings.T @ self.loadings


def _nearest_multiples(vectors: Array, directions: Array) -> Array:
    """Give, as a column, the multiple of each direction that is nearest to its vector."""
    products = np.einsum("ni,ni->n", vectors, directions)
    squares = np.einsum("ni,ni->n", directions, directions)
    return (products / (squares + tol.TINY))[:, None]
