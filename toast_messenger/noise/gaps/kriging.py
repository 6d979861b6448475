"""Each window's share in the fill of a gap."""

import numpy as np
from numba import njit

from ...lanes import WIDTH, load, splat, store, total

_REMEMBERED = 32
"""The latest shapes of gap that a new one is compared with. Turnarounds have a dozen or so."""


@njit(cache=True, nogil=True)
def fill_profiles(gaps: np.ndarray, windows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """A `Bridge`'s profile, with its places set in `gaps`. Gaps of equal shape share one."""
    n_window = windows.shape[1]
    shapes, n_shape, size, span = np.empty(len(gaps), np.int64), 0, 0, 0
    for g in range(len(gaps)):
        for i in range(n_shape - 1, max(n_shape - _REMEMBERED, 0) - 1, -1):
            if _alike(windows, g, shapes[i]):
                gaps[g, 2] = gaps[shapes[i], 2]
                break
        else:
            shapes[n_shape], gaps[g, 2] = g, size
            n_shape, size = n_shape + 1, size + n_window * gaps[g, 1]
            span = max(span, windows[g, -1, 1] - windows[g, n_window // 2 - 1, 0])
    summed = np.empty(2 * span + 2)  # summed[span + 1 − k] = Σ D(j) for j < k, up to a constant
    summed[span], running, lag = 0.0, 0.0, 0
    for k in range(span + 1):
        running += covariance[0] - covariance[lag]
        summed[span + k + 1], summed[span - k] = -running, running
        lag = lag + 1 if lag + 1 < covariance.size else 0
    profile = np.empty(size, np.float32)
    for g in shapes[:n_shape]:
        shares = profile[gaps[g, 2] : gaps[g, 2] + n_window * gaps[g, 1]]
        _krige(windows[g], summed, span + 1, covariance[0], shares)
    return profile


@njit(inline="always")
def _alike(windows: np.ndarray, g: int, other: int) -> bool:
    same = True
    for k in range(windows.shape[1]):
        same &= windows[g, k, 0] == windows[other, k, 0]
        same &= windows[g, k, 1] == windows[other, k, 1]
    return same


@njit(cache=True, nogil=True, error_model="numpy")
def _krige(
    windows: np.ndarray, summed: np.ndarray, zero: int, variance: float, shares: np.ndarray
) -> None:
    """Regress each missing sample on the windows' means.

    The equations use D(k) = C(0) − C(k), bordered by C(0), which keeps digits under red noise.
    """
    n, length = len(windows), shares.size // len(windows)
    rows = np.zeros((n + 1, -(-(n + 1 + length) // WIDTH) * WIDTH))  # the matrix, then right sides
    for i in range(n):
        begin, end = windows[i, 0], windows[i, 1]
        if begin == end:
            rows[i, i] = 1.0
            continue
        for j in range(i + 1):
            size, sums = windows[j, 1] - windows[j, 0], splat(0.0)
            for t in range(windows[j, 0], windows[j, 1], WIDTH):
                at, left = zero + t, windows[j, 1] - t
                sums += load(summed, at - begin, left) - load(summed, at - end, left)
            rows[i, j] = rows[j, i] = total(sums) / ((end - begin) * max(size, 1))
        for t in range(0, length, WIDTH):
            at, left = zero + t, length - t
            sums = load(summed, at - begin, left) - load(summed, at - end, left)
            store(rows, i * rows.shape[1] + n + 1 + t, left, sums * splat(1.0 / (end - begin)))
        rows[i, n] = rows[n, i] = 1.0
    rows[n, n] = -1.0 / variance
    for t in range(length):
        rows[n, n + 1 + t] = 1.0
    _eliminate(rows)
    for k in range(n):
        source, target = rows[k if k else n, n + 1 :], shares[k * length :]
        for t in range(length):
            target[t] = source[t] if k else 1.0 + source[t] / variance


@njit(cache=True, nogil=True, error_model="numpy")
def _eliminate(rows: np.ndarray) -> None:
    """Gauss–Jordan with pivoting: calling LAPACK for so small a matrix would cost more.

    The rows are whole vectors long.
    """
    n, width = rows.shape
    for i in range(n):
        best = i
        for j in range(i, n):
            best = j if abs(rows[j, i]) > abs(rows[best, i]) else best
        scale = 1.0 / rows[best, i]
        for t in range(0, width, WIDTH):
            pivot = load(rows, best * width + t, WIDTH) * splat(scale)
            store(rows, best * width + t, WIDTH, load(rows, i * width + t, WIDTH))
            store(rows, i * width + t, WIDTH, pivot)
        for j in range(n):
            factor = splat(rows[j, i])
            for t in range(0, width if j != i else 0, WIDTH):
                row, pivot = load(rows, j * width + t, WIDTH), load(rows, i * width + t, WIDTH)
                store(rows, j * width + t, WIDTH, row - factor * pivot)
