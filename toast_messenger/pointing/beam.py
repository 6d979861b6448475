"""A beam as a weighted set of pencil beams. Angles are in radians."""

import numpy as np

SIGMA_PER_FWHM = 1.0 / np.sqrt(8.0 * np.log(2.0))
_SAME = 1e-12
"""Widths this close are equal: they may have been given in different units."""


def offset_quats(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Quaternions (x, y, z, w) that tip the z axis by the angle |(x, y)| towards (x, y).

    They turn about no other axis, so a polarisation direction is parallel-transported.
    """
    angle = np.hypot(x, y)
    scale = 0.5 * np.sinc(angle / (2.0 * np.pi))  # sin(angle / 2) / angle
    return np.stack([-y * scale, x * scale, np.zeros_like(angle), np.cos(angle / 2.0)], axis=-1)


def elliptical_gaussian(
    fwhm_major: float, fwhm_minor: float, angle: float, fwhm_kept: float, n_node: int
) -> tuple[np.ndarray, np.ndarray]:
    """Offsets, of shape (n, 2), and weights, summing to one, that sample a Gaussian beam.

    The major axis lies at `angle` from x towards y. A round Gaussian of width `fwhm_kept`
    is left out: the beam is that Gaussian convolved with the returned kernel, whose
    variances are σ² − σ_kept². The kernel has `n_node` nodes on each axis that has a width.
    """
    if not 0.0 <= fwhm_kept <= fwhm_minor * (1 + _SAME) <= fwhm_major * (1 + 2 * _SAME) < np.inf:
        raise ValueError("the beam widths must satisfy 0 ≤ fwhm_kept ≤ fwhm_minor ≤ fwhm_major")
    if n_node < 3:
        raise ValueError("a Gaussian needs at least 3 nodes on each axis")
    (major, w_major), (minor, w_minor) = (
        _gaussian_nodes(fwhm, fwhm_kept, n_node) for fwhm in (fwhm_major, fwhm_minor)
    )
    position = (major[:, None] + 1j * minor).ravel() * np.exp(1j * angle)
    return np.column_stack([position.real, position.imag]), np.outer(w_major, w_minor).ravel()


def _gaussian_nodes(fwhm: float, kept: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced nodes and weights with zero mean and exactly the kernel's variance."""
    if fwhm <= kept * (1 + _SAME):
        return np.zeros(1), np.ones(1)
    # This reach balances the error of cutting the tails against that of coarse spacing.
    reach = min(np.sqrt(1.5 * (n - 1)), 4.0)
    nodes = np.linspace(-reach, reach, n)
    weights = np.exp(-0.5 * nodes**2)
    weights /= weights.sum()
    sigma = SIGMA_PER_FWHM * np.sqrt(fwhm**2 - kept**2)
    return nodes * sigma / np.sqrt(weights @ nodes**2), weights
