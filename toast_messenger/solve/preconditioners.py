"""The choice of preconditioner."""

from .pixel_blocks import PixelBlocks
from .state import Preconditioner
from .system import System


def binned(system: System) -> Preconditioner:
    """M⁻¹. For one beam A ≥ M / max(N/τ), so its floor is a true bound."""
    return Preconditioner("binned", system.binning.solve, 1.0 / system.peak)


def messenger_step(system: System) -> Preconditioner:
    """M⁻¹ with the weight of the bridges, without which the plain step diverges."""
    blocks: PixelBlocks = system.step_blocks
    return Preconditioner("binned", blocks.solve, 1.0 / system.peak)
