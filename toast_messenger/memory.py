"""Refusing work that cannot fit in memory, before it is allocated."""

import resource
from contextlib import suppress
from pathlib import Path

import psutil


def available_bytes(ranks_on_node: int = 1) -> float:
    """This rank's share of the free memory, within any limit on the job or the process."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError, KeyError):
        own = Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip().lstrip("/")
        group = Path("/sys/fs/cgroup", own)
        used = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        free = min(free, int((group / "memory.max").read_text()) - int(used["anon"]))
    share, usage = free / ranks_on_node, psutil.Process().memory_info()
    limits = {resource.RLIMIT_AS: usage.vms, resource.RLIMIT_DATA: getattr(usage, "data", 0)}
    for kind, in_use in limits.items():
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            share = min(share, limit - in_use)
    return share


def require_memory(needed: float, what: str, remedy: str, ranks_on_node: int = 1) -> None:
    free = available_bytes(ranks_on_node)
    if needed > free:
        raise MemoryError(
            f"{what} would take about {needed / 1e9:.3g} GB on this rank, and "
            f"{max(free, 0) / 1e9:.3g} GB are free. {remedy}"
        )
