"""The functions of time that pickup is made of."""

from abc import ABC, abstractmethod

import numpy as np
from numba import njit

_CHUNK = 512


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


class Layout:
    """Several bases side by side, each with its place in one vector of amplitudes."""

    def __init__(self, parts: list[tuple[Basis, slice]], size: int) -> None:
        self.parts, self.size = parts, size

    def add(self, a: np.ndarray, row: np.ndarray) -> None:
        for basis, place in self.parts:
            basis.add(a[place], row)

    def project(self, row: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0.0
        for basis, place in self.parts:
            basis.project(row, out[place])
