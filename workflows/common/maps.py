"""TOAST's distributed maps as plain arrays."""

from typing import Any

import numpy as np


def whole(product: Any, pixels: np.ndarray | None = None) -> np.ndarray:
    """A PixelData as one (pixel, value) array on every rank, or only its rows at `pixels`.

    Pixels that no rank holds are zero. Collective.
    """
    dist = product.distribution
    own = (dist.local_submaps, product.data)
    submap, offset = np.divmod(
        np.arange(dist.n_pix) if pixels is None else pixels, dist.n_pix_submap
    )
    rows = np.zeros((submap.size, product.n_value))
    for submaps, values in [own] if dist.comm is None else dist.comm.allgather(own):
        place = np.full(dist.n_submap, -1)
        place[submaps] = np.arange(len(submaps))
        held = place[submap] >= 0
        rows[held] = values[place[submap[held]], offset[held]]
    return rows
