"""Intervals of samples as masks."""

import numpy as np


def in_spans(spans: np.ndarray, size: int) -> np.ndarray:
    """Which samples lie in any of the rows of (first, one past the last)."""
    steps = np.zeros(size + 1, np.int32)
    np.add.at(steps, spans, [1, -1])
    return np.cumsum(steps[:-1]) > 0
