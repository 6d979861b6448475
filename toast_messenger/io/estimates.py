"""Timestreams in, an estimated TOAST noise model out."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from toast.noise import Noise

from .. import ranks
from ..noise.estimate import Estimate, estimate_noise
from .beam import PointingSource
from .inputs import Inputs
from .loading import UnreadableObservation, loaded, needs_loading
from .streams import Streams

FEWEST_SAMPLES = 32
"""A detector with fewer good samples is cut."""

Subtract = Callable[[Streams, np.ndarray, np.ndarray], None]
"""Takes a model out of signal[detector, sample], and clears `good` where it has none."""


class NoPointing(PointingSource):
    """For reading streams that are not mapped."""

    def __init__(self, view: str | None) -> None:
        self.required_keys, self.shared_keys, self.detdata_keys = set(), set(), set()
        self.views = [] if view is None else [view]


@dataclass
class Estimator:
    """Stores a model of `inputs.signals[0]` in each observation, as `inputs.noise_model`."""

    inputs: Inputs
    max_modes: int
    lines: bool
    subtract: Subtract | None = None

    def run(self, ob: Any, choose: Callable[[Any], Sequence[str]], load: bool = False) -> None:
        """Collective over the observation's group. `choose` gives its local detectors."""
        load = (load and hasattr(ob, "loader")) or needs_loading(ob, self.inputs)
        try:
            with loaded(ob) if load else nullcontext():
                model = self._model(ob, choose)
        except UnreadableObservation:
            if not self.inputs.skip_unreadable:
                raise
        else:
            ob[self.inputs.noise_model] = model

    def _model(self, ob: Any, choose: Callable[[Any], Sequence[str]]) -> Noise:
        group = ob.comm.comm_group if ranks.size(ob.comm.comm_group) > 1 else None
        with ranks.together(group):
            chosen = choose(ob)
            streams = Streams(ob, chosen, self.inputs) if chosen else None
        if not any(ranks.everyone(group, streams is not None)):
            return _noise_model(ob, [], None, 1.0)
        streams = Streams.among(group, ob, streams, self.inputs)
        with ranks.together(group):
            detectors, signal, good = self._read(streams)
        estimate = None
        if ranks.total(group, len(detectors)):
            signal *= self.inputs.units.to(u.K)
            estimate = estimate_noise(signal, good, self.max_modes, self.lines, group)
        return _noise_model(ob, detectors, estimate, streams.timeline.rate)

    def _read(self, streams: Streams) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The detectors whose noise can be measured, their signal and their good samples."""
        shape = (len(streams.detectors), streams.timeline.size)
        signal, good = np.empty(shape), np.empty(shape, bool)
        for det, row, mask in zip(streams.detectors, signal, good, strict=True):
            mask[:] = streams.good(det)
            for extension in self.inputs.extensions:
                extension.flag(streams, det, mask)
            streams.read_signal(self.inputs.signals[0], det, mask, row)
        if self.subtract is not None:
            self.subtract(streams, signal, good)
        pairs = enumerate(zip(signal, good, strict=True))
        kept = [s for s, (row, mask) in pairs if mask.sum() >= FEWEST_SAMPLES and np.ptp(row[mask])]
        return [streams.detectors[s] for s in kept], signal[kept], good[kept]


def _noise_model(ob: Any, detectors: list[str], estimate: Estimate | None, rate: float) -> Noise:
    """Every local detector has a stream of its own name; one with no estimate has zero weight.

    All streams have one frequency grid, and all numbers fit float32, so HDF5 keeps them exactly.
    """
    freq = np.linspace(0.0, 0.5, 4) if estimate is None else np.r_[0.0, estimate.freq]
    modes, found = {}, {}
    if estimate is not None:
        noise = estimate.noise
        modes = {f"shared_mode_{m}": np.r_[e[0], e] for m, e in enumerate(noise.shared)}
        rows = zip(detectors, estimate.private(), noise.coupling, strict=True)
        found = {det: (np.r_[own.zero, own.power], 1.0 / own.tau, v) for det, own, v in rows}
    found = {det: row for part in ranks.everyone(ob.comm_row, found) for det, row in part.items()}
    powers, weights, mixing = dict(modes), {}, {}
    for det in map(str, ob.local_detectors):
        powers[det], weight, coupling = found.get(det, (0.0 * freq, 0.0, []))
        weights[det] = _rounded(weight) / u.K**2
        mixing[det] = {det: 1.0} | dict(zip(modes, _rounded(coupling).tolist(), strict=False))
    return Noise(
        detectors=list(mixing),
        freqs=dict.fromkeys(powers, _rounded(freq * rate) * u.Hz),
        psds={key: _rounded(power / rate) * u.K**2 * u.s for key, power in powers.items()},
        mixmatrix=mixing,
        detweights=weights,
    )


def _rounded(values: Any) -> np.ndarray:
    return np.asarray(values, np.float32).astype(float)
