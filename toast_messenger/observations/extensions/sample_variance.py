"""Exact gaps and per-sample variances, from an observation's detector data."""

import numpy as np

from ...system.block import Block
from ...terms.sample_noise import SampleNoise
from ..settings import Extension
from ..streams import Streams


class SampleVariance(Extension):
    def __init__(self, key: str | None) -> None:
        """`key` names the detector data that holds N₁; with none, N₁ is only the gaps."""
        self._key = key
        self.detdata_keys = () if key is None else (key,)

    def flag(self, streams: Streams, det: str, good: np.ndarray) -> None:
        if self._key is not None:
            good &= self._read(streams, self._key, det) != np.inf

    def attach(self, streams: Streams, block: Block) -> None:
        variances = (self._variance(streams, block, s) for s in range(len(block.detectors)))
        term = SampleNoise(block.weight, variances, streams.common_good(block))
        block.terms.append(term)
        block.weight.peak += term.peak

    def _variance(self, streams: Streams, block: Block, s: int) -> np.ndarray | float:
        if self._key is None:
            return 0.0
        variance = self._read(streams, self._key, block.detectors[s])
        bad = streams.timeline.take(block.weight.good(s) & ~(variance >= 0))
        if bad.any():
            raise ValueError(
                f"{streams.where(block.detectors[s])}: sample_variance {self._key!r} is negative "
                f"or NaN at unflagged sample {np.argmax(bad)}. Use infinity to cut a sample."
            )
        return variance

    @staticmethod
    def _read(streams: Streams, key: str, det: str) -> np.ndarray:
        units, wanted, values = (
            streams.units[key],
            streams.settings.units**2,
            streams.detdata[key][det],
        )
        if not units.is_equivalent(wanted) or values.ndim != 1:
            raise ValueError(
                f"Observation {streams.name!r}: sample_variance {key!r} has units '{units}' and "
                f"sample shape {values.shape[1:]}. Create it with one value for each sample, in "
                f"units that convert to '{wanted}'."
            )
        return streams.timeline.place(values.astype(float) * units.to(wanted))
