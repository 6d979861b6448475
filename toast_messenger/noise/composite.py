"""N = N₀ + N₁, with N₁ diagonal in time: infinite in gaps, and any variance elsewhere."""

from collections.abc import Iterable

import ducc0
import numpy as np
from numba import njit

from .toeplitz import MAX_BLOCK, ToeplitzBlocks
from .weight import Term, Weight

_NEGLIGIBLE = 1e-12
"""A variance below this fraction of τ gets no unknown."""
_LOUD = 4.0
"""Samples with more than this times τ are preconditioned in runs, the others one by one."""


class CompositeNoise(Term):
    """An unknown δ for the N₁ noise in each sample that has any, the pad included.

    With r = G(d − Pm) − δ, the least of rᵀN₀⁻¹r + δᵀN₁⁻¹δ over δ is the χ² of N₀ + N₁. In a gap δ
    is only the correction to the bridge, which is what makes this converge. N₁ is never cooled.
    """

    bridged = False
    n_free = 0

    def __init__(self, weight: Weight, variances: Iterable[np.ndarray | float]) -> None:
        """`variances` has each stream's N₁. Only its values at good samples are read."""
        self._n_sample = weight.n_sample
        places, inverses = [], []
        for s, variance in enumerate(variances):
            padded = np.full(weight.n_fft, np.inf)
            np.copyto(padded[: weight.n_sample], variance, where=weight.good(s))
            noisy = np.flatnonzero(padded > _NEGLIGIBLE * weight.tau[s])
            pad = np.argmax(np.isfinite(padded))  # it wraps round to the first good sample
            places.append(np.roll(noisy, -pad).astype(np.uint32))
            inverses.append(1.0 / padded[places[-1]])
        counts = [part.size for part in places]
        self._starts = np.cumsum([0, *counts])
        self._places = np.concatenate(places)
        self.inverse = np.concatenate(inverses)
        """N₁⁻¹ for each unknown: zero in the gaps."""
        self.tau = np.repeat(weight.tau, counts)
        """τ for each unknown."""
        self.size = self.inverse.size
        self._blocks = self._toeplitz_blocks(weight, np.repeat(np.arange(len(counts)), counts))

    @property
    def peak(self) -> float:
        """The largest finite N₁/τ."""
        return float(1.0 / np.min(self.inverse * self.tau, where=self.inverse > 0, initial=np.inf))

    def add(self, rows: slice, a: np.ndarray, tod: np.ndarray) -> None:
        _add(self._starts[rows.start : rows.stop + 1], self._places, a, tod)

    def project(self, rows: slice, tod: np.ndarray, out: np.ndarray) -> None:
        _take(self._starts[rows.start : rows.stop + 1], self._places, tod, out)

    def swap_gaps(self, rows: slice, a: np.ndarray, tod: np.ndarray) -> None:
        """Exchange what a and tod hold in the gaps."""
        _swap(self._starts[rows.start : rows.stop + 1], self._places, self.inverse, a, tod)

    def precondition(self, r: np.ndarray, lam: float) -> np.ndarray:
        """Each run's own block of N₀⁻¹ + N₁⁻¹, inverted; when hot, mixed with the white limit."""
        z = self._blocks.solve(r)
        if lam == 1.0:
            return z
        return z / lam + (1.0 - 1.0 / lam) * r / (1.0 / self.tau + self.inverse)

    def prior(self, a: np.ndarray, lam: float) -> np.ndarray:
        return self.inverse * a

    def variance(self, s: int) -> np.ndarray:
        own = slice(self._starts[s], self._starts[s + 1])
        inverse, variance = self.inverse[own], np.zeros(self._n_sample)
        variance[self._places[own][inverse > 0]] = 1.0 / inverse[inverse > 0]
        return variance

    def _toeplitz_blocks(self, weight: Weight, streams: np.ndarray) -> ToeplitzBlocks:
        """A run is a stretch of neighbouring samples whose N₁ is loud and of about one size."""
        quiet = np.maximum(self.inverse * self.tau, 1e-30)
        level = np.floor(np.log(quiet * _LOUD) / np.log(16.0))
        step = np.remainder(np.diff(self._places.astype(np.int64)), weight.n_fft)
        joined = (step == 1) & (np.diff(streams) == 0) & (np.diff(level) == 0) & (level[1:] < 0)
        first = _cut_long(np.flatnonzero(np.append(True, ~joined)), self.size)
        lengths = np.diff(first, append=self.size)
        columns = np.empty((len(weight.tau), lengths.max()))
        for column, ratio, tau in zip(columns, weight.spectrum, weight.tau, strict=True):
            modes = 1.0 / (ratio.astype(complex) * tau)
            kernel = ducc0.fft.c2r(modes, lastsize=weight.n_fft, forward=False, inorm=2)
            column[:] = kernel[: column.size]
        shifts = np.add.reduceat(self.inverse, first) / lengths
        return ToeplitzBlocks(lengths, streams[first], shifts, columns)


def _cut_long(first: np.ndarray, size: int) -> np.ndarray:
    """The starts of runs, with more added so that none is longer than a block may be."""
    lengths = np.diff(first, append=size)
    pieces = -(-lengths // MAX_BLOCK)
    number = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    first, lengths, pieces = (np.repeat(array, pieces) for array in (first, lengths, pieces))
    return first + number * lengths // pieces


@njit(cache=True, nogil=True)
def _add(starts: np.ndarray, places: np.ndarray, a: np.ndarray, tod: np.ndarray) -> None:
    for s in range(len(tod)):
        for i in range(starts[s], starts[s + 1]):
            tod[s, places[i]] += a[i]


@njit(cache=True, nogil=True)
def _take(starts: np.ndarray, places: np.ndarray, tod: np.ndarray, out: np.ndarray) -> None:
    for s in range(len(tod)):
        for i in range(starts[s], starts[s + 1]):
            out[i] = tod[s, places[i]]


@njit(cache=True, nogil=True)
def _swap(
    starts: np.ndarray, places: np.ndarray, inverse: np.ndarray, a: np.ndarray, tod: np.ndarray
) -> None:
    for s in range(len(tod)):
        for i in range(starts[s], starts[s + 1]):
            if inverse[i] == 0.0:
                a[i], tod[s, places[i]] = tod[s, places[i]], a[i]
