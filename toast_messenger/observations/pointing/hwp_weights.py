"""StokesWeightsHWP, which cannot simply be run.

It fails on a view of several intervals. In its pair_diff mode it also overwrites the signal with
A − B each time it runs, and gives weights only to pairs that it is handed whole.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from astropy import units as u

_GAMMA_OF_A = {"0-90": 0.0, "45-135": 45.0}
_GAMMA_TOLERANCE = 1.0
"""In degrees, as in TOAST."""

Detdata = dict[str, dict[str, np.ndarray]]


def check_mueller(op: Any) -> None:
    if op.mode == "mueller" and np.shape(op.mueller) not in ((3, 3), (4, 4)):
        raise ValueError(
            f'StokesWeightsHWP(mode="mueller") has a mueller of shape {np.shape(op.mueller)}. '
            "Give the HWP's 4 by 4 Mueller matrix."
        )


class PairDifferences:
    """The streams d_A − d_B of the pair_diff mode, each under its A detector's name."""

    def __init__(self, given: Any, private: Any) -> None:
        """The private copy is turned to the nominal mode, whose weights hold these."""
        self._group, self._signal, self._key = given.pair_group, given.det_data, given.weights
        self._op, private.mode = private, "nominal"

    def weights(self, data: Any, detectors: list[str]) -> Iterator[np.ndarray]:
        self._op.apply(data, detectors=detectors, use_accel=False)
        for det in detectors:
            gain, cos, sin = data.obs[0].detdata[self._op.weights][det].T[[0, 3, 4]]
            twice = (cos + 1j * sin) ** 2 / np.where(gain == 0.0, 1.0, gain)
            yield np.column_stack([gain, cos, sin, twice.real, twice.imag])

    def take(
        self,
        ob: Any,
        detectors: list[str],
        detdata: Detdata,
        signals: Sequence[str],
        flags: str | None,
        det_mask: int,
    ) -> list[str]:
        """The A detectors with a live partner. `detdata` gets new arrays for their pairs."""
        partners, kept = self._partners(ob), []
        for a in (det for det in detectors if det in partners):
            b = partners[a]
            if b in ob.local_detectors and ob.local_detector_flags[b] & det_mask:
                continue
            for key in filter(None, (*signals, flags)):
                if b not in ob.detdata[key].detectors:
                    raise ValueError(
                        f"Observation {ob.name!r}, detector {a!r}: this rank has no {key!r} for "
                        f"its partner {b!r}. Keep the detectors of a pixel in one detector set."
                    )
                if key == flags:
                    detdata[key][a] = detdata[key][a] | ob.detdata[key][b]
                elif not (key == self._signal and self._is_differenced(ob, a)):
                    detdata[key][a] = np.subtract(detdata[key][a], ob.detdata[key][b], dtype=float)
            kept.append(a)
        for key, arrays in detdata.items():
            detdata[key] = {det: arrays[det] for det in kept}
        return kept

    def _is_differenced(self, ob: Any, det: str) -> bool:
        """The caller has run the operator, if its weights are there."""
        if self._key not in ob.detdata or det not in ob.detdata[self._key].detectors:
            return False
        weights = ob.detdata[self._key][det]
        return weights.shape[1:] == (5,) and bool(weights.any())

    def _partners(self, ob: Any) -> dict[str, str]:
        """TOAST pairs the two angles' detectors in the order of the focalplane."""
        table = ob.telescope.focalplane.detector_data
        gamma = table["gamma"].to_value(u.deg) - _GAMMA_OF_A[self._group]
        a, b = (
            list(map(str, table["name"][abs((gamma - at + 180) % 360 - 180) < _GAMMA_TOLERANCE]))
            for at in (0, 90)
        )
        if not a or len(a) != len(b):
            raise ValueError(
                f"Observation {ob.name!r} has {len(a)} and {len(b)} detectors at the two gamma "
                f"angles of pair_group={self._group!r}. Choose a group that is made of pairs."
            )
        return dict(zip(a, b, strict=True))
