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
from ..observations.noise.residuals import Residual
from ..observations.pointing.mask import PixelMask
from ..observations.settings import Extension
from ..observations.streams import Streams
from ..pointing.lattice import Lattice
from ..system.block import Block
from ..system.exchange import add_rows
from ..system.system import System

_LOUD = 6.5**2
"""A sample's square over its variance. Gaussian noise exceeds it once in 10¹⁰ samples."""
_ECHO, _REACH = 0.25, 4
"""N⁻¹ spreads a loud sample over its neighbours, in time and among the detectors that share its
noise. A square below this share of the largest within so many samples is such an echo."""
_MANY_VISITS = 3.5
"""Interference may repeat on a scan and on its way back. More than that is taken for sky."""
_CHANCE = 1e-3
"""That pure noise has a pixel of raised variance anywhere in the map."""
_EXCESS = 1.5
"""The least such variance over the usual one. Real noise is not steady to much better than that."""
_MOST = 0.01
"""The share of the pixels that one search may find; their neighbours are then added."""


@dataclass
class _Loud:
    """One stream's loud samples, as places on the timeline, and their pixels."""

    stream: tuple[int, str]
    """The observation's `id`, since names may repeat, and the detector."""
    places: np.ndarray
    pixels: np.ndarray

    def without(self, unwanted: np.ndarray) -> "_Loud":
        return _Loud(self.stream, self.places[~unwanted], self.pixels[~unwanted])


class Glitches(Extension):
    """Cuts loud samples, with a margin."""

    def __init__(self) -> None:
        self._loud: list[_Loud] = []
        self._places: dict[tuple[int, str], np.ndarray] = {}

    def add(self, found: list[_Loud], bright: PixelMask | None) -> None:
        """Samples in bright pixels were sky after all, also those that were cut before."""
        self._loud, self._places = self._loud + found, {}
        if bright is not None:
            self._loud = [loud.without(bright.holds(loud.pixels)) for loud in self._loud]
        for loud in self._loud:
            places = (loud.places[:, None] + np.arange(-_REACH, _REACH + 1)).ravel()
            self._places[loud.stream] = np.union1d(self._places.get(loud.stream, places), places)

    def count(self) -> int:
        return sum(places.size for places in self._places.values())

    def flag(self, streams: Streams, det: str, good: np.ndarray) -> None:
        if (places := self._places.get((id(streams.ob), det))) is not None:
            good[places.clip(0, good.size - 1)] = False


class OutlierSearch:
    """Looks at the whitened residuals, N⁻¹(d − Pm), of each block in turn."""

    def __init__(self, system: System) -> None:
        self._system, self._loud = system, list[_Loud]()
        self._sums = np.zeros((system.shape[0], 5))
        """The quiet samples' squares and count, the loud visits, and two moments of all."""
        self._repeated = np.empty(0, np.int64)

    def add(self, ob: Any, residual: Residual | None) -> None:
        """Collective over the ranks that share the block's noise."""
        if residual is None or (block := residual.block) is None:
            return
        sums, visits = block.zero_map(5), [np.empty((0, 2), np.int64)]
        for rows in block.weight.batches(slice(0, len(block.detectors))):
            white, squares = _whitened(block, rows, residual)
            shared = _loudest(squares, block.weight.comm) if block.weight.coupled else None
            for s, row in enumerate(squares, rows.start):
                pixel, top = (
                    block.pointing.pixel[s, 0],
                    _loudest(row[None]) if shared is None else shared,
                )
                quiet = residual.good[s] & (top < _LOUD)
                sums[:, 0] += np.bincount(pixel, row * quiet, len(sums))
                sums[:, 1] += np.bincount(pixel, quiet, len(sums))
                sums[:, 3] += np.bincount(pixel, white[s - rows.start], len(sums))
                sums[:, 4] += np.bincount(pixel, white[s - rows.start] ** 2, len(sums))
                if (at := np.flatnonzero((row > _LOUD) & (row > _ECHO * top))).size:
                    visits.append(np.column_stack([block.pointing.pixels[pixel[at]], at]))
                    self._loud.append(_Loud((id(ob), block.detectors[s]), at, visits[-1][:, 0]))
        sums[:, 2] = _count_visits(block, np.vstack(visits))
        add_rows(self._sums, block.slots, sums)

    def bright_pixels(self, lattice: Lattice, contrast: np.ndarray) -> np.ndarray:
        """This rank's share of the bright pixels and their neighbours. Collective, and once.

        What a plane misses of a source is a small part of its `contrast`. So the weaker the
        evidence in a pixel, the more contrast it takes to blame the sky rather than the noise.
        """
        system = self._system
        system.exchange.sum(self._sums)
        rows = np.flatnonzero(system.exchange.owned)
        (chi2, hits, visits, total, power), n_pixel = (
            self._sums[rows].T,
            ranks.total(system.comm, rows.size),
        )
        raised = (chi2 > _EXCESS * hits) & (special.chdtrc(hits, chi2) < _CHANCE / n_pixel)
        count = system.survey.hits[rows, 0].clip(1.0)
        rms, bright = np.sqrt(power / count), contrast[rows] + np.abs(total) / count
        odd = (raised & (bright > 6.0 * rms)) | ((visits > 1.5) & (bright > 2.0 * rms))
        odd |= visits > _MANY_VISITS
        excess = rms[odd]
        ranked = np.sort(np.concatenate(ranks.everyone(system.comm, excess)))[::-1]
        worst = excess >= ranked[: max(9, int(_MOST * n_pixel))].min(initial=np.inf)
        self._repeated = system.survey.index.pixels[self._sums[:, 2] > 1.5]
        found = system.survey.index.pixels[rows[odd][worst]]
        around = np.append(found, lattice.neighbours(found))
        return np.unique(around[around >= 0])

    def single(self) -> list[_Loud]:
        """The loud samples in pixels that had no other loud visit. After `bright_pixels`."""
        return [loud.without(np.isin(loud.pixels, self._repeated)) for loud in self._loud]


def _whitened(block: Block, rows: slice, residual: Residual) -> tuple[np.ndarray, np.ndarray]:
    """τN⁻¹r, and its squares over their usual size in each stream; zero at flagged samples."""
    weight, tod = block.weight, residual.padded[rows]
    weight.bridge(rows, tod)
    weight.weigh(rows, tod, 1.0)
    white = tod[:, : weight.n_sample]
    squares = np.empty(white.shape, np.float32)
    for s, row in enumerate(white, rows.start):
        good = residual.good[s]
        row *= good * weight.white[s]
        some = row[np.flatnonzero(good)[:: 1 + np.count_nonzero(good) // 4096]]
        usual = np.median(some**2) / special.chdtri(1, 0.5) or np.inf
        squares[s - rows.start] = np.minimum(row**2 / usual, 1e30)
    return white, squares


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
