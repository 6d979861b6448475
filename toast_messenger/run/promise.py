"""For a job that reads the data several times, and so waits until all has been offered."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any

from .. import ranks
from ..observations.loading import loaded, needs_loading
from ..observations.settings import ReadSettings


class Promise:
    """A Pipeline offers the data in pieces. They must still be there, or load again, at its end."""

    def __init__(self, name: str, settings: ReadSettings) -> None:
        self._name, self._settings = name, settings
        self._checksums: dict[int, dict[tuple[str, str], int]] = {}

    def note(self, data: Any, detectors: Sequence[str] | None) -> None:
        for ob in data.obs:
            self._checksums.setdefault(id(ob), {}).update(self._sums(ob, detectors))

    def require(self, data: Any) -> None:
        """Collective."""
        comm, changed = data.comm.comm_world, []
        with ranks.together(comm):  # which holds only groups' collectives
            for ob in data.obs:
                offered = self._checksums.get(id(ob), {})
                if not any(ranks.everyone(data.comm.comm_group, bool(offered))):
                    continue
                with loaded(ob) if needs_loading(ob, self._settings) else nullcontext():
                    if not offered.items() <= dict(self._sums(ob, None)).items():
                        changed.append(ob.name)
        if names := [name for part in ranks.everyone(comm, changed) for name in part]:
            raise ValueError(
                f"{self._name!r} reads the data again when the Pipeline ends, for the noise or "
                f"for map_binning, and observation {names[0]!r} is no longer as it was offered. "
                "Put the mapmaker last, or apply it by itself. To process streamed observations "
                "after every load, give those operators as binning.pre_process."
            )

    def _sums(
        self, ob: Any, detectors: Sequence[str] | None
    ) -> Iterator[tuple[tuple[str, str], int]]:
        settings = self._settings
        for key in (*settings.signals, settings.det_flags):
            held = {*ob.detdata[key].detectors} if key in ob.detdata else set()
            for det in held.intersection(ob.select_local_detectors(detectors, settings.det_mask)):
                yield (str(key), det), zlib.crc32(ob.detdata[key][det].tobytes())
        if settings.shared_flags in ob.shared:
            yield ("", ""), zlib.crc32(ob.shared[settings.shared_flags].data.tobytes())
