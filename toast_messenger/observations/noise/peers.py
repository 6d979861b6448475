"""What the focalplane says of which streams should look alike."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

_DEMODULATED = re.compile(r"demod\d+[ri]?_")
_NEXT_BAND = 1.1
"""Band centres scatter by a few percent, and neighbouring bands lie 20% or more apart."""


def kinds_and_directions(ob: Any, detectors: Sequence[str]) -> tuple[list[Hashable], np.ndarray]:
    """A kind is one band and one product of demodulation. Directions are in the focal plane."""
    table = ob.telescope.focalplane.detector_data
    index = {str(name): row for row, name in enumerate(table["name"])}
    rows = [index[det] for det in detectors]
    bands = np.zeros(len(table), int)
    if "band" in table.colnames:
        bands = np.unique(np.asarray(table["band"], str), return_inverse=True)[1]
    elif "bandcenter" in table.colnames:
        centres, where = np.unique(np.asarray(table["bandcenter"], float), return_inverse=True)
        bands = np.cumsum(np.r_[False, centres[1:] > _NEXT_BAND * centres[:-1]])[where]
    products = [found[0] if (found := _DEMODULATED.match(det)) else "" for det in detectors]
    x, y, z, w = np.asarray(table["quat"], float)[rows].T
    directions = np.transpose([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)])
    return list(zip(products, bands[rows].tolist(), strict=True)), directions
