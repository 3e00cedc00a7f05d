"""Counts with variance mean * (1 + dispersion)."""

from typing import Any

from .links import short_of_certain
from .nbinom2 import NegativeBinomial


class LinearNegativeBinomial(NegativeBinomial):
    name, tighter = "nbinom1", -1.0

    def log_size(self, eta: Any, log_dispersion: Any) -> Any:
        return eta - log_dispersion

    def loglik(self, y: Any, eta: Any, log_dispersion: Any) -> Any:
        return super().loglik(y, short_of_certain(self.link, y, eta), log_dispersion)
