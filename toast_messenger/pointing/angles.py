"""Pixels and Stokes weights straight from detector quaternions (x, y, z, w).

A quaternion is Rz(φ) Ry(θ) Rz(ψ), so e^{iψ} ∝ (w + iz)(y + ix): the weights need no
trigonometry, and the pixels only φ.
"""

import numpy as np
from numba import njit

from ..threads import scratch


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def polarisation(
    quats: np.ndarray, turn: complex, hwp: np.ndarray, u_sign: float, out: np.ndarray
) -> None:
    """Set the last two columns of `out` from Q + i·u_sign·U = turn · HWP · e^{2iψ}.

    `hwp` has a factor for each sample, or is empty. At the poles φ is taken as zero.
    """
    q = out.shape[1] - 2
    for i in range(len(quats)):
        upper, lower = complex(quats[i, 3], quats[i, 2]), complex(quats[i, 1], quats[i, 0])
        psi = upper * lower
        if psi.real == 0.0 and psi.imag == 0.0:
            psi = upper * upper + lower * lower
        size = 1.0 / (psi.real**2 + psi.imag**2)
        value = psi * psi * turn
        if hwp.size:
            value *= hwp[i]
        out[i, q], out[i, q + 1] = size * value.real, u_sign * size * value.imag


def direction(quats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """φ in [−π, π], and cos θ, of the line of sight; valid until this thread's next call."""
    x, y, z = scratch("direction", (3, len(quats)))
    _line_of_sight(quats, x, y, z)
    return np.arctan2(y, x, out=x), z


def line_of_sight(quats: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """(3, sample): unit vectors, times a rotation matrix; valid until this thread's next call."""
    vectors = scratch("direction", (3, len(quats)))
    _line_of_sight(quats, *vectors)
    _rotate(rotation, *vectors)
    return vectors


@njit(cache=True, nogil=True, fastmath={"contract"})
def _rotate(matrix: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = matrix[0], matrix[1], matrix[2]
    for i in range(x.size):
        a, b, c = x[i], y[i], z[i]
        x[i] = xx * a + xy * b + xz * c
        y[i] = yx * a + yy * b + yz * c
        z[i] = zx * a + zy * b + zz * c


@njit(cache=True, nogil=True)
def _line_of_sight(quats: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    for i in range(len(quats)):
        a, b, c, w = quats[i, 0], quats[i, 1], quats[i, 2], quats[i, 3]
        x[i], y[i], z[i] = 2.0 * (w * b + a * c), 2.0 * (b * c - w * a), 1.0 - 2.0 * (a * a + b * b)


@njit(cache=True, nogil=True, error_model="numpy")
def nest_pixels(
    phi: np.ndarray, z: np.ndarray, valid: np.ndarray, order: int, out: np.ndarray
) -> bool:
    """HEALPix NEST pixels at nside 2^order (Górski et al., astro-ph/0409513); −1 if not `valid`.

    Returns False if a sample is so near a pixel's edge that rounding could decide its side.
    """
    nside, sure = 1 << order, True
    for i in range(phi.size):
        if not valid[i]:
            out[i] = -1
            continue
        quarters = phi[i] * (2.0 / np.pi) + (4.0 if phi[i] < 0.0 else 0.0)
        margin, polar = 2e-14 * nside, abs(z[i]) > 2.0 / 3.0
        if polar:
            quarter, height = int(quarters), np.sqrt(3.0 * (1.0 - abs(z[i])))
            rising = nside * height * (quarters - quarter)
            falling = nside * height - rising
            margin /= min(height, 1.0)
        else:
            rising = nside * (0.5 + quarters - 0.75 * z[i])
            falling = nside * (0.5 + quarters + 0.75 * z[i])
        sure &= (abs(rising - np.rint(rising)) > margin) & (
            abs(falling - np.rint(falling)) > margin
        )
        up, down = int(rising), int(falling)
        if not polar:
            a, b = up >> order, down >> order
            face = (a | 4) if a == b else a if a < b else b + 8
            column, row = down & (nside - 1), ~up & (nside - 1)
        elif z[i] > 0.0:
            face, column, row = quarter, nside - 1 - down, nside - 1 - up
        else:
            face, column, row = quarter + 8, up, down
        out[i] = (face << (2 * order)) | _spread(column) | (_spread(row) << 1)
    return sure


@njit(cache=True, nogil=True)
def _spread(value: int) -> int:
    """Move bit k to bit 2k."""
    value = (value | (value << 16)) & 0x0000FFFF0000FFFF
    value = (value | (value << 8)) & 0x00FF00FF00FF00FF
    value = (value | (value << 4)) & 0x0F0F0F0F0F0F0F0F
    value = (value | (value << 2)) & 0x3333333333333333
    return (value | (value << 1)) & 0x5555555555555555


@njit(cache=True, nogil=True)
def grid_pixels(
    lon: np.ndarray, lat: np.ndarray, axes: np.ndarray, shape: tuple[int, int], out: np.ndarray
) -> None:
    """Pixels of a grid that is even in both angles; −1 off it, near an edge or near a pole.

    The two rows of `axes` give an angle, its pixel coordinate, and the pixels in a radian.
    """
    for i in range(lon.size):
        turned = lon[i] - axes[0, 0]
        turned -= 2.0 * np.pi * np.rint(turned * (0.5 / np.pi))
        x, y = axes[0, 1] + axes[0, 2] * turned, axes[1, 1] + axes[1, 2] * (lat[i] - axes[1, 0])
        column, row = np.rint(x), np.rint(y)
        inside = (column >= 0) & (column < shape[1]) & (row >= 0) & (row < shape[0])
        clear = (abs(x - column) < 0.49999) & (abs(y - row) < 0.49999)
        regular = (abs(lat[i]) < 1.57) & (abs(turned) < 3.14159)
        out[i] = int(column + row * shape[1]) if inside & clear & regular else -1
