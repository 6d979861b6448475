import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from toast_messenger.noise.products import multiply, spans_of
from toast_messenger.noise.woodbury import Covariance, Woodbury
from toast_messenger.threads import team

SIZES = st.integers(0, 40), st.integers(0, 40), st.integers(1, 1300)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(*SIZES, st.sampled_from([0.0, 0.01, 0.5]), st.booleans(), st.integers(1, 3))
def test_product_touches_only_its_columns(n_out, n_in, n, skipped, add, threads):
    rng = np.random.default_rng(n)
    matrix, source, out = (rng.normal(size=s) for s in [(n_out, n_in), (n_in, n), (n_out, n)])
    used = rng.random(n) >= skipped
    source[:, ~used] = np.nan
    expected = np.where(used, matrix @ source + add * out, out)
    with team(threads):
        multiply(matrix, source, out, spans_of(used), add)
    np.testing.assert_allclose(out, expected, atol=1e-12)


@pytest.mark.parametrize("absent", [slice(0), slice(4, None), slice(2, -2), slice(None)])
@pytest.mark.parametrize("n_stream, n_mode, n", [(37, 18, 3101), (3, 1, 2048), (5, 0, 12)])
def test_woodbury_solves_packed_modes(n_stream, n_mode, n, absent):
    rng = np.random.default_rng(0)
    edges = np.unique([0, 1, 2, 5, *rng.integers(0, n // 2, 6), n // 2 + 1])
    private, shared = (rng.uniform(1, 9, (k, edges.size - 1)) for k in (n_stream, n_mode))
    shared[:, absent] *= 1e-18
    v, x = rng.normal(size=(n_stream, n_mode)), rng.normal(size=(n_stream, n))
    ft, model = np.fft.rfft(x), Woodbury(Covariance(private, v, shared), edges)
    parts = zip(private.T, shared.T, np.hsplit(ft, edges[1:-1]), strict=True)
    expected = np.hstack([np.linalg.solve(np.diag(d) + v * e @ v.T, part) for d, e, part in parts])

    def packed(modes):
        return np.delete(modes.view(float), 1, axis=1)[:, :n].copy()

    chi2 = model.solve_packed(modes := packed(ft))
    np.testing.assert_allclose(modes * n, packed(expected), atol=1e-11)
    assert chi2 == pytest.approx(np.sum(x * np.fft.irfft(expected, n)), rel=1e-12)
