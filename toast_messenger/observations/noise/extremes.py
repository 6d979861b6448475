"""The extremes of all noise models, which must be known before a sample is weighted."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u

from ... import ranks
from ...noise.gaps.bridge import padded_length
from ...noise.spectrum import Spectrum
from ..settings import ReadSettings
from ..timeline import Timeline
from .models import NoiseReader


@dataclass
class NoiseRange:
    lowest_tau: float = math.inf
    """The one τ for all streams; infinite if each has its own."""
    peak: float = 1.0
    """The largest N/τ, where cooling starts."""


def find_noise_range(data: Any, settings: ReadSettings) -> NoiseRange:
    """Collective, over the noise models that are in memory."""
    lowest, peak, ratio = math.inf, 0.0, 1.0
    with ranks.together(data.comm.comm_world):
        for ob, _, spectrum in spectra(data, settings):
            top = spectrum.peak(padded_length(ob.n_all_samples))
            lowest, peak, ratio = (
                min(lowest, spectrum.tau),
                max(peak, top),
                max(ratio, top / spectrum.tau),
            )
    found = np.array(ranks.everyone(data.comm.comm_world, (lowest, peak, ratio)))
    lowest, (peak, ratio) = float(found[:, 0].min()), found[:, 1:].max(axis=0)
    if settings.tau == "global":
        return NoiseRange(lowest, max(1.0, float(peak / lowest)))
    return NoiseRange(peak=float(ratio))


def spectra(data: Any, settings: ReadSettings) -> Iterator[tuple[Any, str, Spectrum]]:
    """Faulty ones are passed over here, and reported if their detectors are mapped."""
    for ob in data.obs:
        if not (detectors := ob.select_local_detectors(flagmask=settings.det_mask)):
            continue
        try:
            rate = sample_rate(ob, settings.times)
            key, floor = settings.noise_model, settings.floor_spectrum
            noise = NoiseReader(ob.name, ob, key, rate, settings.units, floor)
        except ValueError:
            continue
        for det in detectors:
            with suppress(ValueError):
                if not noise.is_cut(det):
                    yield ob, det, noise.spectrum(det)


def sample_rate(ob: Any, times: str) -> float:
    """A quick estimate from this rank's timestamps, or else the focalplane's rate."""
    if times in ob.shared and ob.n_local_samples > 1:
        nominal = ob.telescope.focalplane.sample_rate
        with suppress(ValueError):  # flagged stamps may hold anything
            stamps, rate = ob.shared[times].data, 1.0 if nominal is None else nominal.to_value(u.Hz)
            return Timeline.of(stamps, np.ones(stamps.size, bool), rate, ob.name).rate
        step = float(np.median(np.diff(ob.shared[times].data[:1025])))
        if step > 0:
            return 1.0 / step
    return float(ob.telescope.focalplane.sample_rate.to_value(u.Hz))
