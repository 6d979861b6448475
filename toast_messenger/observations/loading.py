"""Driving `ob.loader`: each observation is loaded once, and unloaded before the next."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from .. import ranks
from .settings import ReadSettings

UNREADABLE_KEY = "unreadable_observations"
"""The Data key under which LoadVolume lists the files that did not open, with the reasons."""


class UnreadableObservation(OSError):
    def __init__(self, name: str, reason: object) -> None:
        super().__init__(name, str(reason))
        self.name, self.reason = name, str(reason)

    def __str__(self) -> str:
        return (
            f"Observation {self.name!r} cannot be read: {self.reason}. "
            'Repair or remove it, or set unreadable="skip".'
        )


def needs_loading(ob: Any, settings: ReadSettings) -> bool:
    """False if someone else has loaded it: a second load would undo their processing."""
    if not hasattr(ob, "loader"):
        return False
    key = settings.signals[0] if settings.signals else settings.det_flags
    return settings.times not in ob.shared or (key is not None and key not in ob.detdata)


@contextmanager
def loaded(ob: Any) -> Iterator[None]:
    """Collective over the observation's group."""
    error = None
    try:
        ob.loader.load(ob)
    except Exception as caught:
        error = UnreadableObservation(ob.name, f"{type(caught).__name__}: {caught}")
    try:
        ranks.raise_on_all(ob.comm.comm_group, error)
    except UnreadableObservation:
        with suppress(Exception):
            ob.loader.unload(ob)
        raise
    try:
        yield
    finally:
        ob.loader.unload(ob)


@contextmanager
def pointing_loaded(ob: Any, settings: ReadSettings) -> Iterator[bool]:
    """The shared data alone, if the loader can do that. Yields whether it could be read."""
    if settings.times in ob.shared or not hasattr(getattr(ob, "loader", None), "load_shared"):
        yield True
        return
    try:
        ob.loader.load_shared(ob)
    except Exception:
        yield False  # the main pass reports it
        return
    try:
        yield True
    finally:
        ob.loader.unload(ob)
