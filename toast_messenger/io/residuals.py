"""d − Pm: a solved map, and its terms, taken out of the timestreams that made it."""

import numpy as np

from ..solve.block import Block
from ..solve.system import System
from .streams import Streams


class Residuals:
    """To be called for the observations in the order they were mapped. No communication."""

    def __init__(self, system: System, x: np.ndarray) -> None:
        self._system, self._x = system, x
        self._blocks = (pair for pair in enumerate(system.survey.blocks) if pair[1].detectors)
        self._next = next(self._blocks, None)

    def __call__(self, streams: Streams, signal: np.ndarray, good: np.ndarray) -> None:
        mapped = np.zeros_like(good)
        if self._next is not None and self._next[1].observation == streams.name:
            index, block = self._next
            sky = self._system.sky(self._x).take(block.slots, axis=0)
            for s, det in enumerate(block.detectors):
                row = streams.detectors.index(det)
                signal[row] -= self._model(index, block, sky, s)
                mapped[row] = block.weight.good(s)
            self._next = next(self._blocks, None)
        good &= mapped

    def _model(self, index: int, block: Block, sky: np.ndarray, s: int) -> np.ndarray:
        rows, tod = slice(s, s + 1), np.zeros((1, block.weight.n_fft))
        block.pointing.gather(rows, sky, tod)
        for term, values in zip(block.terms, self._system.parts(index, self._x), strict=True):
            if term.bridged:
                term.add(rows, values, tod)
        return tod[0, : block.weight.n_sample]
