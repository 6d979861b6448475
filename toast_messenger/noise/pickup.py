"""Signal that is a function of the azimuth, the plate's angle or the like, and not of the sky."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import ducc0
import numpy as np
from numba import njit

from .bridge import Bridge
from .weight import Term, Weight

_CHUNK = 512
_RANK_LIMIT = 1e-11
_DAMPING = 0.5
"""The map and the pickup step at once, and can mimic each other: full steps would oscillate."""


class Basis(ABC):
    """Some functions of time. Streams that see the same ones share one of these."""

    size: int
    has_constant: bool

    @abstractmethod
    def add(self, a: np.ndarray, row: np.ndarray) -> None:
        """row += F a. The row may be longer than the functions."""

    @abstractmethod
    def project(self, row: np.ndarray, out: np.ndarray) -> None:
        """out = Fᵀ row."""


class Bins(Basis):
    """One in its own bin, and zero elsewhere."""

    def __init__(self, index: np.ndarray, size: int, has_constant: bool) -> None:
        """`index` is each sample's bin, or `size` for none."""
        self._index, self.size, self.has_constant = index.astype(np.uint32), size, has_constant

    def add(self, a: np.ndarray, row: np.ndarray) -> None:
        _add_bins(self._index, np.append(a, 0.0), row)

    def project(self, row: np.ndarray, out: np.ndarray) -> None:
        out[:] = _sum_bins(self._index, row, self.size + 1)[:-1]


class Polynomials(Basis):
    """Chebyshev's T₀(x) … T_order(x), for x in [−1, 1]."""

    has_constant = True

    def __init__(self, x: np.ndarray, order: int) -> None:
        self._x, self.size = x, order + 1

    def add(self, a: np.ndarray, row: np.ndarray) -> None:
        _add_series(self._x, self._x, 1.0, a[1:], row)
        row[: self._x.size] += a[0]

    def project(self, row: np.ndarray, out: np.ndarray) -> None:
        _sum_series(self._x, self._x, 1.0, row, out[1:])
        out[0] = row[: self._x.size].sum()


class Harmonics(Basis):
    """cos χ … cos nχ, then sin χ … sin nχ."""

    has_constant = False

    def __init__(self, angle: np.ndarray, n: int) -> None:
        self._cos, self._sin, self._n, self.size = np.cos(angle), np.sin(angle), n, 2 * n

    def add(self, a: np.ndarray, row: np.ndarray) -> None:
        _add_series(self._cos, self._cos, 1.0, a[: self._n], row)
        _add_series(self._cos, self._sin, 0.0, a[self._n :], row)

    def project(self, row: np.ndarray, out: np.ndarray) -> None:
        _sum_series(self._cos, self._cos, 1.0, row, out[: self._n])
        _sum_series(self._cos, self._sin, 0.0, row, out[self._n :])


@dataclass
class _Stream:
    """One stream's functions, and their Gram matrices diagonalised together."""

    parts: list[tuple[Basis, slice]]
    size: int
    vectors: np.ndarray
    """U, with Uᵀ FᵀGᵀT⁻¹GF U = I. It spans the combinations that reach a good sample."""
    noise: np.ndarray
    """The diagonal of (Uᵀ FᵀGᵀN⁻¹GF U)⁻¹."""

    @classmethod
    def build(cls, bases: Sequence[Basis], weight: Weight, s: int) -> "_Stream":
        edges = np.cumsum([0, *(basis.size for basis in bases)])
        parts = [(basis, slice(*edges[i : i + 2])) for i, basis in enumerate(bases)]
        stream = cls(parts, int(edges[-1]), np.empty((0, 0)), np.empty(0))
        if stream.size:
            stream._diagonalize(*stream._grams(weight, s))
        return stream

    def add(self, a: np.ndarray, row: np.ndarray) -> None:
        for basis, place in self.parts:
            basis.add(a[place], row)

    def project(self, row: np.ndarray, out: np.ndarray) -> None:
        for basis, place in self.parts:
            basis.project(row, out[place])

    def _grams(self, weight: Weight, s: int) -> np.ndarray:
        """Under T⁻¹ and N⁻¹. Only the stream's own noise counts, so no other rank is needed."""
        ratio = weight.spectrum[s].astype(float)
        bridge = Bridge.build(weight.good(s), ratio / ratio.min(), weight.n_fft)
        grams, inverse = np.empty((2, self.size, self.size)), 1.0 / ratio
        for k, unit in enumerate(np.eye(self.size)):
            white = np.zeros(weight.n_fft)
            self.add(unit, white)
            bridge.apply(white)
            modes = ducc0.fft.r2c(white) * inverse
            red = ducc0.fft.c2r(modes, lastsize=weight.n_fft, forward=False, inorm=2)
            for gram, row in zip(grams, (white, red), strict=True):
                bridge.transpose(row)
                self.project(row, gram[k])
        return grams / weight.tau[s]

    def _diagonalize(self, white: np.ndarray, red: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(white)
        seen = values > _RANK_LIMIT * values[-1]
        whitened = vectors[:, seen] / np.sqrt(values[seen])
        weights, turn = np.linalg.eigh(whitened.T @ red @ whitened)
        self.vectors, self.noise = whitened @ turn, 1.0 / np.maximum(weights, _RANK_LIMIT)


class Pickup(Term):
    """Free amplitudes a for each stream's functions F. Having no prior, they bias nothing."""

    def __init__(self, weight: Weight, bases: Sequence[Sequence[Basis]]) -> None:
        """`bases` has a list for each stream."""
        self._streams = [_Stream.build(own, weight, s) for s, own in enumerate(bases)]
        edges = np.cumsum([0, *(stream.size for stream in self._streams)])
        self._places = [slice(*pair) for pair in zip(edges, edges[1:], strict=False)]
        self.size = int(edges[-1])
        self.n_free = sum(stream.noise.size for stream in self._streams)
        self.takes_offsets = all(any(basis.has_constant for basis in own) for own in bases)

    def amplitudes(self, s: int, a: np.ndarray) -> list[np.ndarray]:
        """Stream s's part of a, for each of its bases."""
        return [a[self._places[s]][place] for _, place in self._streams[s].parts]

    def add(self, rows: slice, a: np.ndarray, tod: np.ndarray) -> None:
        for stream, place, row in zip(self._streams[rows], self._places[rows], tod, strict=True):
            stream.add(a[place], row)

    def project(self, rows: slice, tod: np.ndarray, out: np.ndarray) -> None:
        for stream, place, row in zip(self._streams[rows], self._places[rows], tod, strict=True):
            stream.project(row, out[place])

    def precondition(self, r: np.ndarray, lam: float) -> np.ndarray:
        """(FᵀW(λ)F)⁻¹ is concave in 1/λ, so the line between its two ends never oversteps."""
        z = np.empty_like(r)
        for stream, place in zip(self._streams, self._places, strict=True):
            noise = 1.0 + (stream.noise - 1.0) / lam
            z[place] = stream.vectors @ (_DAMPING * noise * (r[place] @ stream.vectors))
        return z


@njit(cache=True, nogil=True)
def _add_bins(index: np.ndarray, a: np.ndarray, row: np.ndarray) -> None:
    for t in range(index.size):
        row[t] += a[index[t]]


@njit(cache=True, nogil=True)
def _sum_bins(index: np.ndarray, row: np.ndarray, size: int) -> np.ndarray:
    sums = np.zeros(size)
    for t in range(index.size):
        sums[index[t]] += row[t]
    return sums


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def _add_series(
    x: np.ndarray, first: np.ndarray, zeroth: float, a: np.ndarray, row: np.ndarray
) -> None:
    """row += Σ a_k f_k from k = 1, where f_{k+1} = 2x f_k − f_{k−1}."""
    before, now = np.empty(_CHUNK), np.empty(_CHUNK)
    for start in range(0, x.size, _CHUNK):
        part, out, given = x[start : start + _CHUNK], row[start:], first[start:]
        for t in range(part.size):
            before[t], now[t] = zeroth, given[t]
        for amplitude in a:
            for t in range(part.size):
                out[t] += amplitude * now[t]
                before[t] = 2.0 * part[t] * now[t] - before[t]
            before, now = now, before


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def _sum_series(
    x: np.ndarray, first: np.ndarray, zeroth: float, row: np.ndarray, out: np.ndarray
) -> None:
    """The transpose of `_add_series`."""
    before, now = np.empty(_CHUNK), np.empty(_CHUNK)
    out[:] = 0.0
    for start in range(0, x.size, _CHUNK):
        part, values, given = x[start : start + _CHUNK], row[start:], first[start:]
        for t in range(part.size):
            before[t], now[t] = zeroth, given[t]
        for k in range(out.size):
            total = 0.0
            for t in range(part.size):
                total += values[t] * now[t]
                before[t] = 2.0 * part[t] * now[t] - before[t]
            out[k] += total
            before, now = now, before
