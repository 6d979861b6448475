"""What the linear system needs from a noise model: the weight Gᵀ W(λ) G, and extra unknowns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..ranks import Comm


class Weight(ABC):
    """Gᵀ W(λ) G for some equally long streams, with W(λ) = (N̄/λ + T)⁻¹ and N̄ = N − T.

    Methods work on a batch: the streams `rows`, held in a float64 array (len(rows), n_fft).
    """

    n_sample: int
    n_fft: int
    tau: np.ndarray
    """Each stream's part of T."""
    white: np.ndarray
    """Each stream's own white level; above `tau` when that is one global value."""
    spectrum: np.ndarray
    """float32 (stream, mode): N/τ of the noise that is each stream's own."""
    peak: float
    """An upper bound on the eigenvalues of T⁻¹N."""
    coupled: bool = False
    """Whether the streams must be weighted all at once."""
    comm: Comm = None
    """The ranks that take part in every call, when coupled streams are spread over several."""

    @abstractmethod
    def batches(self, rows: slice) -> Iterator[slice]:
        """Split `rows` into the batches to work on."""

    @abstractmethod
    def good(self, s: int) -> np.ndarray:
        """Which of stream s's n_sample samples are used."""

    @abstractmethod
    def bridge(self, rows: slice, tod: np.ndarray) -> None:
        """tod ← G tod."""

    @abstractmethod
    def bridge_transpose(self, rows: slice, tod: np.ndarray) -> None:
        """tod ← Gᵀ tod."""

    @abstractmethod
    def forward(self, rows: slice, tod: np.ndarray) -> Any:
        """The Fourier modes of tod, valid until this thread's next call."""

    @abstractmethod
    def backward(self, rows: slice, modes: Any, lam: float, tod: np.ndarray, keep: bool) -> None:
        """tod ← W(λ) x, from the modes of x. Unless `keep`, that may overwrite them."""

    @abstractmethod
    def chi2(self, rows: slice, modes: Any) -> float:
        """This rank's part of xᵀN⁻¹x, from the modes of x."""

    @abstractmethod
    def step_weight(self, s: int) -> np.ndarray:
        """Stream s's part of a diagonal D ≥ GᵀW(λ)G, which keeps the messenger step stable."""

    def cooled(self) -> "Weight":
        """The weight for λ > 1, which may have another G. The ranks of `comm` choose alike."""
        return self

    def bin_weight(self, s: int) -> np.ndarray:
        """Stream s's part of T⁻¹, zero where it is flagged."""
        return self.good(s) / self.tau[s]


class Term(ABC):
    """Unknowns a, solved along with the map, that add F a to one block's timestreams.

    Each unknown belongs to one stream, so that threads can take different streams.
    """

    size: int
    """The number of unknowns."""
    n_free: int
    """How many degrees of freedom they take from χ²."""
    bridged: bool = True
    """Whether F a passes through G like the sky, or is added after it."""
    takes_offsets: bool = False
    """Whether F a can be any constant in each stream, which hides the map's mean."""

    @abstractmethod
    def add(self, rows: slice, a: np.ndarray, tod: np.ndarray) -> None:
        """tod += F a."""

    @abstractmethod
    def project(self, rows: slice, tod: np.ndarray, out: np.ndarray) -> None:
        """Set the entries of `out` that belong to `rows` to Fᵀ tod."""

    @abstractmethod
    def precondition(self, r: np.ndarray, lam: float) -> np.ndarray:
        """A symmetric positive approximation to (FᵀW(λ)F + prior)⁻¹ r."""

    def prior(self, a: np.ndarray, lam: float) -> np.ndarray | float:
        """The unknowns' inverse prior covariance times a, on the scale of W(λ)."""
        return 0.0

    def guess(self, weight: Weight, signal: Callable[[int, np.ndarray], None]) -> np.ndarray | None:
        """Where the unknowns start and their prior is centred, if not at zero."""
        return None

    def variance(self, s: int) -> np.ndarray | float:
        """The white noise that the unknowns stand for in each of stream s's good samples."""
        return 0.0
