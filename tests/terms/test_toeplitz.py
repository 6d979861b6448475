import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, toeplitz

from tests.dense import red
from toast_messenger.terms.toeplitz import ToeplitzBlocks

BLOCKS = st.tuples(st.integers(1, 70), st.integers(0, 1), st.sampled_from([0.0, 0.01]))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(BLOCKS, min_size=1, max_size=8))
def test_blocks_are_inverted_exactly(blocks):
    columns = np.array([np.fft.irfft(1 / red(alpha=a, knee=0.05).modes(512))[:70] for a in (1, 3)])
    matrix = block_diag(*(toeplitz(columns[k, :n]) + shift * np.eye(n) for n, k, shift in blocks))
    x = np.random.default_rng(0).normal(size=len(matrix))
    inverse = ToeplitzBlocks(*map(np.array, zip(*blocks, strict=True)), columns)
    np.testing.assert_allclose(inverse.solve(matrix @ x), x, atol=1e-7)
