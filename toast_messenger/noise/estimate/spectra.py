"""Estimate N(f) = D(f) + V E(f) Vᵀ from timestreams with gaps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...ranks import Comm, everyone
from ..correlated import CorrelatedWeight
from ..fourier import FourierWeight
from ..spectrum import Spectrum
from ..woodbury import Covariance, summed
from .bins import Bins
from .shared_modes import fit_covariance

ROUNDS = 3
"""Each fit gives the bridges for the next, so that gaps stop looking like private noise."""
OFFSET_POWER = 1e3
"""The least that D(0) exceeds the first mode by."""
_FIRST_GUESS = Spectrum(np.array([1e-9, 0.02, 0.5]), np.array([4e14, 1.0, 1.0]))


class _Unfloored(Spectrum):
    """Bridges that follow a roll-off join the data smoothly, and so leak no power into it."""

    @cached_property
    def tau(self) -> float:
        return float(self.power.min())


@dataclass(frozen=True)
class Estimate:
    """Spectra as variance per sample, at `freq` in cycles per sample. Each mode has rms V = 1."""

    freq: np.ndarray
    noise: Covariance
    zero: np.ndarray
    """D at zero frequency."""

    def private(self) -> list[Spectrum]:
        pairs = zip(self.noise.private, self.zero, strict=True)
        return [Spectrum(self.freq, power, zero) for power, zero in pairs]

    def weight(self, good: np.ndarray, comm: Comm = None) -> FourierWeight:
        """For bridging the gaps of the next fit."""
        private = [_Unfloored(s.freq, s.power, s.zero) for s in self.private()]
        shared = [Spectrum(self.freq, power) for power in self.noise.shared]
        if not shared:
            return FourierWeight(private, good)
        return CorrelatedWeight(private, self.noise.coupling, shared, good, comm=comm)


def estimate_noise(
    signal: np.ndarray, good: np.ndarray, max_modes: int, lines: bool = True, comm: Comm = None
) -> Estimate:
    """Fit signal[streams, samples] where `good`. The streams may be spread over `comm`.

    Every stream needs good samples that vary. Its mean counts as an offset, not as noise.
    """
    weight = FourierWeight([_FIRST_GUESS] * len(good), good)
    means = np.array([row[mask].mean() for row, mask in zip(signal, good, strict=True)])
    for remaining in reversed(range(ROUNDS)):
        ft = _transform(signal, means, good, weight)
        bins = Bins.of(ft, lines, comm)
        noise = fit_covariance(ft, bins, max_modes, comm)
        estimate = _tabulate(_per_good_sample(noise, good, comm), bins, means, weight.n_fft, comm)
        if remaining:
            weight = estimate.weight(good, comm)
    return estimate


def _transform(
    signal: np.ndarray, means: np.ndarray, good: np.ndarray, weight: FourierWeight
) -> np.ndarray:
    """The Fourier modes of G d, without the constant one."""
    tod = np.zeros((len(good), weight.n_fft))
    for row, values, mean, mask in zip(tod, signal, means, good, strict=True):
        np.subtract(values, mean, out=row[: mask.size], where=mask)
    weight.bridge(slice(0, len(tod)), tod)
    return np.ascontiguousarray(np.fft.rfft(tod)[:, 1:])


def _per_good_sample(noise: Covariance, good: np.ndarray, comm: Comm) -> Covariance:
    """A filled gap holds no private noise, and shared noise only while some stream is good."""
    n_seen = np.count_nonzero(summed(comm, good.sum(axis=0)))
    private = noise.private / good.sum(axis=1, keepdims=True)
    return Covariance(private, noise.coupling, noise.shared / n_seen)


def _tabulate(noise: Covariance, bins: Bins, means: np.ndarray, n_fft: int, comm: Comm) -> Estimate:
    v = noise.coupling
    sums = summed(comm, np.stack([np.sum(v**power, axis=0) for power in range(3)]))
    scale = np.copysign(np.sqrt(sums[2] / sums[0]), sums[1])
    knots, private = bins.tabulate(bins.level(noise.private), n_fft / 2)
    _, shared = bins.tabulate(noise.shared * scale[:, None] ** 2, n_fft / 2)
    # Means may have been removed, and the sky's with them, so even a small one is not trusted.
    # The bridges spread each offset over all streams, so all allow for the largest.
    largest = max(everyone(comm, np.max(means**2, initial=0.0)))
    zero = OFFSET_POWER * private[:, 0] + n_fft * largest
    return Estimate(knots / n_fft, Covariance(private, v / scale, shared), zero)
