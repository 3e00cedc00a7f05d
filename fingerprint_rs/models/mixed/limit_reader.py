"""From the stand-ins that the engine holds for a mixed model's infinite parameters, to what users see."""

from dataclasses import dataclass

import numpy as np

from ...core import Array
from ..stand_ins import StandIns
from .deviance import EscapeReader, Limits
from .layout import Layout
from .problem import MixedProblem


@dataclass(frozen=True)
class LimitReader:
    layout: Layout
    separation: EscapeReader | None
    known: Limits | None
    """For the further parameters of the package's own families, ..."""
    open: StandIns | None
    """... and for those of a user's."""

    @classmethod
    def of(cls, problem: MixedProblem) -> "LimitReader | None":
        """None if no parameter can be infinite."""
        deviance, open_limits = problem.deviance, problem.open_limits
        parts = deviance.separation, deviance.limits, None if open_limits is None else open_limits.stand_ins
        return cls(deviance.layout, *parts) if any(parts) else None

    def shown(self, params: Array) -> Array:
        """As `VarianceComponents.limits`."""
        layout = self.layout
        linear = layout.linear(params)
        shifts = np.zeros_like(linear)
        if self.known is not None:
            shifts[:, : layout.n_fixed] = self.known.shown(linear[:, : layout.n_fixed])
        if self.separation is not None:
            escaped, added = self.separation.shown(linear)
            shifts[escaped, self.separation.own] = 0
            shifts += added
        if self.open is None and not shifts.any():
            return params.copy()
        plain = (shifts[:, layout.user_order] == 0) | np.isnan(params)
        return np.where(plain, params if self.open is None else self.open.shown(params), layout.from_linear(shifts))

    def approaches(self, params: Array) -> tuple[Array, Array]:
        """As `VarianceComponents.approaches`. Only a separation has two ways. Any other limit has its one point."""
        shown = self.shown(params)
        held = params if self.open is None else self.open.points(params)
        near, far = held.copy(), held.copy()
        if self.separation is not None:
            linear = self.layout.linear(params)
            rows = np.flatnonzero(self.separation.shown(linear)[0])
            columns = np.argsort(self.layout.user_order)[self.separation.own]
            near[rows[:, None], columns], far[rows[:, None], columns] = self.separation.approaches(linear[rows])
        return np.where(np.isinf(shown), near, shown), np.where(np.isinf(shown), far, shown)
