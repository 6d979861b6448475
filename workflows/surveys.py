"""The benchmarks' workloads by name. Each takes a factor on its samples, and a communicator."""

from collections.abc import Callable
from typing import Any

import toast

from . import workloads

SURVEYS: dict[str, Callable[[float, toast.Comm | None], Any]] = {
    "ground": workloads.ground,
    "large": workloads.large_ground,
    "satellite": workloads.satellite,
}
