import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from toast_messenger.pointing.beam import elliptical_gaussian, offset_quats


def test_offsets_tip_the_line_of_sight_without_twisting_it():
    x, y = np.array([0.0, 0.3, -0.1]), np.array([0.0, -0.4, 0.0])
    rotation = Rotation.from_quat(offset_quats(x, y))
    np.testing.assert_allclose(rotation.as_rotvec(), np.column_stack([-y, x, 0 * x]), atol=1e-15)
    np.testing.assert_allclose(
        rotation[1].apply([0, 0, 1]), [0.6 * np.sin(0.5), -0.8 * np.sin(0.5), np.cos(0.5)]
    )


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(1, 3), st.floats(0, 1), st.floats(-4, 4), st.integers(3, 12))
def test_kernel_and_kept_beam_add_up_to_the_covariance_of_the_ellipse(major, kept, angle, n):
    offsets, weights = elliptical_gaussian(major, 1.0, angle, kept, n)
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    covariance = 8 * np.log(2) * (offsets.T * weights) @ offsets + kept**2 * np.eye(2)
    assert weights.sum() == pytest.approx(1.0)
    np.testing.assert_allclose(weights @ offsets, 0.0, atol=1e-14)
    np.testing.assert_allclose(axes @ covariance @ axes.T, np.diag([major**2, 1.0]), atol=1e-11)


def test_a_kept_beam_wider_than_the_minor_axis_is_refused():
    with pytest.raises(ValueError, match="kept ≤ fwhm_minor"):
        elliptical_gaussian(2.0, 1.0, 0.0, 1.5, 7)
