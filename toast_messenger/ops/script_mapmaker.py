"""The mapmaker as a script written for TOAST's expects it to behave."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from toast.traits import Bool, trait_docs
from toast.utils import Logger

from ..run.reader import NoGoodSample
from .mapmaker import MessengerMapMaker


@trait_docs
class ScriptMapMaker(MessengerMapMaker):
    """What `toast_messenger_run` and `replace_toast_mapmaker` put in place of TOAST's `MapMaker`.

    It is a `MessengerMapMaker` that behaves as scripts expect in three ways. It solves only if the
    map is asked for. With no good sample it logs a warning and makes nothing, so that a loop over
    detectors or observations goes on. Its warnings stay warnings in a script that turns them into
    errors.
    """

    always_solve = Bool(False, help=MessengerMapMaker.always_solve.help)

    runs = 0
    """How often any instance has run in this process."""

    def _exec(self, data: Any, detectors: Any = None, **kwargs: Any) -> None:
        if self._job is None:
            message = f"{self.name}: toast_messenger runs in place of toast.ops.MapMaker"
            if data.comm.world_rank == 0:
                Logger.get().info(message)
        with _warnings_are_no_errors():
            super()._exec(data, detectors, **kwargs)

    def _finalize(self, data: Any, **kwargs: Any) -> None:
        ScriptMapMaker.runs += 1
        try:
            with _warnings_are_no_errors():
                super()._finalize(data, **kwargs)
        except NoGoodSample as error:
            if error.label:  # one of our own splits, which would take the others with it
                raise
            Logger.get().warning_rank(f"{error} No map was made.", comm=data.comm.comm_world)


@contextmanager
def _warnings_are_no_errors() -> Iterator[None]:
    with warnings.catch_warnings():
        filters: Any = warnings.filters
        filters[:] = [("default", *rule[1:]) if rule[0] == "error" else rule for rule in filters]
        yield
