"""A directory of saved observations, to be mapped without holding it in memory."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from toast.observation import default_values as defaults
from toast.timing import function_timer
from toast.traits import List, Unicode, trait_docs
from toast.utils import Logger

from .. import ranks
from ..observations.loading import UNREADABLE_KEY
from ..observations.volume import is_product, open_observation, share_out
from .traits.kinds import StrictOperator


@trait_docs
class LoadVolume(StrictOperator):
    """Add the observations that toast.ops.SaveHDF5 wrote, with their metadata and a loader each.

    The mapmaker then reads each one's timestreams once, and unloads them before the next. To
    process them first, put the operators in a Pipeline and call its `load_apply`. Files that do
    not open are logged and listed in `data["unreadable_observations"]`; the mapmaker's
    `unreadable` trait says whether they stop it.
    """

    volume = Unicode(None, allow_none=True, help="The directory, searched at every depth")
    pattern = Unicode(r".*\.h5$", help="Take the files whose path in the volume matches this regex")
    detdata = List([defaults.det_data, defaults.det_flags], help="The detector data to load")

    @function_timer
    def _exec(self, data: Any, detectors: Sequence[str] | None = None, **kwargs: Any) -> None:
        comm, failed = data.comm, {}
        with ranks.together(comm.comm_world):
            shares = share_out(self._files(), comm.ngroups) if comm.world_rank == 0 else []
        if comm.comm_world is not None:
            shares = comm.comm_world.bcast(shares)
        for path in shares[comm.group]:
            try:
                data.obs.append(open_observation(path, comm, self.detdata))
            except Exception as error:
                if not is_product(path):
                    failed[str(path)] = f"{type(error).__name__}: {error}"
        for part in ranks.everyone(comm.comm_world, failed):
            failed = failed | part
        data[UNREADABLE_KEY] = data.get(UNREADABLE_KEY, {}) | failed
        for name, reason in failed.items() if comm.world_rank == 0 else []:
            Logger.get().warning(f"{self.name}: cannot open {name}: {reason}")

    def _files(self) -> list[Path]:
        root = Path(self.volume or "")
        if self.volume is None or not root.is_dir():
            raise ValueError(f"{self.name!r}: volume={self.volume!r} is not a directory.")
        found = [path for path in root.rglob("[!.]*") if not path.is_dir()]
        files = [path for path in found if re.match(self.pattern, str(path.relative_to(root)))]
        if not files:
            raise ValueError(
                f"{self.name!r}: no file in {self.volume!r} matches pattern={self.pattern!r}."
            )
        return files

    def _requires(self) -> dict[str, list[str]]:
        return {}

    def _provides(self) -> dict[str, list[str]]:
        return {"global": [UNREADABLE_KEY]}
