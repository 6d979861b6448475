"""G for streams that share modes: fill a gap with the common part plus a bridged private part.

Bridging each stream alone would leave the common mode out of one detector's gap, where it would
then count as that detector's noise. So the streams are split as x = U a + p, with a = L x the
least-squares amplitudes at each sample. Gaps in p are bridged stream by stream. a is measured by
whichever streams are good, and is bridged only where none is.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numba import njit

from ...ranks import Comm
from ...threads import scratch
from ..woodbury import Covariance, summed
from .bridge import Bridge, straightened

_ROUNDS = 2
"""Corrections of a. The first is exact for a lone gap; the next mends gaps that overlap."""
_LEAST_SEEN = 0.01
"""A mode is not measured from less than this fraction of its weight."""


class SharedBridge:
    """Every method is collective over `comm`."""

    def __init__(
        self,
        private: Sequence[Bridge],
        good: np.ndarray,
        noise: Covariance,
        edges: np.ndarray,
        n_fft: int,
        comm: Comm = None,
        build: Callable[[np.ndarray, np.ndarray, int], Bridge] = Bridge.build,
    ) -> None:
        """`private` bridges D. Column b of `noise` holds from Fourier mode edges[b] on."""
        self.private, self.comm, self.n_fft = private, comm, n_fft
        n_good = summed(comm, good.sum(axis=0))
        own_gaps = ~good & (n_good > 0)
        counts = [len(good), own_gaps.sum(), np.count_nonzero(np.diff(own_gaps, prepend=False))]
        n_stream, n_flagged, n_edge = summed(comm, np.array(counts))
        lag = max(1.0, 2.0 * n_flagged / max(n_edge, 1))
        self.basis, self.estimator, strength = _split(noise, edges, lag / n_fft, comm)
        self.doubt = 1.0 / np.maximum(strength[:, None], 1e-6)
        """Each mode's error in a, over its change across a typical private gap, in variance."""
        self.columns = np.flatnonzero((n_good > 0) & (n_good < n_stream) & (strength.size > 0))
        """The samples at which only some streams are good."""
        self.pattern, self.gains = self._gains(good[:, self.columns])

        def bridges(masks: Sequence[np.ndarray], spectra: np.ndarray, own: np.ndarray) -> list:
            ratios = (np.repeat(s, np.diff(edges)) for s in spectra / own.min(1, keepdims=True))
            return [build(m, r, n_fft) for m, r in zip(masks, ratios, strict=True)]

        own = summed(comm, self.estimator**2 @ noise.private)
        modes = own + summed(comm, self.estimator @ noise.coupling) ** 2 @ noise.shared
        self.modes = bridges([n_good > 0] * len(modes), modes, own)
        whole = noise.private + noise.coupling**2 @ noise.shared
        alone = self.modes and np.any((n_good > 0) & (n_good < n_stream))
        self.first = bridges(list(good), whole, noise.private) if alone else private
        """The first guess in private gaps: each stream bridged alone, by its whole spectrum."""
        self._load = self._shared_load()

    def apply(self, tod: np.ndarray) -> None:
        """tod ← G tod."""
        _each(Bridge.apply, self.first, tod)
        if not self.modes:
            return
        a = summed(self.comm, self.estimator @ tod)
        tod -= _product(self.basis, a)
        _each(Bridge.apply, self.private, tod)
        # At `columns`, a has so far been measured partly from the first guess.
        moved = np.zeros((len(a), self.columns.size))
        for _ in range(_ROUNDS if self.columns.size else 0):
            part = tod[:, self.columns]
            pull = summed(self.comm, self.estimator @ part) - self.doubt * moved
            step = _per_sample(self.gains, self.pattern, pull)
            moved += step
            tod[:, self.columns] = part - self.basis @ step
            _each(Bridge.apply, self.private, tod)
        a[:, self.columns] += moved
        _each(Bridge.apply, self.modes, a)
        tod += _product(self.basis, a)

    def transpose(self, tod: np.ndarray) -> None:
        """tod ← Gᵀ tod."""
        if self.modes:
            self._fold_modes(tod)
        _each(Bridge.transpose, self.first, tod)

    def _fold_modes(self, tod: np.ndarray) -> None:
        a = summed(self.comm, self.basis.T @ tod)
        _each(Bridge.transpose, self.modes, a)
        moved = a[:, self.columns]
        for _ in range(_ROUNDS if self.columns.size else 0):
            _each(Bridge.transpose, self.private, tod)
            part = tod[:, self.columns]
            step = moved - summed(self.comm, self.basis.T @ part)
            pull = _per_sample(self.gains, self.pattern, step)
            moved -= self.doubt * pull
            tod[:, self.columns] = part + self.estimator.T @ pull
        _each(Bridge.transpose, self.private, tod)
        tod += _product(self.estimator.T, a - summed(self.comm, self.basis.T @ tod))

    def bound(self, s: int) -> np.ndarray:
        """The weight that each sample of stream s carries, with that of the gaps it fills."""
        own = np.maximum(self.private[s].bound(self.n_fft), self.first[s].bound(self.n_fft))
        return own / (1.0 - self._leverage()[s]) ** (own > 1.0) + self._load * (own > 0.0)

    def _leverage(self) -> np.ndarray:
        return np.minimum(np.sum(self.basis * self.estimator.T, axis=1), 1.0 - _LEAST_SEEN)

    def _shared_load(self) -> np.ndarray:
        """The weight that every stream's samples take on because a is measured from them."""
        load, leverage = np.zeros(self.n_fft), self._leverage()
        if self.columns.size:
            for bridge, h in zip(self.private, leverage, strict=True):
                load += np.maximum(bridge.bound(self.n_fft) - 1.0, 0.0) * h / (1.0 - h)
            load = summed(self.comm, load)
            largest = np.linalg.eigvalsh(self.gains)[:, -1]
            load[self.columns] += np.maximum(largest - 1.0, 0.0)[self.pattern]
        edges = np.max([bridge.bound(self.n_fft) for bridge in self.modes], axis=0, initial=1.0)
        return 2.0 * load + edges - 1.0

    def _gains(self, good: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's run of equal flags, and (L U over its good streams + doubt)⁻¹."""
        changes = np.ones(good.shape[1], int)
        changes[1:] = np.any(good[:, 1:] != good[:, :-1], axis=0)
        starts = summed(self.comm, changes) > 0
        parts = np.einsum("md,dn->dmn", self.estimator, self.basis)
        seen, vectors = np.linalg.eigh(summed(self.comm, np.tensordot(good[:, starts].T, parts, 1)))
        kept = vectors * (seen > _LEAST_SEEN)[:, None, :]
        back = kept.transpose(0, 2, 1)
        inner = np.maximum(seen, _LEAST_SEEN)[:, None, :] * np.eye(len(self.doubt))
        inner += back @ (self.doubt * kept)
        return np.cumsum(starts) - 1, kept @ np.linalg.solve(inner, back)


def straight_bridge(good: np.ndarray, spectrum: np.ndarray, n_fft: int) -> Bridge:
    """A bridge that extrapolates no slopes, for the cooled levels."""
    gentle = straightened(spectrum := spectrum.astype(float))
    return Bridge.build(good, spectrum if gentle is None else gentle, n_fft)


def _split(
    noise: Covariance, edges: np.ndarray, lag: float, comm: Comm
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, L with L U = 1, and each mode's change across a typical gap over its error, in variance.

    `lag` is that gap's share of the FFT's length.
    """
    change = np.add.reduceat(np.sin(np.pi * lag * np.arange(edges[-1])) ** 2, edges[:-1])
    private, modes = noise.private @ change, noise.coupling * np.sqrt(noise.shared @ change)
    # Modes may be alike, and their powers far apart: find their span before their strengths.
    gram = summed(comm, (modes.T / private) @ modes)
    scale = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    size, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    size, vectors = size[size > 1e-8], vectors[:, size > 1e-8]
    turn, strength, _ = np.linalg.svd((vectors * np.sqrt(size)).T * scale, full_matrices=False)
    basis = (modes / scale) @ (vectors / np.sqrt(size)) @ turn
    return basis, basis.T / private, strength**2


def _each(method: Callable, bridges: Sequence[Bridge], tod: np.ndarray) -> None:
    for bridge, row in zip(bridges, tod, strict=True):
        method(bridge, row)


def _product(basis: np.ndarray, a: np.ndarray) -> np.ndarray:
    return np.matmul(basis, a, out=scratch("common", (len(basis), a.shape[1])))


@njit(cache=True, nogil=True)
def _per_sample(matrices: np.ndarray, which: np.ndarray, a: np.ndarray) -> np.ndarray:
    out = np.zeros_like(a)
    for m in range(len(a)):
        for n in range(len(a)):
            for t in range(which.size):
                out[m, t] += matrices[which[t], m, n] * a[n, t]
    return out
