import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.dense import pointing_matrix
from toast_messenger.pointing.compact import PointingBuilder
from toast_messenger.pointing.index import PixelIndex


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 70), st.integers(1, 3), st.integers(1, 3))
def test_p_and_its_transpose_match_the_explicit_matrix(seed, n, nnz, n_component):
    rng = np.random.default_rng(seed)
    good = rng.random(n) < 0.8
    good[0] = True
    parts = [(rng.integers(0, 9, n), rng.normal(size=(n, nnz))) for _ in range(n_component)]
    builder = PointingBuilder(9, 1, n_component, n, nnz)
    builder.add(parts, good)
    pointing = builder.finish()
    matrix = sum(pointing_matrix(*part, 9) for part in parts) * good[:, None]
    matrix = matrix.reshape(n, 9, nnz)[:, pointing.pixels].reshape(n, -1)

    sky, tod = rng.normal(size=(pointing.pixels.size, nnz)), rng.normal(size=(1, n))
    scanned, binned = np.empty((1, n)), np.zeros_like(sky)
    pointing.gather(slice(0, 1), sky, scanned)
    pointing.scatter(slice(0, 1), tod, binned)
    np.testing.assert_allclose(scanned[0], matrix @ sky.ravel(), atol=1e-7)
    np.testing.assert_allclose(binned.ravel(), matrix.T @ tod[0], atol=1e-7)
    assert np.vdot(scanned, tod) == pytest.approx(np.vdot(sky, binned), abs=1e-12)
    assert pointing.pixel.nbytes + pointing.weights.nbytes <= 16 * n * n_component


def test_pixel_numbers_are_dense_and_last():
    rng = np.random.default_rng(0)
    index, batches = PixelIndex(12 * 4096**2), rng.integers(0, 12 * 4096**2, (4, 300))
    batches[2] = batches[0]
    numbers = [index.add(batch) for batch in batches]
    np.testing.assert_array_equal(index.pixels[numbers], batches)
    assert index.size == np.unique(batches).size


@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf, -np.inf])
def test_weights_must_be_finite_only_where_they_are_used(bad):
    weights, good = np.full((40, 3), -0.75), np.arange(40) != 17
    weights[17, 2] = bad
    builder = PointingBuilder(1, 2, 1, 40, 3)
    builder.add([(np.zeros(40, int), weights)], good)
    with pytest.raises(ValueError, match="NaN or infinite"):
        builder.add([(np.zeros(40, int), weights)], np.ones(40, bool))
    pointing = builder.finish()
    stored = pointing.weights[0, 0] * pointing.scale[0, 0]
    np.testing.assert_array_equal(stored, np.full((40, 3), -0.75) * good[:, None])


def test_the_response_to_intensity_is_a_mean_over_the_hwps_turns():
    t = np.arange(3000)
    weights = np.column_stack([0.8 + 0.05 * np.cos(0.3 * t), np.cos(0.6 * t), np.sin(0.6 * t)])
    builder = PointingBuilder(1, 1, 1, t.size, 3)
    builder.add([(0 * t, weights)], t % 500 < 400)
    np.testing.assert_allclose(builder.finish().intensity_response(), 0.8, atol=1e-3)
