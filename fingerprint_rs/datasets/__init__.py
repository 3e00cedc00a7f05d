"""The paper's data: simulated twins that ship with the package, and loaders for the real files."""

from ._sadness import sadness
from ._twins import simulated_sadness, simulated_wind
from ._wind import knmi, wind

__all__ = ["knmi", "sadness", "simulated_sadness", "simulated_wind", "wind"]
