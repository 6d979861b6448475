"""What a run tells its user: progress on rank 0, and warnings."""

import sys
import time
import traceback
import warnings
from typing import Any

from toast.utils import Logger
from tqdm import tqdm

_LOG_SECONDS = 10.0


def warn(message: str) -> None:
    """A RuntimeWarning that points at the user's own line."""
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames]
    outside = (i for i, name in enumerate(packages, 1) if name not in ("toast", "toast_messenger"))
    warnings.warn(message, RuntimeWarning, stacklevel=next(outside, 2))


class Progress:
    """A bar on a terminal, and a log line now and then in a batch job."""

    def __init__(self, comm: Any, title: str, total: int, unit: str, shown: bool = True) -> None:
        """`comm` is a toast.Comm."""
        self._title, self._total, self._unit = title, total, unit
        self._shown = shown and comm.world_rank == 0
        self._count, self._logged = 0, time.monotonic()
        self._bar = None
        if self._shown and sys.stderr.isatty():
            self._bar = tqdm(desc=title, total=total, unit=unit, leave=False, delay=0.5)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def step(self, count: int | None = None, note: str = "") -> None:
        """Go on by one, or to `count`."""
        count = self._count + 1 if count is None else count
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count - self._count)
        elif self._shown and time.monotonic() - self._logged >= _LOG_SECONDS:
            Logger.get().info(f"{self._title} {self._unit} {count} of {self._total} {note}")
            self._logged = time.monotonic()
        self._count = count
