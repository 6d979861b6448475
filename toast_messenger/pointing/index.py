"""Dense numbers for the few pixels of a large pixelisation that the data hits."""

import numpy as np
from numba import njit

_PAGE_BITS = 10
_PAGE = 1 << _PAGE_BITS


class PixelIndex:
    """Numbers pixels 0, 1, 2, … in the order they are first seen.

    A number never changes, so maps can grow while the data streams past. Scan order also
    keeps pixels that are read together close in memory.
    """

    def __init__(self, n_pix: int) -> None:
        self._pages = np.full((n_pix >> _PAGE_BITS) + 1, -1, np.int32)
        self._numbers = np.empty(0, np.int32)
        self._pixels = np.empty(0, np.int64)
        self._n_page = 0
        self.size = 0

    @property
    def pixels(self) -> np.ndarray:
        """The global pixel behind each number."""
        return self._pixels[: self.size]

    def add(self, pixels: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The numbers of `pixels`, which lie below n_pix. A negative one gets 0 and is not kept."""
        if out is None:
            out = np.empty(pixels.size, np.uint32)
        self._n_page = _open_pages(pixels, self._pages, self._n_page)
        self._numbers = _grown(self._numbers, self._n_page * _PAGE)
        self._pixels = _grown(self._pixels, min(self._n_page * _PAGE, self.size + pixels.size))
        self.size = _number(pixels, self._pages, self._numbers, self._pixels, self.size, out)
        return out


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    if array.size >= size:
        return array
    return np.concatenate(
        [array, np.full(max(size - array.size, array.size // 2), -1, array.dtype)]
    )


@njit(cache=True, nogil=True)
def _open_pages(pixels: np.ndarray, pages: np.ndarray, n_page: int) -> int:
    for pixel in pixels:
        if pixel >= 0 and pages[pixel >> _PAGE_BITS] < 0:
            pages[pixel >> _PAGE_BITS] = n_page
            n_page += 1
    return n_page


@njit(cache=True, nogil=True)
def _number(
    pixels: np.ndarray,
    pages: np.ndarray,
    numbers: np.ndarray,
    seen: np.ndarray,
    size: int,
    out: np.ndarray,
) -> int:
    for i in range(pixels.size):
        pixel = pixels[i]
        if pixel < 0:
            out[i] = 0
            continue
        place = pages[pixel >> _PAGE_BITS] * _PAGE + (pixel & (_PAGE - 1))
        if numbers[place] < 0:
            numbers[place] = size
            seen[size] = pixel
            size += 1
        out[i] = numbers[place]
    return size
