"""An observation's samples on an even grid, on which a jump in time is a gap."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Timeline:
    rate: float
    """In Hz, from the timestamps: noise models do not always know it."""
    size: int
    places: np.ndarray | None = None
    """Where each sample lies on the grid; None if there is no jump."""

    @classmethod
    def of(cls, times: np.ndarray, good: np.ndarray, nominal_rate: float, name: str) -> "Timeline":
        """Only the times of good samples count. Jumps add at most the observation's own length."""
        index = np.flatnonzero(good)
        if index.size < 2:
            return cls(nominal_rate, good.size)
        elapsed, counted = np.diff(times[index]), np.diff(index)
        step = elapsed / counted
        if not (step > 0).all() or not np.isfinite(step).all():
            sample = index[1 + np.argmax(~(step > 0) | ~np.isfinite(step))]
            raise ValueError(
                f"Observation {name!r}: the timestamps do not increase at sample {sample}. "
                "Repair them, or cut those samples with the shared flags."
            )
        typical = np.quantile(step[:: max(1, step.size // 1000) | 1], 0.5, method="lower")
        late = elapsed - typical * counted > typical * (0.5 + 0.01 * counted)
        rate = float(counted[~late].sum() / elapsed[~late].sum())
        if not late.any():
            return cls(rate, good.size)
        missing = np.maximum(np.rint(elapsed[late] * rate) - counted[late], 1)
        longest = missing.max()
        while np.minimum(missing, longest).sum() > good.size and longest > 1:
            longest //= 2
        inserted = np.zeros(good.size, np.int64)
        inserted[index[1:][late]] = np.minimum(missing, longest)
        places = np.arange(good.size) + np.cumsum(inserted)
        return cls(rate, int(places[-1]) + 1, places)

    def place(self, samples: np.ndarray, fill: int = 0) -> np.ndarray:
        """An array over the observation's samples, moved onto the grid."""
        if self.places is None:
            return samples
        placed = np.full((self.size, *samples.shape[1:]), fill, samples.dtype)
        placed[self.places] = samples
        return placed

    def take(self, placed: np.ndarray) -> np.ndarray:
        """The inverse of `place`."""
        return placed[: self.size] if self.places is None else placed[self.places]
