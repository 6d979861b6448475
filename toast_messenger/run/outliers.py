"""What stands out of the residuals: bright pixels, and glitches.

The sky comes back each time that the scan does, and a glitch does not. A pixel whose residuals
stand out on several visits, though less than the map varies around it, holds more structure than
the pointing can model, and is masked. Samples that stand out on one visit alone are cut.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, special

from .. import ranks
from ..io.inputs import Extension
from ..io.pixel_mask import PixelMask
from ..io.residuals import Residual
from ..io.streams import Streams
from ..pointing.lattice import Lattice
from ..solve.block import Block
from ..solve.exchange import add_rows
from ..solve.system import System

_LOUD = 6.5**2
"""A sample's square over its variance. Gaussian noise exceeds it once in 10¹⁰ samples."""
_ECHO, _REACH = 0.25, 4
"""N⁻¹ spreads a loud sample over its neighbours, in time and among the detectors that share its
noise. A square below this share of the largest within so many samples is such an echo."""
_CHANCE = 1e-3
"""That pure noise has a pixel of raised variance anywhere in the map."""
_EXCESS = 1.5
"""The least such variance over the usual one. Real noise is not steady to much better than that."""
_MOST = 0.01
"""The share of the pixels that one search may find; their neighbours are then added."""


class Glitches(Extension):
    """Samples to cut, by observation and detector, as places on the timeline. Observations go by
    their `id`, since names may repeat.
    """

    def __init__(self) -> None:
        self._places: dict[tuple[int, str], np.ndarray] = {}

    def add(self, observation: int, det: str, places: np.ndarray) -> None:
        old = self._places.get((observation, det), places)
        self._places[observation, det] = np.union1d(old, places)

    def count(self) -> int:
        return sum(places.size for places in self._places.values())

    def flag(self, streams: Streams, det: str, good: np.ndarray) -> None:
        good[self._places.get((id(streams.ob), det), [])] = False


@dataclass
class _Loud:
    """One stream's loud samples."""

    observation: int
    detector: str
    places: np.ndarray
    pixels: np.ndarray
    n_sample: int


class OutlierSearch:
    """Looks at the whitened residuals, N⁻¹(d − Pm), of each block in turn."""

    def __init__(self, system: System) -> None:
        self._system, self._loud = system, list[_Loud]()
        self._sums = np.zeros((system.shape[0], 4))
        """The quiet samples' squares and count, the loud visits, and all squares times τ."""
        self._repeated = np.empty(0, np.int64)

    def add(self, ob: Any, residual: Residual | None) -> None:
        """Collective over the ranks that share the block's noise."""
        if residual is None or (block := residual.block) is None:
            return
        sums, visits = block.zero_map(4), [np.empty((0, 2), np.int64)]
        for rows in block.weight.batches(slice(0, len(block.detectors))):
            squares = _whitened_squares(block, rows, residual)
            shared = _loudest(squares, block.weight.comm) if block.weight.coupled else None
            for s, row in enumerate(squares, rows.start):
                pixel, top = (
                    block.pointing.pixel[s, 0],
                    _loudest(row[None]) if shared is None else shared,
                )
                quiet = residual.good[s] & (top < _LOUD)
                sums[:, 0] += np.bincount(pixel, row * quiet, len(sums))
                sums[:, 1] += np.bincount(pixel, quiet, len(sums))
                sums[:, 3] += np.bincount(pixel, row, len(sums)) * block.weight.white[s]
                if (at := np.flatnonzero((row > _LOUD) & (row > _ECHO * top))).size:
                    visits.append(np.column_stack([block.pointing.pixels[pixel[at]], at]))
                    self._loud.append(
                        _Loud(id(ob), block.detectors[s], at, visits[-1][:, 0], row.size)
                    )
        sums[:, 2] = _count_visits(block, np.vstack(visits))
        add_rows(self._sums, block.slots, sums)

    def bright_pixels(self, lattice: Lattice, contrast: np.ndarray) -> np.ndarray:
        """This rank's share of the bright pixels and their neighbours. Collective, and once."""
        system = self._system
        system.exchange.sum(self._sums)
        rows = np.flatnonzero(system.exchange.owned)
        (chi2, hits, visits, power), n_pixel = (
            self._sums[rows].T,
            ranks.total(system.comm, rows.size),
        )
        raised = (chi2 > _EXCESS * hits) & (special.chdtrc(hits, chi2) < _CHANCE / n_pixel)
        bright = contrast[rows] ** 2 * system.survey.hits[rows, 0] > power
        odd = bright & (raised | (visits > 1.5))
        excess = (power / system.survey.hits[rows, 0].clip(1.0))[odd]
        ranked = np.sort(np.concatenate(ranks.everyone(system.comm, excess)))[::-1]
        worst = excess >= ranked[: max(9, int(_MOST * n_pixel))].min(initial=np.inf)
        self._repeated = system.survey.index.pixels[self._sums[:, 2] > 1.5]
        found = system.survey.index.pixels[rows[odd][worst]]
        around = np.append(found, lattice.neighbours(found))
        return np.unique(around[around >= 0])

    def add_glitches(self, glitches: Glitches, bright: PixelMask | None) -> None:
        """The loud samples that the sky does not explain, with a margin. After `bright_pixels`."""
        for loud in self._loud:
            sky = np.isin(loud.pixels, self._repeated)
            sky |= bright is not None and bright.holds(loud.pixels)
            places = loud.places[~sky, None] + np.arange(-_REACH, _REACH + 1)
            glitches.add(loud.observation, loud.detector, places.clip(0, loud.n_sample - 1).ravel())


def _whitened_squares(block: Block, rows: slice, residual: Residual) -> np.ndarray:
    """Over their usual size in each stream, and zero at flagged samples."""
    weight, tod = block.weight, block.buffer(rows)
    squares = tod[:, : weight.n_sample]
    squares[:] = residual.signal[rows]
    weight.bridge(rows, tod)
    weight.backward(rows, weight.forward(rows, tod), 1.0, tod, keep=False)
    for row, good in zip(squares, residual.good[rows], strict=True):
        row *= row * good
        some = row[np.flatnonzero(good)[:: 1 + np.count_nonzero(good) // 4096]]
        row /= np.median(some) / special.chdtri(1, 0.5) or np.inf
    return squares


def _loudest(squares: np.ndarray, comm: ranks.Comm = None) -> np.ndarray:
    """The largest square of any of these streams near each sample."""
    top = np.max(ranks.everyone(comm, squares.max(axis=0, initial=0.0)), axis=0)
    return ndimage.maximum_filter1d(top, 2 * _REACH + 1)


def _count_visits(block: Block, loud: np.ndarray) -> np.ndarray:
    """For each of the block's pixels, from rows of (global pixel, time).

    Detectors that are loud together make one visit, and ranks that see it share it out.
    """
    comm, own = block.weight.comm, block.pointing.pixels
    moves = np.count_nonzero(np.diff(block.pointing.pixel[:1, 0]))
    dwell = max(ranks.everyone(comm, block.weight.n_sample / moves if moves else 0.0))
    parts = ranks.everyone(comm, loud)
    pixels, times = np.unique(np.vstack(parts), axis=0).T
    new = (np.diff(pixels, prepend=-1) != 0) | (np.diff(times, prepend=0) > 4 * dwell + 8 * _REACH)
    counts = np.searchsorted(pixels[new], own, "right") - np.searchsorted(pixels[new], own)
    seen = [np.isin(own, part[:, 0]) for part in parts]
    return counts * seen[ranks.rank(comm)] / np.maximum(np.sum(seen, axis=0), 1)
