"""G: keep a stream's good samples, and fill each gap from the samples at its two edges.

The fill is the Wiener prediction from a few means on each side: a smooth curve under red noise,
zero under white noise. G is linear and acts on d − Pm, so any such fill leaves the map unbiased.
The pad that follows the last sample is one more gap, which leads back round to the first.
"""

from dataclasses import dataclass

import ducc0
import numpy as np
from numba import njit

_MAX_REACH = 4096
_WINDOWS = 3
"""On each side of a gap, each wider than the last: 1/f noise is correlated on all scales."""


def padded_length(n_sample: int) -> int:
    """A fast FFT length that leaves a flagged stretch between a stream's end and its start.

    The FFT ties the two ends together across the pad. Under steep noise that costs little once
    the pad is longer than the geometric mean of the stream and a scan, hence the square root.
    The length must not depend on the spectra, or the map would depend on who shares a batch.
    """
    pad = max(0.03 * n_sample, 16.0 * n_sample**0.5)
    return ducc0.fft.good_size(n_sample + int(pad), True)


def find_gaps(good: np.ndarray, n_fft: int) -> np.ndarray:
    """Rows of (start, length), in time order; the last is the pad, which may wrap past n_fft.

    `good` needs a good sample, and must be shorter than n_fft.
    """
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False))
    starts = edges[1::2]
    stops = np.append(edges[2::2], edges[0] + n_fft)
    return np.stack([starts, stops - starts], axis=1)


def straightened(spectrum: np.ndarray) -> np.ndarray | None:
    """N/τ cut down to f⁻² below its knee, with the same variance; None if it is no steeper.

    Under steeper noise the fill extrapolates slopes. That is best for the map, but puts so much
    weight on the edge samples that the plain messenger step hardly moves their pixels.
    """
    limit = 2.0 + (_knee(spectrum) / np.arange(1, spectrum.size)) ** 2
    if np.all(spectrum[1:] <= 1.001 * limit):
        return None
    kept = np.minimum(spectrum[1:], limit)
    return np.append(spectrum[0] + 2.0 * np.sum(spectrum[1:] - kept), kept)


def _knee(spectrum: np.ndarray) -> int:
    return max(1, int(np.argmax(spectrum < 2.0))) if spectrum.min() < 2.0 else spectrum.size


@dataclass
class Bridge:
    """G for one stream."""

    gaps: np.ndarray
    """Rows of (start, length, place in `profile`), in the order they are filled.

    Short gaps come first, so that the windows of a long one can reach across them.
    """
    windows: np.ndarray
    """(gap, window, 2): where each window begins and ends, from the gap's start. Some are empty."""
    profile: np.ndarray
    """For each distinct gap, (window, sample): the share of each mean in each filled sample.

    The means are taken less the first, so that float32 shares keep a large offset accurate.
    """

    @classmethod
    def build(cls, good: np.ndarray, spectrum: np.ndarray, n_fft: int) -> "Bridge":
        """`spectrum` is N/τ for each mode of a real FFT of length n_fft."""
        gaps = find_gaps(good, n_fft)
        order = np.append(np.argsort(gaps[:-1, 1], kind="stable"), len(gaps) - 1)
        room = _room(gaps, np.argsort(order), n_fft)[order]
        windows = _windows(gaps[order, 1], room, n_fft / (2 * np.pi * _knee(spectrum)))
        places, profile = _profiles(gaps[order, 1], windows, _covariance(spectrum, n_fft))
        return cls(np.column_stack([gaps[order], places]), windows, profile)

    def apply(self, tod: np.ndarray) -> None:
        """tod ← G tod. What the gaps held before is never read."""
        _fill(self.gaps, self.windows, self.profile, tod, 1.0)

    def transpose(self, tod: np.ndarray) -> None:
        """tod ← Gᵀ tod, which is zero in the gaps."""
        _fold(self.gaps, self.windows, self.profile, tod, 1.0)

    def good(self, n_fft: int) -> np.ndarray:
        good = np.ones(n_fft, bool)
        _clear(self.gaps, good)
        return good

    def bound(self, n_fft: int) -> np.ndarray:
        """s = |G|ᵀ|G| 1, for which GᵀG ≤ diag(s): the weight that edge samples carry."""
        size, tod = _absolute(self.gaps, self.profile), np.ones(n_fft)
        _fill(self.gaps, self.windows, size, tod, 0.0)
        _fold(self.gaps, self.windows, size, tod, 0.0)
        return tod


def _covariance(spectrum: np.ndarray, n_fft: int) -> np.ndarray:
    """For a single stream, ducc0 is twice as fast with FFTPACK's layout as with complex modes."""
    packed = np.zeros(n_fft)
    packed[0], packed[1::2] = spectrum[0], spectrum[1:]
    return ducc0.fft.r2r_fftpack(packed, (0,), False, False, inorm=2, out=packed)


def _windows(lengths: np.ndarray, room: np.ndarray, knee_time: float) -> np.ndarray:
    """From half of 1/ω, where ω is the knee in radians a sample, out to the gap's length."""
    lengths = lengths[:, None]
    near = np.clip(0.5 * knee_time, 1, 2 * lengths)
    far = np.clip(np.maximum(lengths, 4 * knee_time), 8 * near, 16 * lengths).clip(8, _MAX_REACH)
    near = np.minimum(near, far / 8)
    edges = np.rint(near * (far / near) ** np.linspace(0, 1, _WINDOWS)).astype(np.int32)
    edges = np.concatenate([0 * edges[:, :1], edges], axis=1)
    left, right = -np.minimum(edges, room[:, :1]), lengths + np.minimum(edges, room[:, 1:])
    begins, ends = np.hstack([left[:, 1:], right[:, :-1]]), np.hstack([left[:, :-1], right[:, 1:]])
    return np.stack([begins, ends], axis=2).astype(np.int32)


@njit(cache=True, nogil=True)
def _room(gaps: np.ndarray, turn: np.ndarray, n_fft: int) -> np.ndarray:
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
def _profiles(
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


@njit(cache=True, nogil=True)
def _absolute(gaps: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """The size of the share of each mean itself, not taken less the first."""
    out, n = np.abs(profile), 2 * _WINDOWS
    for g in range(len(gaps)):
        length, place = gaps[g, 1], gaps[g, 2]
        for t in range(place, place + length):
            first = np.float64(profile[t])
            for k in range(1, n):
                first -= profile[t + k * length]
            out[t] = abs(first) * (1.0 + 1e-6)  # rounded up
    return out


@njit(inline="always")
def _window(tod: np.ndarray, start: int, begin: int, end: int) -> np.ndarray:
    at = (start + begin) % tod.size
    return tod[at : at + end - begin]


@njit(inline="always")
def _piece(tod: np.ndarray, start: int, length: int, wrapped: int) -> tuple[np.ndarray, int]:
    """A gap's samples before or after the wrap, and how far into the gap they begin."""
    head = min(length, tod.size - start)
    return (tod[: length - head], head) if wrapped else (tod[start : start + head], 0)


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _fill(
    gaps: np.ndarray, windows: np.ndarray, profile: np.ndarray, tod: np.ndarray, relative: float
) -> None:
    means = np.empty(2 * _WINDOWS)
    for g in range(len(gaps)):
        start, length, place = gaps[g, 0], gaps[g, 1], gaps[g, 2]
        for k in range(means.size):
            window, total = _window(tod, start, windows[g, k, 0], windows[g, k, 1]), 0.0
            for t in range(window.size):
                total += window[t]
            means[k] = total / max(window.size, 1) - (relative * means[0] if k else 0.0)
        for wrapped in range(2):
            piece, skipped = _piece(tod, start, length, wrapped)
            piece[:] = 0.0
            for k in range(means.size if piece.size else 0):
                shares, mean = profile[place + k * length + skipped :], means[k]
                for t in range(piece.size):
                    piece[t] += shares[t] * mean


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _fold(
    gaps: np.ndarray, windows: np.ndarray, profile: np.ndarray, tod: np.ndarray, relative: float
) -> None:
    sums = np.empty(2 * _WINDOWS)
    for g in range(len(gaps) - 1, -1, -1):
        start, length, place = gaps[g, 0], gaps[g, 1], gaps[g, 2]
        sums[:] = 0.0
        for wrapped in range(2):
            piece, skipped = _piece(tod, start, length, wrapped)
            for k in range(sums.size if piece.size else 0):
                shares, total = profile[place + k * length + skipped :], 0.0
                for t in range(piece.size):
                    total += shares[t] * piece[t]
                sums[k] += total
                sums[0] -= relative * total if k else 0.0
            piece[:] = 0.0
        for k in range(sums.size):
            window = _window(tod, start, windows[g, k, 0], windows[g, k, 1])
            share = sums[k] / window.size
            for t in range(window.size):
                window[t] += share


@njit(cache=True, nogil=True)
def _clear(gaps: np.ndarray, good: np.ndarray) -> None:
    for g in range(len(gaps)):
        for wrapped in range(2):
            _piece(good, gaps[g, 0], gaps[g, 1], wrapped)[0][:] = False
