"""A set of pixels, the same on every rank."""

import zlib
from typing import Any

import numpy as np
from toast.pixels import PixelData

from ... import ranks
from .geometry import Geometry


class PixelMask:
    """One bit for each pixel of a pixelisation."""

    def __init__(self, n_pix: int) -> None:
        self._bits = np.zeros(n_pix // 8 + 1, np.uint8)

    @classmethod
    def read(cls, data: Any, key: str, geometry: Geometry, comm: ranks.Comm) -> "PixelMask":
        """The pixels in which any rank's part of `data[key]` is not zero. Collective."""
        with ranks.together(comm):
            given: Any = data.get(key)
            if not isinstance(given, PixelData):
                raise ValueError(
                    f"mask={key!r} is not the key of a PixelData in the data. Put a map there that "
                    "is 1 in the pixels to mask and 0 elsewhere."
                )
            dist = given.distribution
            found, wanted = Geometry.of_distribution(dist).describe(), geometry.describe()
            unlabelled = not (hasattr(dist, "wcs") or hasattr(dist, "nest"))
            if found != wanted and not (unlabelled and dist.n_pix == geometry.n_pix):
                raise ValueError(
                    f"mask={key!r} has the pixels {found}, but the map has {wanted}. "
                    "Give a mask with the map's pixels."
                )
            submaps, places = np.nonzero(given.data[..., 0])
            own = np.asarray(dist.local_submaps, int)[submaps] * dist.n_pix_submap + places
        return cls(geometry.n_pix).with_pixels(own.astype(int), comm)

    def with_pixels(self, pixels: np.ndarray, comm: ranks.Comm) -> "PixelMask":
        """This mask and all ranks' `pixels`. Collective."""
        other = PixelMask(8 * (self._bits.size - 1))
        other.add(self)
        places, rows = np.unique(pixels >> 3, return_inverse=True)
        bits = np.zeros(places.size, np.uint8)
        np.bitwise_or.at(bits, rows, (1 << (pixels & 7)).astype(np.uint8))
        for where, values in ranks.everyone(comm, (places, bits)):
            other._bits[where] |= values
        return other

    def add(self, other: "PixelMask | None") -> None:
        if other is not None:
            self._bits |= other._bits

    def holds(self, pixels: np.ndarray) -> np.ndarray:
        """Whether each pixel is masked. A negative one is not."""
        return (self._bits.take(pixels >> 3, mode="clip") >> (pixels & 7) & 1 != 0) & (pixels >= 0)

    def checksum(self) -> int:
        return zlib.crc32(self._bits.data)
