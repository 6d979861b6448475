import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from toast_messenger.precondition.links import Links, Spread


def full(ends, blocks, n):
    width = blocks.shape[1]
    half = np.zeros((n, width, n, width))
    for (i, j), block in zip(ends, blocks, strict=True):
        half[i, :, j] += block
    half = half.reshape(n * width, -1)
    return half + half.T


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), n=st.integers(1, 30), width=st.sampled_from([1, 3]))
def test_adding_is_the_triple_product(seed, n, width):
    rng = np.random.default_rng(seed)
    ends, blocks = rng.integers(0, n, (200, 2)), rng.normal(size=(200, width, width))
    step = rng.normal(size=(n, 20)) * (rng.random((n, 20)) < 0.2)
    rows = sparse.csr_array(step)
    links = Links(width, 10**6, room=1)
    spread = Spread(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)
    assert links.add(ends, blocks, spread) == 200
    step = np.kron(step, np.eye(width))
    expected = step.T @ full(ends, blocks, n) @ step
    np.testing.assert_allclose(full(links.ends, links.blocks, 20), expected, atol=1e-10)
    assert len(np.unique(links.ends, axis=0)) == links.size


def test_adding_stops_at_the_limit():
    links, ends = Links(1, 7), np.arange(20).repeat(2).reshape(-1, 2)
    assert links.add(ends, np.ones((20, 1, 1)), Spread.onto(np.arange(20) << 40)) == 7
    np.testing.assert_array_equal(links.ends, ends[:7] << 40)
