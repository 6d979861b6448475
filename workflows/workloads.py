"""The surveys of `simulations.workloads`, under the name by which earlier scripts import them."""

from .simulations.workloads import Workload, ground, large_ground, satellite

__all__ = ["Workload", "ground", "large_ground", "satellite"]
