"""The white level τ of each stream."""

import math
from collections.abc import Sequence
from typing import Any

from astropy import units as u
from toast.observation import default_values as defaults
from toast.timing import function_timer
from toast.traits import Unicode, trait_docs

from .. import ranks
from ..io.noise import NoiseReader
from ..io.overview import sample_rate
from .base.strict import Choice, DetectorMask, StrictOperator


@trait_docs
class MessengerTau(StrictOperator):
    """Find τ, the variance per sample that the messenger field carries, from the noise model.

    It is the minimum of each detector's spectrum, or its white plateau where a roll-off or a notch
    goes far lower. Shared noise is left out.
    Each observation gets a dictionary from detector to τ. The mapmaker finds the
    same values by itself; run this to inspect them, or to edit them and pass them as `tau_key`.
    """

    tau_key = Unicode("messenger_tau", help="Observation key for the result")
    tau = Choice(
        "detector", "global", help="'detector' for each stream's own τ, or 'global' for their least"
    )
    noise_model = Unicode(defaults.noise_model, help="Observation key of the noise model")
    times = Unicode(defaults.times, help="Observation shared key for timestamps")
    det_mask = DetectorMask(defaults.det_mask_nonscience, help="Bit mask that cuts whole detectors")

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._found: list[tuple[Any, dict[str, float]]] = []
        self._error: Exception | None = None

    @function_timer
    def _exec(self, data: Any, detectors: Sequence[str] | None = None, **kwargs: Any) -> None:
        try:
            for ob in data.obs:
                if local := ob.select_local_detectors(detectors, self.det_mask):
                    rate = sample_rate(ob, self.times)
                    noise = NoiseReader(ob.name, ob, self.noise_model, rate, u.K)
                    found = {det: noise.tau(det) for det in local if not noise.is_cut(det)}
                    self._found.append((ob, found))
                    self._store(ob, found)
        except Exception as error:
            self._error = self._error or error

    def _finalize(self, data: Any, **kwargs: Any) -> None:
        (found, error), self._found, self._error = (self._found, self._error), [], None
        ranks.roll_call(data.comm.comm_world, f"finishing {self.name!r}", error)
        if self.tau == "global":
            own = min((tau for _, taus in found for tau in taus.values()), default=math.inf)
            lowest = min(ranks.everyone(data.comm.comm_world, own))
            for ob, taus in found:
                self._store(ob, dict.fromkeys(taus, lowest))

    def _store(self, ob: Any, taus: dict[str, float]) -> None:
        ob.setdefault(self.tau_key, {}).update({det: tau * u.K**2 for det, tau in taus.items()})

    def _requires(self) -> dict[str, list[str]]:
        return {"meta": [self.noise_model], "shared": [self.times]}

    def _provides(self) -> dict[str, list[str]]:
        return {"meta": [self.tau_key]}
