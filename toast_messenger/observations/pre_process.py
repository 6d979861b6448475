"""A binning's `pre_process`: once on data in memory, and after every load on streamed data."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .loading import needs_loading
from .settings import ReadSettings


def pre_process_loaded(
    data: Any, settings: ReadSettings, detectors: Sequence[str] | None, load: bool
) -> None:
    """`load` says that the observations with a loader are going to be loaded in any case."""
    if (op := settings.pre_process) is None:
        return
    waits = [(load and hasattr(ob, "loader")) or needs_loading(ob, settings) for ob in data.obs]
    if not any(waits):
        op.exec(data, detectors=detectors)
        return
    for index in (index for index, later in enumerate(waits) if not later):
        op.exec(data.select(obs_index=index), detectors=detectors)


@contextmanager
def pre_processing_loaders(
    data: Any, settings: ReadSettings | None, detectors: Sequence[str] | None
) -> Iterator[None]:
    """Meanwhile, an observation is pre-processed whenever it is loaded."""
    op = None if settings is None else settings.pre_process
    loaders = {i: ob.loader for i, ob in enumerate(data.obs) if op and hasattr(ob, "loader")}
    try:
        for index, loader in loaders.items():
            data.obs[index].loader = _Loader(loader, op, data.select(obs_index=index), detectors)
        yield
    finally:
        for index, loader in loaders.items():
            data.obs[index].loader = loader


class _Loader:
    """It has no `read_shared`, since the operator may change the shared data."""

    def __init__(self, loader: Any, op: Any, data: Any, detectors: Sequence[str] | None) -> None:
        self._loader, self._op, self._data, self._detectors = loader, op, data, detectors
        self.unload = loader.unload
        if hasattr(loader, "load_shared"):
            self.load_shared = loader.load_shared

    def load(self, ob: Any) -> None:
        self._loader.load(ob)
        self._op.exec(self._data, detectors=self._detectors)
