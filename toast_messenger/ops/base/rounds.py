"""Traits that let the mapmaker learn its own noise model, from d and then from d − Pm."""

import time
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from toast.ops import Operator
from toast.traits import Instance
from toast.utils import Logger

from ... import ranks
from ...io.estimates import Estimator
from ...io.reading import Reading, Request
from ...io.residuals import Residuals
from ...io.z_order import z_order
from ...solve import driver, plan
from ...solve.cooling import Cooling
from ..estimate_noise import EstimateNoise
from .reading import ReadingOperator
from .signals import SignalOperator
from .solving import SolvingOperator
from .strict import Count

_ROUGH = 3.0
"""The tolerance of a map that serves only to take the sky out of the noise estimate."""


class RoundsOperator(SignalOperator, SolvingOperator):
    """Every round reads the data again, so with an estimator all work waits for `_finalize`."""

    noise_estimator = Instance(
        Operator,
        allow_none=True,
        help="An EstimateNoise whose model replaces noise_model. It is run with the mapmaker's "
        "own signal, flags and view",
    )
    noise_rounds = Count(
        2, help="How often noise_estimator is run: first on d, then on d − Pm for the latest map"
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

    def _close(self, data: Any) -> Reading:
        if self.noise_estimator is None:
            return super()._close(data)
        self._check_rounds(data)
        self._request(data)  # for its checks, before any work
        began = time.perf_counter()
        for turn in range(self.noise_rounds):
            self._estimate(data, self._rough_map(data) if turn else None)
        message = f"{self.name}: estimated the noise in {time.perf_counter() - began:.1f} s"
        Logger.get().info_rank(message, comm=data.comm.comm_world)
        reading = Reading(self.name, self._request(data))
        reading.feed(data, self._detectors, True, False)
        return reading

    def _check_rounds(self, data: Any) -> None:
        in_pieces, self._in_pieces = self._in_pieces, False
        given, self._given = self._given, None
        changed = given is not None and given != self._checksums(data)
        if not isinstance(self.noise_estimator, EstimateNoise) or self.noise_rounds < 1:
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

    def _estimate(self, data: Any, residuals: Residuals | None) -> None:
        inputs, settings = self._inputs(data, [self.det_data]), self.noise_estimator
        estimator = Estimator(inputs, settings.max_modes, settings.lines, residuals)
        (selection,) = ReadingOperator._selections(self, data)

        def choose(ob: Any) -> list[str]:
            return selection.of(ob, ob.select_local_detectors(self._detectors, inputs.det_mask))

        with ranks.together(data.comm.comm_world):  # which holds only the groups' collectives
            for ob in data.obs:
                estimator.run(ob, choose)

    def _rough_map(self, data: Any) -> Residuals:
        """One map of all splits together, by the quickest solver."""
        selections = ReadingOperator._selections(self, data)
        request = Request(self._inputs(data, [self.det_data]), lambda _: selections)
        reading = Reading(self.name, request)
        reading.feed(data, self._detectors, True, False)
        (given,) = reading.finish(data).values()
        solver, system = driver.Solver.ACCELERATED, given.mapping.system
        tolerance = max(float(self.tolerance), _ROUGH)
        options = replace(self._options(), solver=solver, cooling=Cooling(), tolerance=tolerance)
        order = partial(z_order, request.inputs.pointing.geometry)
        problem = plan.make_problem(system, given.templates, options, given.peak, {}, order)
        return Residuals(system, driver.run(solver, problem, driver.first_state(solver, problem)).x)

    def _requires(self) -> dict[str, list[Any]]:
        needs = super()._requires()
        if self.noise_estimator is not None:
            needs["meta"].remove(self._setting("noise_model"))
        return needs
