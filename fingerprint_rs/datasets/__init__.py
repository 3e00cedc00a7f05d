"""The paper's data: simulated twins that ship with the package, and loaders for the real files."""

from ._sadness import sadness
from ._twins import simulated_sadness

__all__ = ["sadness", "simulated_sadness"]
