"""Streams that hold the same white noise, whose difference would seem to have none."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .sketch import Sketch

_EXACT, _NEAR = 1e-4, 0.05
"""1 − |correlation| of a copy with 1.4% and with 33% of other noise."""
_CLOSER = 10.0
"""A near copy is this much closer than streams usually are to their nearest, as in one feed."""
_FEWEST = 64
"""Samples that two streams must both have. Chance then gives correlations of ±0.2 at most."""
_ROWS = 128
"""Of the matrix of all pairs, held at once."""


def repeats(sketches: Sequence[Sketch], directions: np.ndarray) -> Iterator[tuple[int, int]]:
    """The index of each copy, with that of the stream that stays."""
    if len(sketches) < 2:
        return
    nearest, pairs = np.empty(len(sketches)), []
    for first, distance in _distances(sketches):
        nearest[first : first + len(distance)] = distance.min(axis=1)
        i, j = np.nonzero(distance < _NEAR)
        pairs.append((first + i, j, distance[i, j]))
    i, j, distance = map(np.concatenate, zip(*pairs, strict=True))
    close = distance < max(_EXACT, np.quantile(nearest, 0.75, method="higher") / _CLOSER)
    links = coo_array((np.ones(close.sum()), (i[close], j[close])), shape=(len(sketches),) * 2)
    labels = connected_components(links, directed=False)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        alike = np.flatnonzero(labels == label)
        original = _original(alike, sketches, directions)
        yield from ((int(copy), original) for copy in alike if copy != original)


def _distances(sketches: Sequence[Sketch]) -> Iterator[tuple[int, np.ndarray]]:
    """Rows of 1 − |correlation|, over the samples that both have and that are no outliers."""
    values = np.zeros((len(sketches), sketches[0].detail.size), np.float32)
    known = np.zeros_like(values)
    for row, mask, sketch in zip(values, known, sketches, strict=True):
        sizes = np.abs(sketch.detail)
        if (seen := sizes[sizes > 0]).size:
            scale = np.median(seen)
            mask[:] = usual = sizes < 6 * scale  # 4σ
            row[usual] = sketch.detail[usual] / scale
    squares = values**2
    for first in range(0, len(values), _ROWS):
        rows = slice(first, first + _ROWS)
        norm = np.sqrt((squares[rows] @ known.T) * (known[rows] @ squares.T))
        distance = 1.0 - np.abs(values[rows] @ values.T) / np.maximum(norm, 1e-30)
        distance[known[rows] @ known.T < _FEWEST] = 1.0
        np.fill_diagonal(distance[:, first:], 1.0)
        yield first, distance


def _original(alike: np.ndarray, sketches: Sequence[Sketch], directions: np.ndarray) -> int:
    """The one whose pointing the signal belongs to, as far as the other streams can tell.

    It lies nearest to the stream whose slow signal is most like theirs, and then has the most
    ordinary noise level.
    """
    others = np.setdiff1d(np.arange(len(sketches)), alike)
    if not others.size:
        return int(alike[0])
    own, likeness = np.diff(sketches[alike[0]].means), np.zeros(others.size)
    for k, other in enumerate(others):
        steps = np.diff(sketches[other].means)
        both = np.isfinite(own + steps)
        if norm := np.linalg.norm(own[both]) * np.linalg.norm(steps[both]):
            likeness[k] = abs(own[both] @ steps[both]) / norm
    if likeness.max() > 0.5:  # far beyond chance
        apart = np.linalg.norm(directions[alike] - directions[others[likeness.argmax()]], axis=1)
        alike = alike[apart <= apart.min() + 1e-9]
    level = np.log([sketch.power[-1:].sum() + 1e-300 for sketch in sketches])
    odd = np.abs(level[alike] - np.median(level[others]))
    return int(alike[np.argmax(odd < odd.min() + 0.2)])  # flags alone move a level by a few percent
