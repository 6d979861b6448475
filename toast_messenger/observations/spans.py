"""TOAST's intervals as arrays and masks."""

from typing import Any

import numpy as np


def spans_of(ob: Any, view: str) -> np.ndarray:
    """Rows of (first sample, one past the last)."""
    intervals = ob.intervals[view].data
    return np.stack([intervals.first, intervals.last], axis=1).astype(np.int64)


def in_spans(spans: np.ndarray, size: int) -> np.ndarray:
    """Which samples lie in any of the spans."""
    steps = np.zeros(size + 1, np.int32)
    np.add.at(steps, spans, [1, -1])
    return np.cumsum(steps[:-1]) > 0
