"""N(f) = D(f) + V E(f) Vᵀ, constant within frequency bins, and its inverse."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from .. import ranks

_CHUNK = 512
"""Reals of each row that are worked on together, so that the modes stay in cache."""


def summed(comm: ranks.Comm, array: np.ndarray) -> np.ndarray:
    """The sum of `array` over the ranks that share the detectors."""
    if ranks.size(comm) == 1:
        return array
    total = np.empty(array.shape, array.dtype)
    comm.Allreduce(np.ascontiguousarray(array), total)
    return total


@dataclass(frozen=True)
class Covariance:
    """Private spectra D, and shared modes with couplings V and spectra E.

    `private` and `coupling` hold this rank's detectors. `shared` is the same on all ranks.
    """

    private: np.ndarray  # D[detectors, frequencies]
    coupling: np.ndarray  # V[detectors, modes]
    shared: np.ndarray  # E[modes, frequencies]

    @property
    def n_modes(self) -> int:
        return self.coupling.shape[1]

    def cooled(self, tau: np.ndarray, lam: float) -> "Covariance":
        """T + (N − T)/λ."""
        floor = tau[:, None]
        return Covariance(floor + (self.private - floor) / lam, self.coupling, self.shared / lam)


class Woodbury:
    """N⁻¹ = D⁻¹ − D⁻¹ V K Vᵀ D⁻¹, with K = (E⁻¹ + VᵀD⁻¹V)⁻¹ in each bin.

    Column b of `noise` holds for the Fourier modes edges[b] to edges[b + 1]. K is kept as a
    factor F, K = FᵀF, which stays accurate when modes are strong, absent or alike.
    """

    def __init__(self, noise: Covariance, edges: np.ndarray, comm: ranks.Comm = None) -> None:
        self.noise, self.edges, self.comm = noise, edges, comm
        self.inverse = 1.0 / noise.private
        v, root = noise.coupling, np.sqrt(noise.shared.T)
        gram = summed(comm, np.stack([(v.T * column) @ v for column in self.inverse.T]))
        inner = root[:, :, None] * gram * root[:, None, :]
        # The last term keeps the matrix positive through rounding when two modes are alike.
        inner += np.eye(noise.n_modes) * (1.0 + 1e-14 * inner)
        self.factor = np.linalg.inv(np.linalg.cholesky(inner)) * root[:, None, :]

    def amplitudes(self, ft: np.ndarray) -> np.ndarray:
        """a = K VᵀD⁻¹x, the Wiener estimate of the modes in ft[detectors, Fourier modes]."""
        projected = _project(ft.view(np.float64), self.edges, self.inverse, self.noise.coupling)
        projected = summed(self.comm, projected)
        _mix(projected, self.edges, self.factor)
        return projected.view(np.complex128)

    def residual(self, ft: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """x − V a."""
        common = (self.noise.coupling @ amplitudes.view(np.float64)).view(np.complex128)
        return np.subtract(ft, common, out=common)

    def solve(self, ft: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """N⁻¹x = D⁻¹(x − V a)."""
        out = np.empty_like(ft) if out is None else out
        pairs, coupling = ft.view(np.float64), self.noise.coupling
        a = self.amplitudes(ft).view(np.float64)
        _subtract(pairs, self.edges, self.inverse, coupling, a, out.view(np.float64))
        return out

    def posterior(self) -> np.ndarray:
        """K[bins, modes, modes], the covariance of the error in `amplitudes`."""
        return self.factor.transpose(0, 2, 1) @ self.factor

    def leverage(self) -> np.ndarray:
        """(V K Vᵀ)/D on the diagonal: the part of each detector's noise that a absorbs."""
        spread = [np.sum((self.noise.coupling @ factor.T) ** 2, axis=1) for factor in self.factor]
        return np.stack(spread, axis=1) * self.inverse


@njit(cache=True, nogil=True)
def _project(
    pairs: np.ndarray, edges: np.ndarray, inverse: np.ndarray, coupling: np.ndarray
) -> np.ndarray:
    """VᵀD⁻¹x. A Fourier mode is a pair of reals."""
    out = np.zeros((coupling.shape[1], pairs.shape[1]))
    scaled = np.empty(len(pairs) * _CHUNK)
    across = np.ascontiguousarray(coupling.T)
    for first in range(0, pairs.shape[1] if coupling.size else 0, _CHUNK):
        last = min(first + _CHUNK, pairs.shape[1])
        part = scaled[: len(pairs) * (last - first)].reshape(len(pairs), last - first)
        bins = _bins_of(edges, first, last)
        for row in range(len(pairs)):
            source, target, scale = pairs[row, first:last], part[row], inverse[row]
            for i in range(bins.size):
                target[2 * i] = source[2 * i] * scale[bins[i]]
                target[2 * i + 1] = source[2 * i + 1] * scale[bins[i]]
        out[:, first:last] = across @ part
    return out


@njit(cache=True, nogil=True)
def _subtract(
    pairs: np.ndarray,
    edges: np.ndarray,
    inverse: np.ndarray,
    coupling: np.ndarray,
    a: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = D⁻¹(x − V a)."""
    along = np.ascontiguousarray(coupling)
    for first in range(0, pairs.shape[1], _CHUNK):
        last = min(first + _CHUNK, pairs.shape[1])
        common, bins = along @ a[:, first:last].copy(), _bins_of(edges, first, last)
        for row in range(len(pairs)):
            source, target, scale = pairs[row, first:last], out[row, first:last], inverse[row]
            for i in range(bins.size):
                target[2 * i] = (source[2 * i] - common[row, 2 * i]) * scale[bins[i]]
                target[2 * i + 1] = (source[2 * i + 1] - common[row, 2 * i + 1]) * scale[bins[i]]


@njit(cache=True, nogil=True)
def _bins_of(edges: np.ndarray, first: int, last: int) -> np.ndarray:
    """The bin of each Fourier mode in a stretch of reals."""
    bins = np.empty((last - first) // 2, np.uint32)
    b = np.searchsorted(edges, first // 2, side="right") - 1
    for i in range(bins.size):
        b += first // 2 + i == edges[b + 1]
        bins[i] = b
    return bins


@njit(cache=True, nogil=True)
def _mix(pairs: np.ndarray, edges: np.ndarray, factor: np.ndarray) -> None:
    """Apply FᵀF in each bin, in place. F is lower triangular."""
    n_modes = pairs.shape[0]
    for b in range(edges.size - 1):
        for first in range(2 * edges[b], 2 * edges[b + 1], _CHUNK):
            last = min(first + _CHUNK, 2 * edges[b + 1])
            for m in range(n_modes - 1, -1, -1):
                _combine(pairs, first, last, factor[b, m, :], m, 0, m)
            for m in range(n_modes):
                _combine(pairs, first, last, factor[b, :, m], m, m + 1, n_modes)


@njit(cache=True, nogil=True, inline="always")
def _combine(
    pairs: np.ndarray, first: int, last: int, weights: np.ndarray, m: int, start: int, stop: int
) -> None:
    """Replace a stretch of row m by the weighted sum of itself and rows start to stop."""
    target = pairs[m, first:last]
    target *= weights[m]
    for other in range(start, stop):
        source, weight = pairs[other, first:last], weights[other]
        for i in range(target.size):
            target[i] += weight * source[i]
