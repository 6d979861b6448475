"""Pixel numbers on a Z-order curve, where dropping two bits merges a square of four pixels."""

import healpy as hp
import numpy as np

from .geometry import Geometry


def z_order(geometry: Geometry, pixels: np.ndarray) -> np.ndarray:
    """The NEST number of a HEALPix pixel; the interleaved row and column bits of a WCS pixel."""
    if geometry.wcs is None:
        return pixels if geometry.nest else hp.ring2nest(geometry.nside, pixels)
    row, column = np.divmod(pixels, geometry.shape[1])
    place = np.zeros_like(pixels)
    for bit in range(max(geometry.shape).bit_length()):
        place |= (column >> bit & 1) << 2 * bit | (row >> bit & 1) << 2 * bit + 1
    return place
