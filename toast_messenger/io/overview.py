"""What must be known of the whole survey before its first sample is weighted."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u

from .. import ranks
from ..noise.bridge import padded_length
from ..noise.spectrum import Spectrum
from .bounds import Footprint, wants_bounds
from .geometry import Geometry
from .inputs import Inputs
from .loading import pointing_loaded
from .noise import NoiseReader
from .streams import Streams


@dataclass
class NoiseRange:
    lowest_tau: float = math.inf
    """The one τ for all streams; infinite if each has its own."""
    peak: float = 1.0
    """The largest N/τ, where cooling starts."""


def find_geometry(data: Any, inputs: Inputs, comm: ranks.Comm) -> Geometry:
    """Collective. It does not depend on which detectors are mapped, so splits share it."""
    op = inputs.pointing.beams[0].pixels
    if not wants_bounds(op):
        with ranks.together(comm):
            return Geometry.of_operator(op)
    footprint, error = Footprint(), None
    bare = replace(inputs, signals=[], det_flags=None, extensions=[])
    for ob in data.obs:
        try:
            with pointing_loaded(ob, inputs) as readable:
                detectors = ob.select_local_detectors(flagmask=inputs.det_mask)
                if readable and detectors and (streams := Streams(ob, detectors, bare)).detectors:
                    footprint.add(streams)
        except Exception as caught:
            hint = "auto_bounds needs all pointing at the start: else unset it, and give bounds."
            error = error or ValueError(f"{caught} ({hint})")
    ranks.raise_on_all(comm, error)
    return footprint.geometry(op, comm)


def find_noise_range(data: Any, inputs: Inputs) -> NoiseRange:
    """Collective, over the noise models that are in memory."""
    lowest, peak, ratio = math.inf, 0.0, 1.0
    with ranks.together(data.comm.comm_world):
        for ob, _, spectrum in spectra(data, inputs):
            top = spectrum.peak(padded_length(ob.n_all_samples))
            lowest, peak, ratio = (
                min(lowest, spectrum.tau),
                max(peak, top),
                max(ratio, top / spectrum.tau),
            )
    found = np.array(ranks.everyone(data.comm.comm_world, (lowest, peak, ratio)))
    lowest, (peak, ratio) = float(found[:, 0].min()), found[:, 1:].max(axis=0)
    if inputs.tau == "global":
        return NoiseRange(lowest, max(1.0, float(peak / lowest)))
    return NoiseRange(peak=float(ratio))


def spectra(data: Any, inputs: Inputs) -> Iterator[tuple[Any, str, Spectrum]]:
    """Faulty ones are passed over here, and reported if their detectors are mapped."""
    for ob in data.obs:
        if not (detectors := ob.select_local_detectors(flagmask=inputs.det_mask)):
            continue
        try:
            rate = sample_rate(ob, inputs.times)
            key, floor = inputs.noise_model, inputs.floor_spectrum
            noise = NoiseReader(ob.name, ob, key, rate, inputs.units, floor)
        except ValueError:
            continue
        for det in detectors:
            with suppress(ValueError):
                if not noise.is_cut(det):
                    yield ob, det, noise.spectrum(det)


def sample_rate(ob: Any, times: str) -> float:
    """A quick estimate from this rank's timestamps, or else the focalplane's rate."""
    if times in ob.shared and ob.n_local_samples > 1:
        step = float(np.median(np.diff(ob.shared[times].data[:1025])))
        if step > 0:
            return 1.0 / step
    return float(ob.telescope.focalplane.sample_rate.to_value(u.Hz))
