"""Observations of a TOAST HDF5 volume that are in memory only while they are used."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py
import numpy as np
from toast.intervals import IntervalList
from toast.io import load_hdf5
from toast.observation import default_values as defaults

from .. import ranks
from .private_data import serial_comm
from .toast_internals import move_detdata


class VolumeLoader:
    """An `ob.loader`. Each rank reads its own detectors, so a bad file cannot hang the others."""

    def __init__(self, path: Path, detdata: Sequence[str]) -> None:
        self.path, self.detdata = str(path), list(detdata)
        self._brought: list[tuple[str, str]] = []

    def load(self, ob: Any) -> None:
        """Collective over the observation's group."""
        self._bring(ob, self.detdata)

    def load_shared(self, ob: Any) -> None:
        """All but the detector data."""
        self._bring(ob, [])

    def read_shared(self, keys: Sequence[str]) -> dict[str, np.ndarray]:
        """Shared data, read by this rank alone and put in no observation."""
        with h5py.File(self.path, "r") as file:
            return {key: file["shared"][key][:] for key in keys}

    def unload(self, ob: Any) -> None:
        """Removes what `load` brought, and nothing else."""
        for kind, key in reversed(self._brought):
            if key in list(getattr(ob, kind)):
                del getattr(ob, kind)[key]
        self._brought = []

    def _bring(self, ob: Any, detdata: list[str]) -> None:
        mine = list(ob.local_detectors)
        with ranks.together(ob.comm.comm_group):
            whole = _read_alone(self.path, mine or ob.all_detectors[:1], detdata=detdata, meta=[])
        for key in whole.shared:
            if key not in ob.shared and whole.shared.comm_type(key) != "row":
                value = whole.shared[key].data
                create = getattr(ob.shared, f"create_{whole.shared.comm_type(key)}")
                create(key, value.shape, value.dtype)
                ob.shared[key].set(value if ob.comm.group_rank == 0 else None, fromrank=0)
                self._brought.append(("shared", key))
        for key in set(whole.intervals) - set(ob.intervals):
            spans = [(span.first, span.last) for span in whole.intervals[key]]
            ob.intervals[key] = IntervalList(ob.shared[defaults.times], samplespans=spans)
            self._brought.append(("intervals", key))
        for key in set(whole.detdata) - set(ob.detdata):
            if mine:
                move_detdata(whole, ob, key)
            else:
                like = whole.detdata[key]
                ob.detdata.create(key, like.sample_shape, like.dtype, units=like.units)
            self._brought.append(("detdata", key))
        whole.clear()


def open_observation(path: Path, comm: Any, detdata: Sequence[str]) -> Any:
    """The observation's metadata, with a loader for the rest. Collective over the group."""
    nothing: dict[str, Any] = {"detdata": [], "shared": [], "intervals": []}
    with ranks.together(comm.comm_group):
        if comm.group_size > 1 and comm.group_rank == 0:  # TOAST would leave the others waiting
            _read_alone(str(path), None, **nothing)
    ob = _load(str(path), comm, **nothing)
    ob.loader = VolumeLoader(path, detdata)
    return ob


def is_product(path: Path) -> bool:
    """Whether the file is a map, a template or a checkpoint, which may lie among observations."""
    with suppress(OSError), h5py.File(path, "r") as file:
        return "format_version" in file.attrs or "map" in file or "wcs" in file
    return False


def share_out(paths: Sequence[Path], n_group: int) -> list[list[Path]]:
    """Each group's files, balanced by size."""
    shares: list[list[Path]] = [[] for _ in range(n_group)]
    loads = np.zeros(n_group)
    sizes = {path: path.stat().st_size if path.exists() else 0 for path in paths}
    for path in sorted(paths, key=lambda path: (-sizes[path], path)):
        shares[loads.argmin()].append(path)
        loads[loads.argmin()] += sizes[path] + 1
    return [sorted(share) for share in shares]


def _read_alone(path: str, detectors: Sequence[str] | None, **what: Any) -> Any:
    return _load(path, serial_comm(), detectors=detectors, **what)


def _load(path: str, comm: Any, **what: Any) -> Any:
    with _loadable(path) as mended:
        return load_hdf5(mended, comm, force_serial=True, **what)


@contextmanager
def _loadable(path: str) -> Iterator[str]:
    """TOAST 3.0.6 cannot load what it saved with no plain metadata, such as a satellite's.

    Such a file is read through a temporary one, which links to it and has the missing attribute.
    """
    with ExitStack() as stack:
        with h5py.File(path, "r") as file:
            other = file.get("metadata/other")
            if other is not None and not (len(other) or len(other.attrs)):
                source = os.path.abspath(path)
                path = os.path.join(stack.enter_context(TemporaryDirectory()), "links.h5")
                with h5py.File(path, "w") as links:
                    links.attrs.update(file.attrs)
                    links.create_group("metadata/other").attrs["python_data_type"] = "dict"
                    for key in [*file, *(f"metadata/{key}" for key in file["metadata"])]:
                        if key not in links:
                            links[key] = h5py.ExternalLink(source, key)
        yield path
