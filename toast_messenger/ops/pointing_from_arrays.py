"""Detector pointing for observations that may hold each detector's own."""

from typing import Any

import numpy as np
from toast import qarray as qa
from toast.accelerator import ImplementationType
from toast.ops import PointingDetectorSimple
from toast.timing import function_timer
from toast.traits import Unicode, trait_docs

from ..observations.from_arrays import DETECTOR_QUATS
from .traits.kinds import StrictOperator


@trait_docs
class PointingFromArrays(StrictOperator, PointingDetectorSimple):
    """Point the detectors of `observation_from_arrays`. Use it where PointingDetectorSimple goes.

    An observation that holds each detector's own pointing is pointed by that, and any other by
    its boresight and focalplane. One run may have both kinds.
    """

    detector_quats = Unicode(
        DETECTOR_QUATS, help="Observation detdata key of each detector's own quaternions"
    )

    @function_timer
    def _exec(self, data: Any, detectors: list[str] | None = None, **kwargs: Any) -> None:
        for index, ob in enumerate(data.obs):
            if self.detector_quats in ob.detdata:
                self._copy(ob, ob.select_local_detectors(detectors, flagmask=self.det_mask))
            elif self.boresight in ob.shared:
                one = data if len(data.obs) == 1 else data.select(obs_index=index)
                PointingDetectorSimple._exec(self, one, detectors=detectors, use_accel=False)
            else:
                raise ValueError(
                    f"Observation {ob.name!r} has neither detdata {self.detector_quats!r} nor "
                    f"shared {self.boresight!r}. Create one, or change detector_quats or boresight."
                )

    def _copy(self, ob: Any, detectors: list[str]) -> None:
        if self.hwp_deflection_radius is not None and self.hwp_deflection_radius.value != 0:
            raise ValueError(
                f"Observation {ob.name!r} has each detector's own pointing, which cannot be "
                "deflected. Unset hwp_deflection_radius."
            )
        if (self.coord_in is None) != (self.coord_out is None):
            raise ValueError(f"{self.name!r}: set both coord_in and coord_out, or neither.")
        turn = qa.mult(_from_equatorial(self.coord_out), qa.inv(_from_equatorial(self.coord_in)))
        ob.detdata.ensure(self.quats, sample_shape=(4,), dtype=np.float64, detectors=detectors)
        for det in detectors:
            own = ob.detdata[self.detector_quats][det]
            same = self.coord_in == self.coord_out
            ob.detdata[self.quats][det] = own if same else qa.mult(turn, own)

    def _requires(self) -> dict[str, list[str]]:
        needs = PointingDetectorSimple._requires(self)
        needs["shared"].remove(self.boresight)  # either source will do
        needs["detdata"].append(self.detector_quats)
        return needs

    def _implementations(self) -> list[Any]:
        return [ImplementationType.DEFAULT, ImplementationType.COMPILED, ImplementationType.NUMPY]

    def _supports_accel(self) -> bool:
        return False


def _from_equatorial(frame: str | None) -> np.ndarray:
    turns = {"E": qa.equ2ecl, "G": qa.equ2gal}
    return turns[frame]() if frame in turns else np.array([0.0, 0.0, 0.0, 1.0])
