"""G and Gᵀ for one contiguous stream. `Bridge` says what `gaps`, `windows` and `profile` hold."""

import numpy as np
from numba import njit

from ...lanes import WIDTH, load, prefetch, splat, store, total
from .layout import WINDOWS

MEANS = 2 * WINDOWS


@njit(inline="always")
def window_start(start: int, begin: int, n_fft: int) -> int:
    """Only the pad's far side lies past the end, and no window straddles it."""
    return start + begin - (n_fft if start + begin >= n_fft else 0)


@njit(inline="always")
def _piece(start: int, length: int, n_fft: int, wrapped: int) -> tuple[int, int, int]:
    """A gap before or after the wrap: its first sample, its length, and how far in it begins."""
    head = min(length, n_fft - start)
    return (0, length - head, head) if wrapped else (start, head, 0)


@njit(cache=True, nogil=True, error_model="numpy")
def fill(
    gaps: np.ndarray,
    windows: np.ndarray,
    profile: np.ndarray,
    tod: np.ndarray,
    relative: float,
    common: np.ndarray | None,
) -> None:
    """With `common`, take it from each window's sum, and add the fills to what the gaps hold."""
    means = np.empty(MEANS)
    for g in range(len(gaps)):
        start, length, place = gaps[g, 0], gaps[g, 1], gaps[g, 2]
        _fetch(gaps, windows, tod, min(g + 1, len(gaps) - 1))
        for k in range(MEANS):
            at, size = window_start(start, windows[g, k, 0], tod.size), _size(windows, g, k)
            sums = splat(0.0)
            for t in range(0, size, WIDTH):
                sums += load(tod, at + t, size - t)
            value = total(sums)
            if common is not None:
                value -= common[g, k]
            means[k] = value / max(size, 1) - (relative * means[0] if k else 0.0)
        for wrapped in range(2):
            at, size, skipped = _piece(start, length, tod.size, wrapped)
            for t in range(0, size, WIDTH):
                filled = splat(0.0) if common is None else load(tod, at + t, size - t)
                for k in range(MEANS):
                    shares = load(profile, place + k * length + skipped + t, size - t)
                    filled += shares * splat(means[k])
                store(tod, at + t, size - t, filled)


@njit(cache=True, nogil=True, error_model="numpy")
def fold(
    gaps: np.ndarray,
    windows: np.ndarray,
    profile: np.ndarray,
    tod: np.ndarray,
    relative: float,
    common: np.ndarray | None,
) -> None:
    """The transpose of `fill`. It sets `common` if that is given, and else clears the gaps."""
    sums = np.empty(MEANS)
    for g in range(len(gaps) - 1, -1, -1):
        start, length, place = gaps[g, 0], gaps[g, 1], gaps[g, 2]
        _fetch(gaps, windows, tod, max(g - 1, 0))
        for k in range(MEANS):
            products = splat(0.0)
            for wrapped in range(2):
                at, size, skipped = _piece(start, length, tod.size, wrapped)
                for t in range(0, size, WIDTH):
                    shares = load(profile, place + k * length + skipped + t, size - t)
                    products += shares * load(tod, at + t, size - t)
            sums[k] = total(products)
            sums[0] -= relative * sums[k] if k else 0.0
        if common is None:
            for wrapped in range(2):
                at, size, _ = _piece(start, length, tod.size, wrapped)
                for t in range(0, size, WIDTH):
                    store(tod, at + t, size - t, splat(0.0))
        for k in range(MEANS):
            at, size = window_start(start, windows[g, k, 0], tod.size), _size(windows, g, k)
            share = sums[k] / max(size, 1)
            if common is not None:
                common[g, k] = -share
            for t in range(0, size, WIDTH):
                store(tod, at + t, size - t, load(tod, at + t, size - t) + splat(share))


@njit(cache=True, nogil=True)
def clear(gaps: np.ndarray, values: np.ndarray) -> None:
    for g in range(len(gaps)):
        for wrapped in range(2):
            at, size, _ = _piece(gaps[g, 0], gaps[g, 1], values.size, wrapped)
            for t in range(at, at + size):
                values[np.uint64(t)] = 0


@njit(inline="always")
def _fetch(gaps: np.ndarray, windows: np.ndarray, tod: np.ndarray, g: int) -> None:
    """Gaps are not taken in time order, so the processor cannot foresee which comes next."""
    for t in range(windows[g, WINDOWS - 1, 0], windows[g, -1, 1], WIDTH):
        prefetch(tod, gaps[g, 0] + t)


@njit(inline="always")
def _size(windows: np.ndarray, g: int, k: int) -> int:
    return windows[g, k, 1] - windows[g, k, 0]
