"""The paper's experiment: many independent chains of packets through the embedding rule."""

from .background import Background
from .chains import Simulation, simulate

__all__ = ["Background", "Simulation", "simulate"]
