"""Traits that let the mapmaker learn its own noise model, from d and then from d − Pm."""

import time
import zlib
from collections.abc import Sequence
from functools import partial
from typing import Any

from toast.ops import Operator
from toast.traits import Bool, Instance

from ... import ranks
from ...run.rounds import Learned, Learning, Rounds
from ..estimate_noise import EstimateNoise
from .reading import ReadingOperator
from .signals import SignalOperator
from .solving import SolvingOperator
from .strict import Count


class RoundsOperator(SignalOperator, SolvingOperator):
    """Every round reads the data again, so with an estimator all work waits for `_finalize`."""

    noise_estimator = Instance(
        Operator,
        allow_none=True,
        help="An EstimateNoise whose model replaces noise_model. It is run with the mapmaker's "
        "own signal, flags and view",
    )
    noise_rounds = Count(
        None,
        allow_none=True,
        help="How often noise_estimator is run: first on d, then on d − Pm for the latest map. "
        "By default it goes on until the map settles",
    )
    find_bright = Bool(
        True, help="Between noise rounds, mask the pixels whose residuals keep standing out"
    )
    cut_glitches = Bool(
        True, help="Between noise rounds, cut the samples that stand out on one visit to a pixel"
    )

    _detectors: Sequence[str] | None = None
    _in_pieces = False
    _given: list[int] | None = None

    def _setting(self, name: str) -> Any:
        if name == "noise_model" and isinstance(self.noise_estimator, EstimateNoise):
            return self.noise_estimator.out_model
        return super()._setting(name)

    def _exec(self, data: Any, detectors: Sequence[str] | None = None, **kwargs: Any) -> None:
        if self.noise_estimator is None:
            super()._exec(data, detectors, **kwargs)
            return
        passing = detectors is not None or any(hasattr(ob, "loader") for ob in data.obs)
        self._detectors, self._in_pieces = detectors, passing and not self._whole
        self._given = None if self._whole else self._checksums(data)

    def _checksums(self, data: Any) -> list[int]:
        keys = [*self._signals(), self._setting("det_flags")]
        return [zlib.crc32(ob.detdata[k].data) for ob in data.obs for k in keys if k in ob.detdata]

    def _learn(self, data: Any) -> Learned:
        self._check_rounds(data)
        began, settings = time.perf_counter(), self.noise_estimator
        search = (self.composite is None and on for on in (self.find_bright, self.cut_glitches))
        learning = Learning(settings.max_modes, settings.lines, self.noise_rounds, *search)
        (everything,) = ReadingOperator._selections(self, data)
        rounds = Rounds(self.name, data, self._detectors, partial(self._request, data), everything)
        learned = rounds.run(learning, self._options())
        learned.seconds = time.perf_counter() - began
        return learned

    def _check_rounds(self, data: Any) -> None:
        in_pieces, self._in_pieces = self._in_pieces, False
        given, self._given = self._given, None
        changed = given is not None and given != self._checksums(data)
        if not isinstance(self.noise_estimator, EstimateNoise) or self.noise_rounds == 0:
            problem = "must be an EstimateNoise, with noise_rounds of 1 or more."
        elif getattr(self, "mc_mode", False):
            problem = "changes the weights, which mc_mode keeps. Apply it once beforehand."
        elif any(ranks.everyone(data.comm.comm_world, in_pieces)):
            problem = (
                "reads all the data several times, which this Pipeline holds only in pieces. "
                "Apply the mapmaker by itself."
            )
        elif any(ranks.everyone(data.comm.comm_world, changed)):
            problem = (
                "reads the data when the Pipeline ends, and a later operator has changed it. "
                "Put the mapmaker last."
            )
        else:
            return
        raise ValueError(f"{self.name!r}: noise_estimator {problem}")

    def _requires(self) -> dict[str, list[Any]]:
        needs = super()._requires()
        if self.noise_estimator is not None:
            needs["meta"].remove(self._setting("noise_model"))
        return needs
