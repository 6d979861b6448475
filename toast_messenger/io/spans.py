"""Masks over an observation's samples."""

import numpy as np

from ..solve.block import Block
from .streams import Streams


def common_good(streams: Streams, block: Block) -> np.ndarray | None:
    """What the shared flags and views leave of the timeline, if the streams share noise."""
    if not (block.detectors and block.weight.coupled):
        return None
    return streams.timeline.place(streams.shared_good)


def in_spans(spans: np.ndarray, size: int) -> np.ndarray:
    """Which samples lie in any of the rows of (first, one past the last)."""
    steps = np.zeros(size + 1, np.int32)
    np.add.at(steps, spans, [1, -1])
    return np.cumsum(steps[:-1]) > 0
