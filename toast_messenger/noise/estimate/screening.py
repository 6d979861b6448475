"""Find the streams whose estimated weight would not be true, by comparing each with its peers.

An estimate takes any lack of noise for precision, so a stream that is quiet because it sees
nothing would outweigh the others. A loud one gets little weight, and is left alone.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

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
        peers = {name: s for name, k, _, s in rows if k == kind and name not in reasons}
        for reason, odd in _odd_ones(list(peers.values())) if len(peers) >= _PEERS else []:
            reasons = {name: reason for name, cut in zip(peers, odd, strict=True) if cut} | reasons
    kept = [row for row in rows if row[0] not in reasons]
    for copy, original in repeats([row[3] for row in kept], np.array([row[2] for row in kept])):
        reasons[kept[copy][0]] = f"it repeats {kept[original][0]}"
    return reasons


def _odd_ones(peers: list[Sketch]) -> Iterator[tuple[str, np.ndarray]]:
    yield QUIET, _below_white(peers[0].freq, np.array([peer.power for peer in peers]))
    yield STRETCH, _drops_out(np.array([peer.activity for peer in peers]))
    means = np.array([peer.means for peer in peers])
    while means.shape[1] > _FEWEST_STEPS:  # the atmosphere may stand out only on longer scales
        steps = np.diff(means)
        correlation, power = _with_common_mode(steps)
        if np.mean(sharing := correlation > _SHARED) > 0.5:
            # One that is as loud as the others gets no undue weight, whatever it sees.
            quiet = power < np.median(power[sharing]) / _QUIET**0.5
            yield BLIND, quiet & (correlation < _UNSHARED)
            yield STRETCH, _drops_out(_pooled(steps**2, _WINDOW))
        means = _pooled(means, 4)


def _below_white(freq: np.ndarray, power: np.ndarray) -> np.ndarray:
    """In any band that the peers pass. Their 1/f noise is no measure: knees differ widely."""
    usual = np.quantile(power, 0.25, axis=0, method="higher")
    if freq.size < 2 or not usual.all():
        return np.zeros(len(power), bool)
    white = Spectrum(freq, usual).white
    passed = usual > 0.5 * white
    return (power < np.minimum(usual, white) / _QUIET)[:, passed].any(axis=1)


def _drops_out(activity: np.ndarray) -> np.ndarray:
    """Whether power[streams, times] falls far below both the stream's own and the peers'."""
    usual = _quantile(activity.T, 0.25)
    # A bright source that most of the others cross is no fault of the rest.
    usual = np.minimum(usual, _quantile(usual[None], 0.5))
    low = (activity < usual / _QUIET) & (activity < _quantile(activity, 0.9)[:, None] / _QUIET)
    return low.sum(axis=1) > _LONG * np.isfinite(activity).sum(axis=1)


def _with_common_mode(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each stream's |correlation| with the sum of the others, and its power, without outliers."""
    size = _quantile(np.abs(steps), 0.75)
    known = np.isfinite(steps)
    own = np.nan_to_num(steps / np.where(size > 0, size, np.inf)[:, None]).clip(-3.0, 3.0)
    others = (own.sum(axis=0) - own) * known
    norm = np.sqrt(np.sum(own**2, axis=1) * np.sum(others**2, axis=1))
    correlation = np.abs(np.sum(own * others, axis=1)) / np.maximum(norm, 1e-30)
    return np.where(known.sum(axis=1) >= _FEWEST_STEPS // 2, correlation, np.nan), size**2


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
