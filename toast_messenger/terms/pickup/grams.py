"""How well a stream measures the amplitudes of its pickup, if there is no sky."""

from dataclasses import dataclass

import ducc0
import numpy as np

from ...noise.gaps.bridge import Bridge
from .bases import Layout

_RANK_LIMIT = 1e-11


@dataclass
class Grams:
    """The inverses are pseudo-inverses, over the combinations that reach a good sample."""

    rank: int
    fit: np.ndarray
    """(FᵀF)⁻¹ over the good samples."""
    hot: np.ndarray
    """(FᵀGᵀT⁻¹GF)⁻¹."""
    root: np.ndarray
    """H, with H Hᵀ = (FᵀGᵀN⁻¹GF)⁻¹."""
    weight: np.ndarray
    """FᵀGᵀN⁻¹GF."""

    @classmethod
    def of(
        cls, layout: Layout, good: np.ndarray, noise: np.ndarray, tau: float, n_fft: int
    ) -> "Grams":
        """`noise` is N for each mode. This costs an FFT pair for each function."""
        plain, white, red = _products(layout, good, noise, n_fft)
        values, vectors = np.linalg.eigh(plain)
        seen = values > _RANK_LIMIT * values.max(initial=0.0)
        whitened = vectors[:, seen] / np.sqrt(values[seen])
        hot, root = (_inverse_root(gram, whitened) for gram in (white / tau, red))
        dual = plain @ root  # its square is the inverse of H's, rounding and all
        dual /= np.einsum("ik,ik->k", dual, root)
        root = np.pad(root, [(0, 0), (0, layout.size - root.shape[1])])
        return cls(int(seen.sum()), whitened @ whitened.T, hot @ hot.T, root, dual @ dual.T)


def _products(layout: Layout, good: np.ndarray, noise: np.ndarray, n_fft: int) -> np.ndarray:
    """FᵀF, FᵀGᵀGF and FᵀGᵀN⁻¹GF."""
    bridge, inverse = Bridge.build(good, noise / noise.min(), n_fft), 1.0 / noise
    products, used = np.empty((3, layout.size, layout.size)), np.pad(good, (0, n_fft - good.size))
    for k, unit in enumerate(np.eye(layout.size)):
        white = np.zeros(n_fft)
        layout.add(unit, white)
        layout.project(white * used, products[0, k])
        bridge.apply(white)
        red = ducc0.fft.c2r(ducc0.fft.r2c(white) * inverse, lastsize=n_fft, forward=False, inorm=2)
        for product, row in zip(products[1:], (white, red), strict=True):
            bridge.transpose(row)
            layout.project(row, product[k])
    return products


def _inverse_root(gram: np.ndarray, whitened: np.ndarray) -> np.ndarray:
    values, turn = np.linalg.eigh(whitened.T @ gram @ whitened)
    return whitened @ turn / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0.0)))
