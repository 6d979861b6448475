"""χ² = rᵀN⁻¹r, with r = d − Pm, divided among the Fourier modes of each stream."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import rfft

from ..system.block import Block


@dataclass
class ModeChi2:
    """One stream's χ² per mode at some iterations. Pure noise gives 1 on average."""

    frequency: np.ndarray
    """The mean frequency of each bin, in Hz. Zero frequency is left out."""
    count: np.ndarray
    """The number of positive-frequency modes in each bin."""
    chi2: dict[int, np.ndarray]
    """By iteration, the mean over each bin."""

    def binned(self, per_decade: int) -> "ModeChi2":
        """In logarithmic bins. Modes further apart than a bin stay single."""
        labels = np.floor(per_decade * np.log10(self.frequency))
        starts = np.flatnonzero(np.diff(labels, prepend=-np.inf))
        count = np.add.reduceat(self.count, starts)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values * self.count, starts) / count

        return ModeChi2(mean(self.frequency), count, {i: mean(v) for i, v in self.chi2.items()})


def chi2_per_mode(
    block: Block, rows: slice, signal: np.ndarray, sky: np.ndarray, a: Sequence[np.ndarray]
) -> Iterator[np.ndarray]:
    """Re(r_k* (N⁻¹r)_k) for k ≥ 1, for each stream of `rows`. It is |r_k|² / N_k if N is diagonal.

    `signal` has a row for each of those streams, and `sky` is as from `System.seen`.
    """
    weight, sky = block.weight, sky.take(block.slots, axis=0)
    for batch in weight.batches(rows):
        tod = block.buffer(batch)
        tod.fill(0.0)
        tod[:, : weight.n_sample] = signal[batch.start - rows.start : batch.stop - rows.start]
        weight.bridge(batch, tod)
        bridged = tod.copy()
        block.model(batch, sky, a, tod)
        np.subtract(bridged, tod, out=tod)
        residual = rfft(tod)
        weight.weigh(batch, tod, 1.0)
        yield from (residual.conj() * rfft(tod)).real[:, 1:] / weight.n_fft
