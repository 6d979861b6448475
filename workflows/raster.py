"""The surveys of `simulations.raster`, under the name by which earlier scripts import them."""

from .simulations.raster import Raster, simulate_differential, simulate_raster

__all__ = ["Raster", "simulate_differential", "simulate_raster"]
