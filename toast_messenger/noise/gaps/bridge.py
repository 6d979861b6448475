"""G: keep a stream's good samples, and fill each gap from the samples at its two edges.

The fill is the Wiener prediction from a few means on each side: a smooth curve under red noise,
zero under white noise. G is linear and acts on d − Pm, so any such fill leaves the map unbiased.
The pad that follows the last sample is one more gap, which leads back round to the first.
"""

from dataclasses import dataclass

import ducc0
import numpy as np
from numba import njit

from . import kernels
from .kriging import WINDOWS, choose_windows, fill_profiles, room_beside


def padded_length(n_sample: int) -> int:
    """A fast FFT length that leaves a flagged stretch between a stream's end and its start.

    The FFT ties the two ends together across the pad. Under steep noise that costs little once
    the pad is longer than the geometric mean of the stream and a scan, hence the square root.
    The length must not depend on the spectra, or the map would depend on who shares a batch.
    """
    pad = max(0.03 * n_sample, 16.0 * n_sample**0.5)
    return ducc0.fft.good_size(n_sample + int(pad), True)


def find_gaps(good: np.ndarray, n_fft: int) -> np.ndarray:
    """Rows of (start, length), in time order; the last is the pad, which may wrap past n_fft.

    `good` needs a good sample, and must be shorter than n_fft.
    """
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False))
    starts = edges[1::2]
    stops = np.append(edges[2::2], edges[0] + n_fft)
    return np.stack([starts, stops - starts], axis=1)


def straightened(spectrum: np.ndarray) -> np.ndarray | None:
    """N/τ cut down to f⁻² below its knee, with the same variance; None if it is no steeper.

    Under steeper noise the fill extrapolates slopes. That is best for the map, but puts so much
    weight on the edge samples that the plain messenger step hardly moves their pixels.
    """
    limit = 2.0 + (_knee(spectrum) / np.arange(1, spectrum.size)) ** 2
    if np.all(spectrum[1:] <= 1.001 * limit):
        return None
    kept = np.minimum(spectrum[1:], limit)
    return np.append(spectrum[0] + 2.0 * np.sum(spectrum[1:] - kept), kept)


def _knee(spectrum: np.ndarray) -> int:
    return max(1, int(np.argmax(spectrum < 2.0))) if spectrum.min() < 2.0 else spectrum.size


@dataclass
class Bridge:
    """G for one stream."""

    gaps: np.ndarray
    """Rows of (start, length, place in `profile`), in the order they are filled.

    Short gaps come first, so that the windows of a long one can reach across them.
    """
    windows: np.ndarray
    """(gap, window, 2): where each window begins and ends, from the gap's start. Some are empty."""
    profile: np.ndarray
    """For each distinct gap, (window, sample): the share of each mean in each filled sample.

    The means are taken less the first, so that float32 shares keep a large offset accurate.
    """

    @classmethod
    def build(cls, good: np.ndarray, spectrum: np.ndarray, n_fft: int) -> "Bridge":
        """`spectrum` is N/τ for each mode of a real FFT of length n_fft."""
        gaps = find_gaps(good, n_fft)
        order = np.append(np.argsort(gaps[:-1, 1], kind="stable"), len(gaps) - 1)
        room = room_beside(gaps, np.argsort(order), n_fft)[order]
        windows = choose_windows(gaps[order, 1], room, n_fft / (2 * np.pi * _knee(spectrum)))
        places, profile = fill_profiles(gaps[order, 1], windows, _covariance(spectrum, n_fft))
        return cls(np.column_stack([gaps[order], places]), windows, profile)

    def apply(self, tod: np.ndarray) -> None:
        """tod ← G tod. What the gaps held before is never read."""
        kernels.fill(self.gaps, self.windows, self.profile, tod, 1.0, None)

    def transpose(self, tod: np.ndarray) -> None:
        """tod ← Gᵀ tod, which is zero in the gaps."""
        kernels.fold(self.gaps, self.windows, self.profile, tod, 1.0, None)

    def good(self, n_fft: int) -> np.ndarray:
        good = np.ones(n_fft, bool)
        kernels.clear(self.gaps, good)
        return good

    def bound(self, n_fft: int) -> np.ndarray:
        """s = |G|ᵀ|G| 1, for which GᵀG ≤ diag(s): the weight that edge samples carry."""
        size, tod = _absolute(self.gaps, self.profile), np.ones(n_fft)
        kernels.fill(self.gaps, self.windows, size, tod, 0.0, None)
        kernels.fold(self.gaps, self.windows, size, tod, 0.0, None)
        return tod


def _covariance(spectrum: np.ndarray, n_fft: int) -> np.ndarray:
    """For a single stream, ducc0 is twice as fast with FFTPACK's layout as with complex modes."""
    packed = np.zeros(n_fft)
    packed[0], packed[1::2] = spectrum[0], spectrum[1:]
    return ducc0.fft.r2r_fftpack(packed, (0,), False, False, inorm=2, out=packed)


@njit(cache=True, nogil=True)
def _absolute(gaps: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """The size of the share of each mean itself, not taken less the first."""
    out, n = np.abs(profile), 2 * WINDOWS
    for g in range(len(gaps)):
        length, place = gaps[g, 1], gaps[g, 2]
        for t in range(place, place + length):
            first = np.float64(profile[t])
            for k in range(1, n):
                first -= profile[t + k * length]
            out[t] = abs(first) * (1.0 + 1e-6)  # rounded up
    return out
