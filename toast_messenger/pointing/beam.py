"""A beam as a weighted set of pencil beams. Angles are in radians."""

import numpy as np

SIGMA_PER_FWHM = 1.0 / np.sqrt(8.0 * np.log(2.0))
TRUNCATION = 3.0  # standard deviations


def offset_quats(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Quaternions (x, y, z, w) that tip the z axis by the angle |(x, y)| towards (x, y).

    They turn about no other axis, so a polarisation direction is parallel-transported.
    """
    angle = np.hypot(x, y)
    scale = 0.5 * np.sinc(angle / (2.0 * np.pi))  # sin(angle / 2) / angle
    return np.stack([-y * scale, x * scale, np.zeros_like(angle), np.cos(angle / 2.0)], axis=-1)


def elliptical_gaussian(
    fwhm_major: float, fwhm_minor: float, angle: float, step: float, fwhm_kept: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Offsets, of shape (n, 2), and weights, summing to one, that sample a Gaussian beam.

    The major axis lies at `angle` from x towards y. A round Gaussian of width `fwhm_kept`
    is left out: the beam is that Gaussian convolved with the returned kernel, whose
    variances are σ² − σ_kept². The kernel is sampled at most `step` apart on its own axes.
    """
    if not 0.0 <= fwhm_kept <= fwhm_minor <= fwhm_major:
        raise ValueError("the beam widths must satisfy 0 ≤ kept ≤ minor ≤ major")
    if not step > 0.0:
        raise ValueError("the step between beam samples must be positive")
    (major, w_major), (minor, w_minor) = (
        _gaussian_nodes(SIGMA_PER_FWHM * np.sqrt(fwhm**2 - fwhm_kept**2), step)
        for fwhm in (fwhm_major, fwhm_minor)
    )
    position = (major[:, None] + 1j * minor).ravel() * np.exp(1j * angle)
    return np.column_stack([position.real, position.imag]), np.outer(w_major, w_minor).ravel()


def _gaussian_nodes(sigma: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced nodes and weights with zero mean and a variance of exactly σ²."""
    if sigma == 0.0:
        return np.zeros(1), np.ones(1)
    # Nodes further apart than 1.5 σ would not resolve the Gaussian.
    half = max(2, int(np.ceil(TRUNCATION * sigma / step)))
    nodes = np.linspace(-TRUNCATION, TRUNCATION, 2 * half + 1)
    weights = np.exp(-0.5 * nodes**2)
    weights /= weights.sum()
    return nodes * sigma / np.sqrt(weights @ nodes**2), weights
