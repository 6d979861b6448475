"""A few thousand numbers that describe a stream, so that all streams can be compared."""

from dataclasses import dataclass
from functools import lru_cache

import ducc0
import numpy as np

_MOST = 1024
"""The length of each series, however long the stream."""
_FEWEST_MODES = 32
"""In a band. Its power is then known to a fifth."""
_ACTIVITY_SAMPLES, _MEAN_SAMPLES = 64, 8
"""The shortest blocks."""


@dataclass(frozen=True)
class Sketch:
    """The series hold NaN where too few samples are good."""

    n_good: int
    freq: np.ndarray
    power: np.ndarray
    """A rough spectrum in half-octave bands, as variance per sample."""
    activity: np.ndarray
    """The mean squared step between samples, in blocks of time."""
    means: np.ndarray
    """The stream in blocks of time."""
    detail: np.ndarray
    """Fourth differences at fixed places. They hold the white noise, and little that is red."""

    @property
    def level(self) -> float:
        """The variance of white noise with this median `detail`, which is 0.6745 √70 σ."""
        sizes = np.abs(self.detail[np.abs(self.detail) > 0])
        return float(np.median(sizes) / 0.6745) ** 2 / 70 if sizes.size else 0.0

    @classmethod
    def of(cls, signal: np.ndarray, good: np.ndarray) -> "Sketch":
        """It costs one FFT, and a few passes."""
        signal, paired = np.where(good, signal, 0.0), good[1:] & good[:-1]
        steps = np.diff(signal) * paired
        n_fft = ducc0.fft.good_size(max(steps.size, 2), True)
        edges, freq, response = _bands(n_fft)
        padded = np.zeros(n_fft)
        padded[: steps.size] = steps
        ft = ducc0.fft.r2c(padded)
        power = np.add.reduceat(ft.real**2 + ft.imag**2, edges)[:-1] / response
        places = np.arange(0, good.size - 4, max(1, good.size // _MOST))[:_MOST, None] + range(5)
        detail = np.where(good[places].all(axis=1), signal[places] @ [1, -4, 6, -4, 1], np.nan)
        return cls(
            int(np.count_nonzero(good)),
            freq,
            power / max(np.count_nonzero(paired), 1),
            _block_means(steps**2, paired, _ACTIVITY_SAMPLES),
            _block_means(signal, good, _MEAN_SAMPLES),
            detail,
        )


@lru_cache(maxsize=1)
def _bands(n_fft: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their edges, their centres, and the power in each of the steps of unit white noise."""
    edges = [n_fft // 2]
    while (lower := min(int(edges[-1] * 0.5**0.5), edges[-1] - _FEWEST_MODES)) > _FEWEST_MODES // 2:
        edges.append(lower)
    rising = np.array(edges[::-1])
    response = np.add.reduceat(4 * np.sin(np.pi * np.fft.rfftfreq(n_fft)) ** 2, rising)[:-1]
    return rising, (rising[1:] + rising[:-1]) / (2 * n_fft), response


def _block_means(values: np.ndarray, good: np.ndarray, shortest: int) -> np.ndarray:
    """`values` are zero where they are not good."""
    size = max(shortest, -(-values.size // _MOST))
    sums, count = (x[: x.size // size * size].reshape(-1, size).sum(axis=1) for x in (values, good))
    return sums / np.where(count >= 0.5 * size, count, np.nan)
