"""The part of the split preconditioner for noise that detectors share.

Shared modes hide any intensity that is smooth across the focal plane, in every direction, while
L links pixels only along the scan and knows only the private noise. What is left of such a sky is
its steps from pixel to pixel. So on large scales A ≈ c·H, where H is the Laplacian that links each
pixel's I to its neighbours', weighted by M, and B gains the term H⁻¹/c. One pass measures c.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .. import ranks
from ..noise.correlated import CorrelatedWeight
from ..system.system import System
from .laplacian import Laplacian
from .preconditioner import Preconditioner
from .split import Split, link_limit
from .walk import WAVENUMBERS

_WEAK = 30.0
"""Shared noise that never exceeds τ by more than this is left to M⁻¹."""
_STIFFER = 2.0
"""A exceeds c·H on all scales but the largest, where c is measured."""
_JUMP = 8
"""A scan that moves this many places in one sample has crossed a seam of the Z-order curve."""
_EVEN_BITS = 0x1555555555555555


def with_shared_modes(
    split: Preconditioner, system: System, z_order: np.ndarray, budget: float, floor: float
) -> Preconditioner:
    """`split` plus H⁻¹/c, with this `floor`; or `split` itself, if that is enough. Collective."""
    if system.composite or system.shape[1] == 2:  # differences, and Q and U, see little of it
        return split
    peak, seams = _inspect(system, z_order)
    if peak < _WEAK:
        return split
    grid = Split(system, z_order, budget, partial(_assemble, seams))

    def smooth(r: np.ndarray) -> np.ndarray:
        return grid.apply(r) - system.binning.solve(r)

    c = _STIFFER * _stiffness(system, smooth)
    if not c > 0.0:
        return split
    return replace(
        split,
        apply=lambda r, lam: split.apply(r, lam) + smooth(r) / (c * lam),
        floor=floor,
        passes=1,
    )


def _inspect(system: System, z_order: np.ndarray) -> tuple[float, np.ndarray]:
    """The shared noise's largest N/τ, and pairs of this rank's pixels that meet across seams."""
    peak, seams = 0.0, [np.empty((0, 2), np.int64)]
    with ranks.together(system.comm):
        for block in system.survey.blocks:
            if not isinstance(block.weight, CorrelatedWeight):
                continue
            peak = max([peak, *(cluster.peak for cluster in block.weight.clusters)])
            place = _rows_and_columns(z_order[block.slots])
            for s in range(0, len(block.detectors), 1 + len(block.detectors) // 8):
                pixel, good = block.pointing.pixel[s, 0], block.weight.good(s)
                moves = np.flatnonzero((pixel[1:] != pixel[:-1]) & good[1:] & good[:-1])
                pairs = np.stack([pixel[moves], pixel[moves + 1]], axis=1)
                far = np.abs(place[pairs[:, 0]] - place[pairs[:, 1]]).max(axis=1) > _JUMP
                seams.append(block.slots[pairs[far]].astype(np.int64))
    return max(ranks.everyone(system.comm, peak)), np.unique(np.sort(np.vstack(seams)), axis=0)


def _rows_and_columns(z_order: np.ndarray) -> np.ndarray:
    both = np.stack([z_order >> 1, z_order], axis=1)
    return np.sum([(both >> 2 * bit & 1) << bit for bit in range(31)], axis=0)


def _neighbours(z_order: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Pairs of each of `rows` and the next pixel along either axis, where that is held."""
    order, pairs = np.argsort(z_order), []
    for axis in (_EVEN_BITS, _EVEN_BITS << 1):
        wanted = ((z_order[rows] | ~axis) + 1) & axis | z_order[rows] & ~axis
        found = order[np.searchsorted(z_order, wanted, sorter=order).clip(max=order.size - 1)]
        pairs.append(np.stack([rows, found], axis=1)[z_order[found] == wanted])
    return np.vstack(pairs)


def _assemble(seams: np.ndarray, system: System, z_order: np.ndarray, budget: float) -> Laplacian:
    """This rank's part of H. A mass as weak as the longest wave makes it definite."""
    owned, white = system.exchange.owned, system.survey.binning[:, 0]
    n_pixel = ranks.total(system.comm, int(owned.sum()))
    laplacian = Laplacian(1, link_limit(budget, 1))
    laplacian.response[:] = WAVENUMBERS**2, WAVENUMBERS**2, WAVENUMBERS**0
    with ranks.together(system.comm):
        ends = np.vstack([_neighbours(z_order, np.flatnonzero(owned)), seams])
        pull = 2.0 * white[ends].prod(axis=1) / white[ends].sum(axis=1).clip(min=1e-300)
        diagonal = np.bincount(ends.ravel(), pull.repeat(2), white.size) + owned * white / n_pixel
        laplacian.add_links(ends, -pull.reshape(-1, 1, 1), z_order)
        laplacian.add_diagonal(diagonal.reshape(-1, 1, 1), z_order)
    return laplacian


def _stiffness(system: System, smooth: Callable[[np.ndarray], np.ndarray]) -> float:
    """vᵀAv / vᵀHv for a smooth random map v, which is the same on any number of ranks."""
    white, owned = system.survey.binning[:, 0], system.exchange.owned
    scrambled = np.sin(12.9898 * system.survey.index.pixels) * 43758.5453 % 1.0 - 0.5
    r = np.zeros(system.shape)
    r[:, 0] = scrambled * np.sqrt(white)
    r[:, 0] = smooth(r)[:, 0] * white  # one solve alone would leave too much of the small scales
    sums = ranks.total(system.comm, np.array([r[owned, 0].sum(), white[owned].sum()]))
    r[:, 0] -= white * sums[0] / sums[1]
    v = system.vector(smooth(r))
    return system.dot(v, system.apply(v)) / max(system.dot(v, system.vector(r)), 1e-300)
