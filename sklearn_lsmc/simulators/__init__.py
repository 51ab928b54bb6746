"""Products that turn shocks into scenarios and noisy values, for studies and benchmarks."""

from ._base import Simulator
from ._heston import HestonSimulator
from ._rainbow import RainbowSimulator

__all__ = [
    "HestonSimulator",
    "RainbowSimulator",
    "Simulator",
]
