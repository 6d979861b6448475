"""B gains Z E⁻¹ Zᵀ, for splines Z and E ≈ ZᵀAZ.

Shared modes hide any intensity that is smooth across the focal plane, in every direction, while
the walk's Laplacian knows only each detector's own noise along the scan. One set of splines has
cells on the scale where that begins. Its short chunks overrate waves much longer than they are,
so wider splines with longer chunks follow, until a few cells span the map. Those serve Q and U
too: without a half-wave plate, the detectors' offsets hide their smoothest modes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ... import ranks
from ...pointing.lattice import Lattice
from ...system.system import System
from ...system.transfer import WAVELENGTHS, Response
from .. import cholesky
from ..links import Links, Spread, TooLarge
from .chunks import Grid, chunk_links
from .splines import Chart, on_places
from .tracks import Tracks

_CHUNK, _LONG_CHUNK = 12, 512
"""The points in a chunk; and for the widest splines."""
_WIDER = 6
"""From one set of splines to the next."""
_ACROSS = 4.0
"""The widest splines have this many cells across the map."""
_UNSAMPLED = 1e-4
"""A hundredth of the fourth power of the widest tracks' step, in cells."""
_LINK_BYTES = 200
"""To sum one entry of E on each rank, and to gather them."""

_WEAK, _CELL, _SMALLEST = 0.15, 0.45, 3.0
"""The finest cells are `_CELL` of the wavelength whose weight has fallen to `_WEAK` of the white
one, and at least `_SMALLEST` pixels. On arrays of 38 to 434 detectors, cells 1.6 times as large
took 1.5 times the passes, and smaller ones took longer to build than they saved."""


@dataclass(frozen=True)
class Sky:
    """What the coarse term needs to know beyond the system."""

    lattice: Lattice
    resolution: float
    """A pixel's side, in radians."""
    response: Response

    def cell(self) -> float:
        weights = np.log(np.minimum.accumulate(self.response.relative_weight).clip(1e-300))
        finest = WAVELENGTHS[0] * min(1.0, np.exp(weights[0]) / _WEAK) ** 0.25
        wavelength = np.exp(
            np.interp(-np.log(_WEAK), -weights, np.log(WAVELENGTHS), np.log(finest))
        )
        return max(_SMALLEST, _CELL * float(wavelength))


class CoarseTerm:
    """Rank 0 alone holds the factors, so that every rank gets the same bits. All is collective."""

    def __init__(
        self, system: System, sky: Sky, cell: float, polarised: bool, budget: float
    ) -> None:
        """`cell` is in pixels. Raises `TooLarge` on all ranks if one needs over `budget` bytes."""
        self._system, comm = system, system.comm
        frames = sky.lattice.frames(system.survey.index.pixels)
        flat = Chart(frames[:, 0], sky.resolution, comm).frames(frames)
        grids = _grids(system, cell, polarised)
        links = [Links(1, int(min(budget / _LINK_BYTES, 2**28))) for _ in grids]
        with ranks.together(comm):
            fits = True
            for block in system.survey.blocks:  # to the end, as their tracks are collective
                for tracks in Tracks.of(block, flat[block.slots], cell):
                    for grid, sums in zip(grids, links, strict=True):
                        for nodes, ends, values in chunk_links(tracks, grid) if fits else []:
                            fits &= sums.add(ends, values, Spread.onto(nodes)) == len(ends)
            if not fits:
                raise TooLarge
        places, steps = flat[:, 0], _steps(system, frames)
        self._levels = [
            _Level.of(system, places, steps, *pair, budget)
            for pair in zip(grids, links, strict=True)
        ]

    def __call__(self, r: np.ndarray) -> np.ndarray:
        system, solved = self._system, 1.0 * self._system.binning.solved
        own = system.binning.scale(r, solved) * system.exchange.owned[:, None]
        z = np.zeros_like(r)
        for level in self._levels:
            x = np.zeros(level.size)
            x[level.numbers] = level.splines.T @ own[:, level.stokes]
            ranks.add_on_root(system.comm, x)
            x = x if level.inverse is None else level.inverse(x)
            ranks.broadcast(system.comm, x)
            z[:, level.stokes] += level.splines @ x[level.numbers]
        return system.binning.scale(z, solved)


def _grids(system: System, cell: float, polarised: bool) -> list[Grid]:
    side = ranks.total(system.comm, int(system.exchange.owned.sum())) ** 0.5
    grids, widest_cell = [Grid(cell, 1, _CHUNK)], max(cell, side / _ACROSS)
    while _WIDER * grids[-1].cell < 0.5 * widest_cell:
        thinning = grids[-1].thinning * _WIDER
        grids.append(Grid(cell * thinning, thinning, _CHUNK))
    thinning = max(1, int(0.5 * widest_cell / cell))
    widest = Grid(widest_cell, thinning, _LONG_CHUNK, widest=True)
    grids = [*grids, widest] if widest_cell > 1.5 * cell else [widest]
    return grids * (system.shape[1] != 2) + [replace(widest, polarised=True)] * polarised


@dataclass
class _Level:
    splines: sparse.csr_array
    stokes: slice
    numbers: np.ndarray
    """(node, Stokes): where this rank's unknowns lie among all `size`."""
    size: int
    inverse: Callable[[np.ndarray], np.ndarray] | None

    @classmethod
    def of(
        cls,
        system: System,
        places: np.ndarray,
        steps: np.ndarray,
        grid: Grid,
        links: Links,
        budget: float,
    ) -> "_Level":
        comm, cell = system.comm, grid.cell
        first, width = (int(system.shape[1] > 2), 2) if grid.polarised else (0, 1)
        white = system.survey.binning[:, 0] * system.exchange.owned / width
        # What the pointing gets wrong within pixels counts at the white level: steps and bends.
        # In Q and U, bends also stand for what the tracks miss between their points.
        bends = _UNSAMPLED if grid.polarised else 1.0 / (720 * cell**4)
        own, splines, ends, values = on_places(
            places / cell, white * steps / (12 * cell**2), white * bends
        )
        own = 2 * own[:, None] + np.arange(width)
        ends = np.hstack([own[ends].reshape(2, -1), links.ends.T])
        values = np.append(0.5 * values.repeat(width), links.blocks)
        nodes = np.unique(np.concatenate(ranks.everyone(comm, np.union1d(own, ends))))
        half = sparse.csr_array((values, np.searchsorted(nodes, ends)), shape=(nodes.size,) * 2)
        half, inverse = ranks.total_on_root(comm, half), None
        with ranks.together(comm):
            if half is not None:
                diagonal = 2.0 * np.abs(half.diagonal())
                ridge = 1e-12 * diagonal + 1e-20 * diagonal.max() + (diagonal == 0.0)
                matrix = sparse.csr_array(half + half.T + sparse.diags_array(ridge))
                (inverse,) = cholesky.inverses([(matrix, 1)], budget)
        return cls(
            splines, slice(first, first + width), np.searchsorted(nodes, own), nodes.size, inverse
        )


def _steps(system: System, frames: np.ndarray) -> np.ndarray:
    """The share of a plane's steps that the pointing leaves in each pixel."""
    if system.slopes is None:
        return np.ones(len(frames))
    axes = system.slopes.apply(np.ascontiguousarray(frames[:, 0]))[:, 3:].reshape(-1, 2, 3)
    return 0.5 * np.sum(
        (np.einsum("pai,pbi->pab", frames[:, 1:], axes) - np.eye(2)) ** 2, axis=(1, 2)
    )
