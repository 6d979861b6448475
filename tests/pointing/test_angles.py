import healpy as hp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from toast_messenger.pointing import angles


def quaternions(phi, theta, psi):
    return Rotation.from_euler("ZYZ", np.column_stack([phi, theta, psi])).as_quat()


def nest(quats, order):
    pixels = np.empty(len(quats), np.int64)
    sure = angles.nest_pixels(*angles.direction(quats), np.ones(len(quats), bool), order, pixels)
    return pixels, sure


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(0, 17))
def test_pixels_match_healpy(seed, order):
    rng = np.random.default_rng(seed)
    (phi, psi), theta = rng.uniform(-4, 4, (2, 2000)), rng.uniform(0.01, np.pi - 0.01, 2000)
    pixels, sure = nest(quaternions(phi, theta, psi), order)
    assert sure
    np.testing.assert_array_equal(pixels, hp.ang2pix(2**order, theta, phi, nest=True))


def test_every_corner_of_a_pixel_and_nan_are_doubted():
    theta, phi = hp.vec2ang(np.concatenate(hp.boundaries(2, np.arange(48)), axis=1).T)
    quats = np.vstack([quaternions(phi, theta, 0.3 + 0 * phi), np.full(4, np.nan)])
    assert not any(nest(quat[None], 1)[1] for quat in quats)


def test_weights_follow_twice_the_orientation_also_at_the_poles():
    rng = np.random.default_rng(0)
    (phi, psi, plate), theta = rng.uniform(-3, 3, (3, 100)), rng.uniform(0, np.pi, 100)
    phi[:2], theta[:2] = 0.0, (0.0, np.pi)
    quats, weights = quaternions(phi, theta, psi), np.empty((100, 2))
    quats[1, 2:] = 0.0
    angles.polarisation(quats, 0.5 + 0j, np.exp(1j * plate), -1.0, weights)
    angle = 2 * psi + plate
    np.testing.assert_allclose(weights.T, [np.cos(angle) / 2, -np.sin(angle) / 2], atol=1e-12)
