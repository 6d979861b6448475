"""Where on the sphere a stream's samples lie."""

from typing import Any

import numpy as np

from .compact import Pointing
from .kernels import OFFSET_UNIT
from .lattice import Lattice


def directions(
    pointing: Pointing, lattice: Lattice, streams: Any, samples: np.ndarray, component: Any = 0
) -> np.ndarray:
    """Vectors for indices that broadcast; the pixels' centres if the pointing has no offsets."""
    pixels = pointing.pixels[pointing.pixel[streams, component, samples]]
    frames = lattice.frames(pixels.ravel()).reshape(*pixels.shape, 3, 3)
    if pointing.offsets is None:
        return frames[..., 0, :]
    offsets = OFFSET_UNIT * pointing.offsets[streams, samples]
    return frames[..., 0, :] + np.einsum("...a,...ai->...i", offsets, axes_of(frames))


def axes_of(frames: np.ndarray) -> np.ndarray:
    """(..., 2, 3): how the direction moves with one pixel in x and in y."""
    centre, x, y = np.moveaxis(frames, -2, 0)
    axes = np.stack([np.cross(y, centre), np.cross(centre, x)], axis=-2)
    area = np.einsum("...i,...i", axes[..., 0, :], x)[..., None, None]
    return axes / np.where(area != 0.0, area, np.inf)
