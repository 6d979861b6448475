"""The design of a bridge: which windows to average, and each mean's share of the fill."""

import numpy as np
from numba import njit

_MAX_REACH = 4096
WINDOWS = 3
"""On each side of a gap, each wider than the last: 1/f noise is correlated on all scales."""


def choose_windows(lengths: np.ndarray, room: np.ndarray, knee_time: float) -> np.ndarray:
    """From half of 1/ω, where ω is the knee in radians a sample, out to the gap's length."""
    lengths = lengths[:, None]
    near = np.clip(0.5 * knee_time, 1, 2 * lengths)
    far = np.clip(np.maximum(lengths, 4 * knee_time), 8 * near, 16 * lengths).clip(8, _MAX_REACH)
    near = np.minimum(near, far / 8)
    edges = np.rint(near * (far / near) ** np.linspace(0, 1, WINDOWS)).astype(np.int32)
    edges = np.concatenate([0 * edges[:, :1], edges], axis=1)
    left, right = -np.minimum(edges, room[:, :1]), lengths + np.minimum(edges, room[:, 1:])
    begins, ends = np.hstack([left[:, 1:], right[:, :-1]]), np.hstack([left[:, :-1], right[:, 1:]])
    return np.stack([begins, ends], axis=2).astype(np.int32)


@njit(cache=True, nogil=True)
def room_beside(gaps: np.ndarray, turn: np.ndarray, n_fft: int) -> np.ndarray:
    """The samples on each side of each gap, up to one that is filled later or the stream's end."""
    n = len(gaps)
    first, last = gaps[-1, 0] + gaps[-1, 1] - n_fft, gaps[-1, 0]
    room, before, after = np.empty((n, 2), np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    for g in range(n - 1):
        before[g], after[g] = g - 1, g + 1
        while before[g] >= 0 and turn[before[g]] < turn[g]:
            before[g] = before[before[g]]
        room[g, 0] = gaps[g, 0] - (
            first if before[g] < 0 else gaps[before[g], 0] + gaps[before[g], 1]
        )
    for g in range(n - 2, -1, -1):
        while turn[after[g]] < turn[g]:
            after[g] = after[after[g]]
        room[g, 1] = gaps[after[g], 0] - gaps[g, 0] - gaps[g, 1]
    room[-1, 0], room[-1, 1] = (last - first + 1) // 2, (last - first) // 2
    return room


@njit(cache=True, nogil=True)
def fill_profiles(
    lengths: np.ndarray, windows: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gaps of equal shape, such as turnarounds, follow each other and share one profile."""
    n_window = windows.shape[1]
    places, size, span = np.empty(lengths.size, np.int64), np.int64(0), np.int64(0)
    for g in range(lengths.size):
        same = g > 0
        for k in range(n_window):
            same = same and windows[g, k, 0] == windows[g - 1, k, 0]
            same = same and windows[g, k, 1] == windows[g - 1, k, 1]
        places[g] = places[g - 1] if same else size
        size += 0 if same else n_window * lengths[g]
        span = max(span, windows[g, -1, 1] - windows[g, n_window // 2 - 1, 0])
    summed = np.empty(2 * span + 2)  # summed[span + k] = Σ D(j) for j < k, up to a constant
    summed[span] = 0.0
    for k in range(span + 1):
        summed[span + k + 1] = summed[span + k] + covariance[0] - covariance[k % covariance.size]
        summed[span - k] = -summed[span + k + 1]
    profile = np.empty(size, np.float32)
    for g in range(lengths.size):
        if g == 0 or places[g] != places[g - 1]:
            shares = profile[places[g] : places[g] + n_window * lengths[g]]
            _krige(windows[g], summed, span, covariance[0], shares)
    return places, profile


@njit(cache=True, nogil=True, error_model="numpy")
def _krige(
    windows: np.ndarray, summed: np.ndarray, span: int, variance: float, shares: np.ndarray
) -> None:
    """Regress each missing sample on the windows' means.

    The equations use D(k) = C(0) − C(k), bordered by C(0), which keeps digits under red noise.
    """
    n, length = len(windows), shares.size // len(windows)
    rows = np.zeros((n + 1, n + 1 + length))  # the matrix, then a right side for each sample
    for i in range(n):
        begin, end = windows[i, 0], windows[i, 1]
        if begin == end:
            rows[i, i] = 1.0
            continue
        for j in range(n):
            total = 0.0
            for t in range(windows[j, 0], windows[j, 1]):
                total += summed[span + begin - t] - summed[span + end - t]
            rows[i, j] = total / ((end - begin) * max(windows[j, 1] - windows[j, 0], 1))
        for t in range(length):
            rows[i, n + 1 + t] = (summed[span + begin - t] - summed[span + end - t]) / (end - begin)
        rows[i, n] = rows[n, i] = 1.0
    rows[n, n] = -1.0 / variance
    for t in range(length):
        rows[n, n + 1 + t] = 1.0
    _eliminate(rows)
    for k in range(n):
        for t in range(length):
            at = n + 1 + t
            shares[k * length + t] = rows[k, at] if k else 1.0 + rows[n, at] / variance


@njit(cache=True, nogil=True, error_model="numpy")
def _eliminate(rows: np.ndarray) -> None:
    """Gauss–Jordan with pivoting: calling LAPACK for so small a matrix would cost more."""
    n, width = rows.shape
    for i in range(n):
        best = i
        for j in range(i, n):
            best = j if abs(rows[j, i]) > abs(rows[best, i]) else best
        scale = 1.0 / rows[best, i]
        for t in range(width):
            rows[best, t], rows[i, t] = rows[i, t], rows[best, t] * scale
        for j in range(n):
            if j != i:
                row, pivot, factor = rows[j], rows[i], rows[j, i]
                for t in range(width):
                    row[t] -= factor * pivot[t]
