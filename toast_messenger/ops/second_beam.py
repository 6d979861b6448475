"""Detector pointing for the other side of a differential instrument."""

from typing import Any

import numpy as np
import toast
import traitlets
from toast import qarray as qa
from toast.accelerator import ImplementationType
from toast.ops import PointingDetectorSimple
from toast.timing import function_timer
from toast.traits import Unicode, trait_docs

from .traits.kinds import Choice, Numbers, StrictOperator


@trait_docs
class PointingSecondBeam(StrictOperator, PointingDetectorSimple):
    """Point each detector's second beam. Use it wherever PointingDetectorSimple goes.

    With `rotation` R the beam is q_boresight R q_detector: the whole focalplane, turned. With
    `frame="detector"` it is q_boresight q_detector R, which turns with each detector.
    With `fp_column` it is q_boresight q_column. Set exactly one of the two.

    The quaternions are computed anew on each call, so a stale copy is never taken for them.
    """

    rotation = Numbers([], help="Quaternion (x, y, z, w) from the first beam to the second")

    frame = Choice(
        "boresight", "detector", help="Whether rotation is about 'boresight' or 'detector' axes"
    )

    fp_column = Unicode(
        None, allow_none=True, help="Focalplane column with each second beam's quaternion"
    )

    quats = Unicode("quats_second_beam", help="Observation detdata key for output quaternions")

    @traitlets.validate("rotation")
    def _check_rotation(self, proposal: dict[str, Any]) -> list[float]:
        rotation = [float(value) for value in proposal["value"]]
        if rotation and not _is_rotation(np.array(rotation)):
            raise traitlets.TraitError(
                f"rotation is {rotation}: give a unit quaternion (x, y, z, w), "
                "as from toast.qarray.rotation(axis, angle)"
            )
        return rotation

    @function_timer
    def _exec(self, data: toast.Data, detectors: list[str] | None = None, **kwargs: Any) -> None:
        if bool(self.rotation) == (self.fp_column is not None):
            raise RuntimeError(f"{self.name}: set exactly one of rotation and fp_column")
        for ob in data.obs:
            self._check_column(ob)
            if self.quats in ob.detdata:
                del ob.detdata[self.quats]
        super()._exec(data, detectors=detectors, use_accel=False)
        for ob in data.obs:
            quats = ob.detdata[self.quats]
            for det in ob.select_local_detectors(detectors, flagmask=self.det_mask):
                quats[det] = qa.mult(quats[det], self._first_to_second(ob, det))

    def _check_column(self, ob: toast.Observation) -> None:
        if self.fp_column is None:
            return
        table = ob.telescope.focalplane.detector_data
        if self.fp_column not in table.colnames:
            raise RuntimeError(
                f"{self.name}: the focalplane of observation {ob.name} has no column "
                f"{self.fp_column!r}. Set fp_column to one of {table.colnames}."
            )
        for det, quat in zip(table["name"], table[self.fp_column], strict=True):
            if not _is_rotation(np.asarray(quat)):
                raise RuntimeError(
                    f"{self.name}: column {self.fp_column!r} of observation {ob.name} holds "
                    f"{quat} for detector {det}. It must hold unit quaternions."
                )

    def _first_to_second(self, ob: toast.Observation, det: str) -> np.ndarray:
        if self.rotation and self.frame == "detector":
            return qa.norm(self.rotation)
        row = ob.telescope.focalplane[det]
        second = qa.mult(self.rotation, row["quat"]) if self.rotation else row[self.fp_column]
        return qa.norm(qa.mult(qa.inv(row["quat"]), second))

    def _implementations(self) -> list[ImplementationType]:
        return [ImplementationType.DEFAULT, ImplementationType.COMPILED, ImplementationType.NUMPY]

    def _supports_accel(self) -> bool:
        return False


def _is_rotation(quat: np.ndarray) -> bool:
    return quat.shape == (4,) and bool(abs(np.linalg.norm(quat) - 1.0) < 1e-5)
