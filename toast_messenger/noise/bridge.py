"""G: keep a stream's good samples, and fill each gap from the samples at its two edges.

The fill is the Wiener prediction from the two edge means: a straight line under red noise,
zero under white noise. G is linear and acts on d − Pm, so any such fill leaves the map unbiased.
The pad that follows the last sample is one more gap, which leads back round to the first.
"""

from dataclasses import dataclass

import ducc0
import numpy as np
from numba import njit

_MAX_WINDOW = 1024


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


@dataclass
class Bridge:
    """G for one stream."""

    gaps: np.ndarray
    """Rows of (start, length, left window, right window), in the order they are filled.

    Short gaps come first, so that the window of a long one can reach across them.
    """
    profile: np.ndarray
    """For each filled sample in that order, its share of the left and of the right mean."""

    @classmethod
    def build(cls, good: np.ndarray, spectrum: np.ndarray, n_fft: int) -> "Bridge":
        """`spectrum` is N/τ for each mode of a real FFT of length n_fft."""
        gaps = find_gaps(good, n_fft)
        order = np.append(np.argsort(gaps[:-1, 1], kind="stable"), len(gaps) - 1)
        # The best window is about half of 1/ω, where ω is the knee in radians a sample.
        knee = max(1, int(np.argmax(spectrum < 2.0))) if spectrum.min() < 2.0 else spectrum.size
        window = int(np.clip(round(n_fft / (4 * np.pi * knee)), 1, _MAX_WINDOW))
        gaps = _add_windows(gaps, np.argsort(order), window, n_fft)[order]
        covariance = ducc0.fft.c2r(spectrum.astype(complex), lastsize=n_fft, forward=False, inorm=2)
        return cls(gaps, _profiles(gaps, covariance))

    def apply(self, tod: np.ndarray) -> None:
        """tod ← G tod. What the gaps held before is never read."""
        _fill(self.gaps, self.profile, tod)

    def transpose(self, tod: np.ndarray) -> None:
        """tod ← Gᵀ tod, which is zero in the gaps."""
        _fold(self.gaps, self.profile, tod)

    def good(self, n_fft: int) -> np.ndarray:
        return _good(self.gaps, n_fft)

    def bound(self, n_fft: int) -> np.ndarray:
        """s = |G|ᵀ|G| 1, for which GᵀG ≤ diag(s): the weight that edge samples carry."""
        size, tod = np.abs(self.profile), np.ones(n_fft)
        _fill(self.gaps, size, tod)
        _fold(self.gaps, size, tod)
        return tod


@njit(cache=True, nogil=True)
def _add_windows(gaps: np.ndarray, turn: np.ndarray, window: int, n_fft: int) -> np.ndarray:
    """Each window ends at the first gap that is filled later, or at the stream's end."""
    n = len(gaps)
    first = gaps[-1, 0] + gaps[-1, 1] - n_fft
    out = np.empty((n, 4), np.int64)
    for g in range(n):
        start, length = gaps[g, 0], gaps[g, 1]
        reach = min(window, 16 * length)
        left, h = min(reach, start - first), g - 1
        while h >= 0 and start - gaps[h, 0] - gaps[h, 1] < left:
            if turn[h] > turn[g]:
                left = start - gaps[h, 0] - gaps[h, 1]
            h -= 1
        right, h, stop = reach, (g + 1) % n, (start + length) % n_fft
        while h < n and gaps[h, 0] - stop < right:
            if turn[h] >= turn[g]:
                right = gaps[h, 0] - stop
            h += 1
        out[g, 0], out[g, 1], out[g, 2], out[g, 3] = start, length, left, right
    return out


@njit(cache=True, nogil=True)
def _within(summed: np.ndarray, width: int) -> float:
    """The mean of D over all pairs in one window."""
    value = 0.0
    for i in range(width):
        value += summed[i + 1]
    return 2.0 * value / width**2


@njit(cache=True, nogil=True)
def _profiles(gaps: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Regress each missing sample on u = (left + right) / 2 and v = left − right.

    Covariances are written with D(k) = C(0) − C(k), which keeps its digits under red noise.
    """
    longest, n_filled = 0, 0
    for g in range(len(gaps)):
        longest = max(longest, gaps[g, 1] + gaps[g, 2] + gaps[g, 3])
        n_filled += gaps[g, 1]
    c0 = covariance[0]
    summed = np.zeros(longest + 2)  # summed[k] = D(0) + … + D(k − 1)
    for k in range(longest + 1):
        summed[k + 1] = summed[k] + (c0 - covariance[k % covariance.size])
    out = np.empty((n_filled, 2), np.float32)
    at = 0
    for g in range(len(gaps)):
        length, left, right = gaps[g, 1], gaps[g, 2], gaps[g, 3]
        d_ll, d_rr, d_lr = _within(summed, left), _within(summed, right), 0.0
        for i in range(left):
            d_lr += (summed[length + i + 1 + right] - summed[length + i + 1]) / (left * right)
        uu, uv, vv = c0 - (d_ll + d_rr + 2 * d_lr) / 4, (d_rr - d_ll) / 2, 2 * d_lr - d_ll - d_rr
        if uu * vv - uv * uv <= 1e-13 * c0 * uu:  # the two windows are the same samples
            uv, vv = 0.0, np.inf
        for t in range(length):
            d_l = (summed[t + 1 + left] - summed[t + 1]) / left
            d_r = (summed[length - t + right] - summed[length - t]) / right
            xu, xv = c0 - (d_l + d_r) / 2, d_r - d_l
            on_u = (xu - uv * xv / vv) / (uu - uv * uv / vv)
            on_v = (xv - uv * on_u) / vv
            out[at, 0], out[at, 1] = on_u / 2 + on_v, on_u / 2 - on_v
            at += 1
    return out


@njit(inline="always")
def _pieces(tod: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, ...]:
    """A gap's two windows, and its samples before and after the wrap."""
    start, stop = gap[0], gap[0] + gap[1]
    wrapped = max(0, stop - tod.size)
    after = stop % tod.size
    return tod[start - gap[2] : start], tod[after : after + gap[3]], tod[start:stop], tod[:wrapped]


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def _fill(gaps: np.ndarray, profile: np.ndarray, tod: np.ndarray) -> None:
    at = 0
    for g in range(len(gaps)):
        left, right, head, tail = _pieces(tod, gaps[g])
        a, b = left.sum() / left.size, right.sum() / right.size
        for piece in (head, tail):
            shares = profile[at:]
            for t in range(piece.size):
                piece[t] = shares[t, 0] * a + shares[t, 1] * b
            at += piece.size


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def _fold(gaps: np.ndarray, profile: np.ndarray, tod: np.ndarray) -> None:
    at = len(profile)
    for g in range(len(gaps) - 1, -1, -1):
        left, right, head, tail = _pieces(tod, gaps[g])
        a = b = 0.0
        for piece in (tail, head):
            at -= piece.size
            shares = profile[at:]
            for t in range(piece.size):
                a += shares[t, 0] * piece[t]
                b += shares[t, 1] * piece[t]
                piece[t] = 0.0
        for t in range(left.size):
            left[t] += a / left.size
        for t in range(right.size):
            right[t] += b / right.size


@njit(cache=True, nogil=True)
def _good(gaps: np.ndarray, n_fft: int) -> np.ndarray:
    good = np.ones(n_fft, np.bool_)
    for g in range(len(gaps)):
        _, _, head, tail = _pieces(good, gaps[g])
        head[:] = False
        tail[:] = False
    return good
