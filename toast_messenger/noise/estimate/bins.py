"""Frequency bins for estimating spectra: wide ones for the continuum, narrow ones for lines."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numba import njit
from scipy import ndimage, special

from ...ranks import Comm
from ..spectrum import Spectrum
from ..woodbury import summed

CELL = 4  # Fourier modes in the narrowest bin
GROWTH = 0.25  # width of a continuum bin over its frequency
CURVATURE = 1.5  # expected size of d²ln S/d(ln f)²; a knee of slope 3 peaks at 2.25
REFUTED = 3.0  # standard deviations of a bin from the smooth curve
LINE, FLANK = 8.0, 3.0  # a cell's power over the continuum that starts and extends a line


@dataclass(frozen=True)
class Bins:
    """Bins over the Fourier modes 1, 2, …: the constant mode is left out."""

    edges: np.ndarray  # columns of the transform
    centres: np.ndarray  # in units of the fundamental frequency
    is_line: np.ndarray

    @classmethod
    def of(cls, ft: np.ndarray, lines: bool = True, comm: Comm = None) -> "Bins":
        """Bins for ft[detectors, Fourier modes], with a line wherever any detector has one."""
        n_modes = ft.shape[1]
        edges = _continuum_edges(n_modes)
        cells = _line_cells(ft, edges, comm) * CELL if lines else np.zeros(0, int)
        edges = np.union1d(edges, np.concatenate([cells, cells + CELL]))
        sums = np.add.reduceat(np.log(np.arange(1, n_modes + 1)), edges[:-1])
        return cls(edges, np.exp(sums / np.diff(edges)), np.isin(edges[:-1], cells))

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.edges)

    def power(self, ft: np.ndarray) -> np.ndarray:
        """The mean of |ft|² in each bin."""
        return _power(ft, self.edges)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each bin's value at each of its Fourier modes."""
        return np.repeat(values, self.counts, axis=-1)

    def thinned(self, ft: np.ndarray, most: int) -> tuple["Bins", np.ndarray]:
        """The same bins and transform with at most `most` Fourier modes in each bin."""
        counts = np.minimum(self.counts, most)
        spans = zip(self.edges[:-1], self.edges[1:], counts, strict=True)
        keep = np.concatenate(
            [np.linspace(a, b, n, endpoint=False, dtype=int) for a, b, n in spans]
        )
        return replace(self, edges=np.r_[0, np.cumsum(counts)]), ft.take(keep, axis=1)

    def smooth(self, power: np.ndarray) -> np.ndarray:
        """A smooth spectrum through binned powers, with the lines that stand out of each row."""
        counts = self.counts[~self.is_line]
        power = np.maximum(power, 1e-20 * power.max(axis=1, keepdims=True))
        unbiased = np.log(power[:, ~self.is_line]) + np.log(counts) - special.digamma(counts)
        fit = unbiased @ self._smoother
        # Where the data refute a smooth curve, as at the edge of a filter, follow the data.
        refuted = ((unbiased - fit) ** 2 * counts / REFUTED**2) ** 2
        fit += (unbiased - fit) * refuted / (1.0 + refuted)
        continuum = np.exp(fit @ self._to_all_bins)
        return np.where(self.is_line & (power > FLANK * continuum), power, continuum)

    def level(self, power: np.ndarray) -> np.ndarray:
        """Set the bins that agree with each row's white level to it, or τ would be their least."""
        near = (np.abs(np.log(power / self.white(power)[:, None])) < 0.5) * self.counts + 1e-30
        white = np.sum(near * power, axis=1, keepdims=True) / near.sum(axis=1, keepdims=True)
        agrees = np.abs(np.log(power / white)) < np.minimum(0.5, 2.5 / np.sqrt(self.counts))
        return np.where(agrees & (power < 1.25 * white), white, power)

    def white(self, power: np.ndarray) -> np.ndarray:
        """Each row's τ."""
        return np.array([Spectrum(self.centres / (2 * self.edges[-1]), row).tau for row in power])

    def tabulate(self, values: np.ndarray, nyquist: float) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies, and `values` there, between which log-log interpolation keeps the lines."""
        wide, first, last = ~self.is_line, self.edges[:-1] + 1, self.edges[1:]
        beside = [first - 1, first, last, last + 1]
        knots = np.concatenate([self.centres[wide], *(k[self.is_line] for k in beside)])
        knots = np.union1d(knots[(knots > 1) & (knots < nyquist - 1)], [1, nyquist])
        table = np.exp(np.log(values[:, wide]) @ _interpolation(self.centres[wide], knots).T)
        home = np.searchsorted(last[:-1], knots)
        return knots, np.where(self.is_line[home], values[:, home], table)

    @cached_property
    def _smoother(self) -> np.ndarray:
        """From log powers in the continuum bins to a penalised fit of them."""
        centres, counts = self.centres[~self.is_line], self.counts[~self.is_line]
        x, weights = np.log(centres), np.diag(counts.astype(float))
        slopes = np.diff(np.eye(x.size), axis=0) / np.diff(x)[:, None]
        bends = np.diff(slopes, axis=0) / (CURVATURE * (x[2:] - x[:-2])[:, None] / 2)
        return np.linalg.solve(weights + bends.T @ bends, weights).T

    @cached_property
    def _to_all_bins(self) -> np.ndarray:
        return _interpolation(self.centres[~self.is_line], self.centres).T


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def _power(ft: np.ndarray, edges: np.ndarray) -> np.ndarray:
    out = np.empty((len(ft), edges.size - 1))
    for row in range(len(ft)):
        for b in range(edges.size - 1):
            total = 0.0
            for value in ft[row, edges[b] : edges[b + 1]]:
                total += value.real**2 + value.imag**2
            out[row, b] = total / (edges[b + 1] - edges[b])
    return out


def _interpolation(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The matrix that interpolates linearly in ln f, and is flat beyond the ends."""
    columns = [np.interp(np.log(wanted), np.log(known), unit) for unit in np.eye(known.size)]
    return np.stack(columns, axis=1)


def _continuum_edges(n_modes: int) -> np.ndarray:
    """Whole cells, logarithmic at first, then even so that a roll-off is resolved."""
    edges = [0]
    while edges[-1] < n_modes:
        width = min(GROWTH * edges[-1], n_modes / 40)
        edges.append(edges[-1] + CELL * max(1, round(width / CELL)))
    return np.array([*edges[: max(1, len(edges) - 2)], n_modes])


def _line_cells(ft: np.ndarray, edges: np.ndarray, comm: Comm) -> np.ndarray:
    """The cells that stand above the median of their neighbourhood in any detector."""
    n_cells = ft.shape[1] // CELL
    spans = [(a, b) for a, b in zip(edges[:-1] // CELL, edges[1:] // CELL, strict=True)]
    # Nine cells are the fewest whose median one line does not raise.
    spans = [(min(a, (a + b) // 2 - 4), max(b, (a + b) // 2 + 5)) for a, b in spans]
    spans = [(a, b) for a, b in spans if a >= 0 and b <= n_cells]
    if not spans:
        return np.zeros(0, int)
    pairs = ft[:, : n_cells * CELL].view(np.float64).reshape(len(ft), n_cells, 2 * CELL)
    power = np.einsum("dci,dci->dc", pairs, pairs)
    power += 1e-20 * power.max(axis=1, keepdims=True)
    medians = np.stack([np.median(power[:, a:b], axis=1) for a, b in spans], axis=1)
    centres = np.log([(a + b) / 2 for a, b in spans])
    where = np.log(np.arange(n_cells) + 0.5)
    found = np.zeros(n_cells)
    for cells, median in zip(power, medians, strict=True):
        excess = cells / np.exp(np.interp(where, centres, np.log(median)))
        excess[where < centres[0]] = 0.0
        found += ndimage.binary_propagation(excess > LINE, mask=excess > FLANK)
    return np.flatnonzero(summed(comm, found))
