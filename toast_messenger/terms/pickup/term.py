"""Signal that is a function of the azimuth, the HWP's angle or the like, and not of the sky."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from ...noise.weight import Weight
from ...pointing.compact import Pointing
from ...threads import run_in_order
from ..term import Term
from .bases import Basis, Layout
from .grams import Grams
from .shared import SharedPickup


class Pickup(Term):
    """Amplitudes a for each stream's functions F.

    Some sky looks the same as pickup. To settle that, a has the prior ε (a − a₀)ᵀC⁻¹(a − a₀),
    where a₀ is the fit with no sky and C = (FᵀN⁻¹F)⁻¹ its covariance. Pickup of any size moves a₀
    with it, and so never reaches the map. A sky mode that keeps the fraction c of its weight once
    F is projected out comes back times about c / (c + ε): whole, or zero if degenerate.
    """

    means: np.ndarray
    """(2, Stokes): the white weight of a constant sky, and what is left once F is fitted to it."""

    def __init__(
        self,
        pointing: Pointing,
        weight: Weight,
        bases: Sequence[Sequence[Basis]],
        epsilon: float,
        common: Sequence[Basis] = (),
        good: np.ndarray | None = None,
        threads: int = 1,
    ) -> None:
        """`bases` has a list for each stream.

        For a coupled weight, `common` has those that are not one stream's own, and `good` the
        samples that the streams have in common. Both must be the same on all its ranks.
        """
        places = [_places([*common, *(b for b in own if b not in common)]) for own in bases]
        width = max((sum(basis.size for basis in own) for own in places), default=0)
        self.layouts = [
            Layout([(basis, place[basis]) for basis in own], width)
            for own, place in zip(bases, places, strict=True)
        ]
        self._shape, self.epsilon = (len(bases), width), epsilon
        tasks = (partial(self._grams, weight, s) for s in range(len(bases)))
        grams = list(run_in_order(tasks, threads))
        self._fit, self._hot, root, self._weight = (
            np.reshape([getattr(own, name) for own in grams], (len(bases), width, width))
            for name in ("fit", "hot", "root", "weight")
        )
        self._covariance = root @ root.transpose(0, 2, 1)
        self._common = Layout(list(_places(common).items()), sum(basis.size for basis in common))
        self._good, self._shared = good, None if weight.coupled else list[SharedPickup]()
        self.size, self.n_free = len(bases) * width, sum(own.rank for own in grams)
        self.takes_offsets = all(any(basis.has_constant for basis in own) for own in bases)
        self._weigh_means(pointing, weight)

    def _weigh_means(self, pointing: Pointing, weight: Weight) -> None:
        self.means, tod = np.zeros((2, pointing.nnz)), np.zeros((1, weight.n_sample))
        for k, unit in enumerate(np.eye(pointing.nnz)):
            sky = np.tile(unit, (pointing.pixels.size, 1))
            for s in range(len(self.layouts)):
                pointing.gather(slice(s, s + 1), sky, tod)
                factor = weight.bin_weight(s)
                tod *= factor > 0.0
                self.means[0, k] += factor @ tod[0] ** 2
                self._remove(s, tod[0])
                self.means[1, k] += factor @ tod[0] ** 2

    def amplitudes(self, s: int, a: np.ndarray) -> list[np.ndarray]:
        """Stream s's part of a, for each of its bases."""
        return [a.reshape(self._shape)[s, place] for _, place in self.layouts[s].parts]

    def add(self, rows: slice, a: np.ndarray, tod: np.ndarray) -> None:
        for s, row in enumerate(tod, rows.start):
            self.layouts[s].add(a.reshape(self._shape)[s], row)

    def project(self, rows: slice, tod: np.ndarray, out: np.ndarray) -> None:
        for s, row in enumerate(tod, rows.start):
            self.layouts[s].project(row, out.reshape(self._shape)[s])

    def precondition(self, r: np.ndarray, lam: float) -> np.ndarray:
        """C r; when hot, mixed with the white limit."""
        r = r.reshape(self._shape)
        z = _times(self._covariance, r)
        for modes in self._shared or []:
            modes.add_covariance(r, z)
        return (z / lam + (1.0 - 1.0 / lam) * _times(self._hot, r)).ravel()

    def prior(self, a: np.ndarray, lam: float) -> np.ndarray:
        pull = _times(self._weight, a.reshape(self._shape))
        for modes in self._shared or []:
            modes.subtract_weight(pull)
        return self.epsilon * pull.ravel()

    def guess(self, weight: Weight, signal: Callable[[int, np.ndarray], None]) -> np.ndarray:
        """a₀: a plain fit, which takes all the pickup, and then a weighted fit of what is left."""
        if self._shared is None:
            self._shared = SharedPickup.of(weight, self._common, self._good, self._weight)
        plain, rest = np.zeros(self.size), np.zeros(self.size)
        for rows in weight.batches(slice(0, self._shape[0])):
            tod = np.zeros((rows.stop - rows.start, weight.n_fft))
            for s, row in enumerate(tod, rows.start):
                signal(s, row[: weight.n_sample])
                plain.reshape(self._shape)[s] = self._remove(s, row)
            weight.bridge(rows, tod)
            weight.weigh(rows, tod, 1.0)
            weight.bridge_transpose(rows, tod)
            self.project(rows, tod, rest)
        return plain + self.precondition(rest, 1.0)

    def _remove(self, s: int, row: np.ndarray) -> np.ndarray:
        """Subtract and return the plain least-squares fit. The row must be zero where flagged."""
        projected = np.empty(self._shape[1])
        self.layouts[s].project(row, projected)
        a = self._fit[s] @ projected
        self.layouts[s].add(-a, row)
        return a

    def _grams(self, weight: Weight, s: int) -> Grams:
        noise = weight.spectrum[s].astype(float) * weight.tau[s]
        return Grams.of(self.layouts[s], weight.good(s), noise, weight.tau[s], weight.n_fft)


def remove_fit(bases: Sequence[Basis], good: np.ndarray, row: np.ndarray) -> None:
    """Subtract the plain least-squares fit of the bases from a stream, but keep its mean.

    It is iterative, since a Gram matrix would cost a trip through the stream for each function.
    """
    layout = Layout(list(_places(bases).items()), sum(basis.size for basis in bases))

    def centred(values: np.ndarray) -> np.ndarray:
        return (values - values.mean(where=good)) * good

    def scan(a: np.ndarray) -> np.ndarray:
        layout.add(a, values := np.zeros(row.size))
        return centred(values)

    def project(values: np.ndarray) -> np.ndarray:
        layout.project(centred(values), a := np.empty(layout.size))
        return a

    if layout.size:
        matrix = LinearOperator((row.size, layout.size), scan, project, dtype=float)
        row -= scan(lsqr(matrix, centred(row), atol=1e-7, btol=1e-9)[0])


def _places(bases: Sequence[Basis]) -> dict[Basis, slice]:
    ends = accumulate(basis.size for basis in bases)
    return {basis: slice(end - basis.size, end) for basis, end in zip(bases, ends, strict=True)}


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("sij,sj->si", matrices, vectors)
