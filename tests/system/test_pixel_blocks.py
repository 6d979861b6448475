import numpy as np
import pytest

from toast_messenger.system.pixel_blocks import PixelBlocks, unpack


@pytest.mark.parametrize("nnz", [1, 2, 3])
@pytest.mark.parametrize("hits", [0, 1, 2, 9])
def test_matches_numpy_pseudo_inverse(nnz, hits):
    rng = np.random.default_rng(hits)
    rows = rng.normal(size=(50, hits, nnz))
    full = rows.transpose(0, 2, 1) @ rows
    blocks = PixelBlocks(full[(slice(None), *np.triu_indices(nnz))], nnz)
    inverse, sky = np.linalg.pinv(full, 1e-12, hermitian=True), rng.normal(size=(50, nnz))
    np.testing.assert_allclose(unpack(blocks.packed_inverse(), nnz), inverse, rtol=1e-7)
    np.testing.assert_allclose(blocks.solve(sky), np.einsum("pij,pj->pi", inverse, sky), rtol=1e-7)
    expected = 1 / np.linalg.cond(full) if hits >= nnz else 0
    np.testing.assert_allclose(blocks.rcond, expected, atol=1e-13)
