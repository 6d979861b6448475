"""Find the streams whose estimated weight would not be true, by comparing each with its peers.

An estimate takes any lack of noise for precision, so a stream that is quiet because it sees
nothing would outweigh the others. A loud one gets little weight, and is left alone.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from ... import ranks
from ..spectrum import Spectrum
from .repeats import repeats
from .sketch import Sketch

FEW = "it has hardly any good samples"
QUIET = "it is far quieter than the others, at some or all frequencies"
STRETCH = "it is stuck or dead for part of the time"
BLIND = "it does not see the noise that the others share"

_FEWEST = 0.1
"""Of the fullest stream's good samples. Below this, a spectrum is mostly that of the gaps' fill."""
_PEERS = 4
"""Among fewer streams, none can be called the odd one."""
_QUIET = 16.0
"""In power, below the peers' lower quartile. The NETs of one band differ by 2 or 3, not by 4."""
_LONG = 0.01
"""The share of the time for which a stream must be dead. Less is left to the glitch search."""
_SHARED, _UNSHARED = 0.6, 0.4
"""Correlations with the common mode. Chance gives ±0.18 over the fewest steps that are used."""
_FEWEST_STEPS, _WINDOW = 32, 12
_FEWEST_WINDOWS = 16
"""With fewer, every one of them may hold a bright source."""


def screen(
    names: Sequence[str],
    kinds: Sequence[Hashable],
    directions: np.ndarray,
    signal: Sequence[np.ndarray],
    good: Sequence[np.ndarray],
    comm: ranks.Comm = None,
) -> dict[str, str]:
    """Why each stream of any rank should be cut. Collective.

    Streams of one kind should look alike. `directions` are unit vectors in the focal plane.
    """
    mine = [
        (name, kind, direction, Sketch.of(row, mask))
        for name, kind, direction, row, mask in zip(
            names, kinds, directions, signal, good, strict=True
        )
    ]
    rows = sorted((row for part in ranks.everyone(comm, mine) for row in part), key=lambda r: r[0])
    reasons: dict[str, str] = {}
    with ranks.together(comm):
        if ranks.rank(comm) == 0:
            reasons = _judge(rows)
    return ranks.from_root(comm, reasons)


def _judge(rows: list[tuple[str, Hashable, np.ndarray, Sketch]]) -> dict[str, str]:
    fullest = max((sketch.n_good for *_, sketch in rows), default=0)
    reasons = {name: FEW for name, *_, sketch in rows if sketch.n_good < _FEWEST * fullest}
    for kind in {row[1] for row in rows}:
        peers = [row for row in rows if row[1] == kind and row[0] not in reasons]
        if len(peers) < _PEERS:
            continue
        names, _, directions, sketches = zip(*peers, strict=True)
        for reason, odd in _odd_ones(sketches, np.array(directions)):
            reasons = {name: reason for name, cut in zip(names, odd, strict=True) if cut} | reasons
    kept = [row for row in rows if row[0] not in reasons]
    for copy, original in repeats([row[3] for row in kept], np.array([row[2] for row in kept])):
        reasons[kept[copy][0]] = f"it repeats {kept[original][0]}"
    return reasons


def _odd_ones(peers: Sequence[Sketch], directions: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    yield QUIET, _below_white(peers)
    yield STRETCH, _drops_out(np.array([peer.activity for peer in peers]))
    means = np.array([peer.means for peer in peers])
    _, close = KDTree(directions).query(directions, 2)
    nearest = np.where(close[:, 0] == np.arange(len(peers)), close[:, 1], close[:, 0])
    while means.shape[1] > _FEWEST_STEPS:  # the atmosphere may stand out only on longer scales
        steps = np.diff(means)
        with_all, with_nearest, power = _correlations(steps, nearest)
        # Across a wide field only neighbours see the same air. That is weaker evidence.
        for correlation, margin in (
            (with_all, _QUIET**0.5),
            (np.fmax(with_all, with_nearest), _QUIET),
        ):
            if np.mean(sharing := correlation > _SHARED) > 0.5:
                # One that is as loud as the others gets no undue weight, whatever it sees.
                quiet = power < np.median(power[sharing]) / margin
                # The air is always there. A bright source, which some may miss, is not.
                activity = _pooled(steps**2, _WINDOW)
                quiet &= power < _quantile(_quantile(activity[sharing].T, 0.5)[None], 0.1) / 2
                yield BLIND, quiet & (correlation < _UNSHARED)
                if activity.shape[1] >= _FEWEST_WINDOWS:
                    yield STRETCH, _drops_out(activity)
                break
        means = _pooled(means, 4)


def _below_white(peers: Sequence[Sketch]) -> np.ndarray:
    """In any band that the peers pass. Their 1/f noise is no measure: knees differ widely."""
    power, levels = np.array([p.power for p in peers]), np.array([p.level for p in peers])
    usual, level = (np.quantile(x, 0.25, axis=0, method="higher") for x in (power, levels))
    quiet = levels < level / _QUIET
    if usual.size < 2 or not usual.all():
        return quiet
    # The spectrum of a bright source looks like a filter's passband, but leaves `level` alone.
    white = min(Spectrum(peers[0].freq, usual).white, 1.5 * level)
    return quiet | (power < np.minimum(usual, white) / _QUIET)[:, usual > 0.5 * white].any(axis=1)


def _drops_out(activity: np.ndarray) -> np.ndarray:
    """Whether power[streams, times] falls far below both the stream's own and the peers'."""
    usual = _quantile(activity.T, 0.25)
    # A bright source that most of the others cross is no fault of the rest.
    usual = np.minimum(usual, _quantile(usual[None], 0.1))
    low = (activity < usual / _QUIET) & (activity < _quantile(activity, 0.9)[:, None] / _QUIET)
    return low.sum(axis=1) > _LONG * np.isfinite(activity).sum(axis=1)


def _correlations(steps: np.ndarray, nearest: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each stream's |correlation| with the sum of the others and with its nearest; and its power.

    Outliers count for little in all three.
    """
    size, known = _quantile(np.abs(steps), 0.75), np.isfinite(steps)
    own = np.nan_to_num(steps / np.where(size > 0, size, np.inf)[:, None]).clip(-3.0, 3.0)

    def correlation(other: np.ndarray) -> np.ndarray:
        norm = np.sqrt(np.sum(own**2, axis=1) * np.sum(other**2 * known, axis=1))
        found = np.abs(np.sum(own * other, axis=1)) / np.maximum(norm, 1e-30)
        return np.where(known.sum(axis=1) >= _FEWEST_STEPS // 2, found, np.nan)

    return correlation(own.sum(axis=0) - own), correlation(own[nearest]), size**2


def _pooled(values: np.ndarray, size: int) -> np.ndarray:
    """Means of `size` columns; NaN where over a quarter of them are."""
    groups = values[:, : values.shape[1] // size * size].reshape(len(values), -1, size)
    count = np.isfinite(groups).sum(axis=2)
    return np.nansum(groups, axis=2) / np.where(count >= 0.75 * size, count, np.nan)


def _quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Of each row's numbers, rounding up; NaN if it has none."""
    if not values.size:
        return np.full(len(values), np.nan)
    last = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0)
    return np.sort(values, axis=1)[np.arange(len(values)), np.ceil(share * last).astype(int)]
