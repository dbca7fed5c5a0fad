"""flextrain's formats, policies, accumulators and statistics on any PyTorch model."""

from ._simulation import Simulation, convert

__all__ = ["Simulation", "convert"]
