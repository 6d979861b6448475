"""Composite noise against explicit matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, circulant

from tests import dense
from toast_messenger.noise.correlated import CorrelatedWeight
from toast_messenger.solve.cooling import Stage
from toast_messenger.solve.extra_fields import THETA
from toast_messenger.terms import toeplitz
from toast_messenger.terms.sample_noise import SampleNoise


def variances(toy, seed=0):
    """Nothing, a loud stretch, and a scatter of sizes."""
    rng, n = np.random.default_rng(seed), toy.good.shape[1]
    variance = 10 ** rng.uniform(-2, 3, toy.good.shape) * (rng.random(toy.good.shape) < 0.2)
    variance[:, n // 4 : n // 3] = 300.0
    return variance


def block_of(toy, variance):
    block = toy.block()
    block.terms.append(SampleNoise(block.weight, variance))
    block.weight.peak += block.terms[0].peak
    return block


def padded_gls(toy, variance, tod):
    """The map and χ² for the padded N₀ plus N₁, with the flagged rows deleted."""
    weight = toy.block().weight
    rows = [np.flatnonzero(good) for good in toy.good]
    parts = [dense.circulant_covariance(weight, s)[np.ix_(r, r)] for s, r in enumerate(rows)]
    inverse = np.linalg.inv(block_diag(*parts) + np.diag(variance[toy.good]))
    sky = dense.gls(toy.matrix(), inverse, tod[toy.good])
    residual = tod[toy.good] - toy.matrix() @ sky
    return sky.reshape(toy.n_pix, -1), residual @ inverse @ residual


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.sampled_from(["accelerated", "pcg"]),
    st.sampled_from([0.0, 1.0]),
    st.sampled_from([1.0, 3.0]),
    st.sampled_from([(), (Stage(30.0, 3),)]),
)
def test_conjugate_solvers_reach_exact_gls(seed, solver, scale, alpha, stages):
    toy = dense.Toy.make(seed, n=100 + seed, flagged=0.3, alpha=alpha)
    variance, tod = scale * variances(toy, seed), toy.data(seed)[1]
    maps, state = dense.solve(block_of(toy, variance), tod, toy.n_pix, solver, stages, 1e-6)
    sky, chi2 = padded_gls(toy, variance, tod)
    assert state.outcome == "converged"
    np.testing.assert_allclose(maps[-1], sky, atol=1e-5)
    assert state.history[-1].chi2 == pytest.approx(chi2, rel=1e-7)


def test_a_gap_longer_than_a_block_is_still_exact(monkeypatch):
    monkeypatch.setattr(toeplitz, "MAX_BLOCK", 50)
    toy = dense.Toy.make()
    variance, tod = np.zeros(toy.good.shape), toy.data()[1]
    maps, _ = dense.solve(block_of(toy, variance), tod, toy.n_pix)
    np.testing.assert_allclose(maps[-1], padded_gls(toy, variance, tod)[0], atol=1e-5)


def appendix_c(toy, variance, tod, lam, n_iteration):
    """The paper's four equations, from the binned map and the bridged residual."""
    weight, inv = toy.block().weight, np.linalg.inv
    n, eye = weight.n_fft, np.eye(weight.n_fft * len(tod))
    good = np.pad(toy.good, [(0, 0), (0, n - weight.n_sample)]).ravel()
    p, d = np.zeros((good.size, toy.n_pix * toy.nnz)), np.zeros(good.size)
    n1 = np.full(good.size, np.inf)
    p[good], d[good], n1[good] = toy.matrix(), tod[toy.good], variance[toy.good]
    tau = np.repeat(weight.tau, n)
    n0 = block_diag(*(dense.circulant_covariance(weight, s) for s in range(len(tod))))
    n0 = (n0 - tau * eye) / lam + tau * eye
    # The inverses of N̄₀, of T₀ = T₁, and of N̄₁.
    n0_bar, t_inv = inv(n0 - 2 * THETA * tau * eye), np.diag(1 / (THETA * tau))
    n1_bar, mix = np.diag(1 / np.maximum(n1, 1e-30)), inv(n0_bar + t_inv)

    m = np.linalg.solve(p.T @ t_inv @ p, p.T @ t_inv @ d)
    bridge = block_diag(*(dense.matrix_of(b.apply, n) for b in weight.bridges))
    t1 = p @ m + bridge @ (d - p @ m)
    t0 = p @ m + THETA * tau * np.linalg.solve(n0, t1 - p @ m)
    maps = [m]
    for _ in range(n_iteration):
        d0 = mix @ (n0_bar @ t0 + t_inv @ t1)
        t0 = mix @ (n0_bar @ d0 + t_inv @ (p @ m))
        m = np.linalg.solve(p.T @ t_inv @ p, p.T @ (t_inv @ t0))
        t1 = (n1_bar @ d + t_inv @ d0) / np.diag(n1_bar + t_inv)
        maps.append(m)
    return np.reshape(maps, (len(maps), toy.n_pix, toy.nnz))


@pytest.mark.parametrize("lam", [1.0, 7.0])
def test_messenger_iterates_are_the_papers(lam):
    toy = dense.Toy.make(n_stream=2, n=120, n_pix=8)
    variance, tod = variances(toy), toy.data()[1]
    block = block_of(toy, variance)
    maps, _ = dense.solve(block, tod, toy.n_pix, "messenger", [Stage(lam, 12)], iter_max=12)
    expected = appendix_c(toy, variance, tod, lam, 12)
    assert np.abs(expected[-1] - expected[-2]).max() > 1e-3
    np.testing.assert_allclose(maps, expected, atol=1e-6)


def test_messenger_converges_to_exact_gls():
    toy = dense.Toy.make(n_stream=2, n_pix=6, alpha=1.0, f_min=0.01)
    variance, tod = np.minimum(variances(toy), 5.0), toy.data()[1]
    stages = [Stage(3.0, 4)]
    maps, state = dense.solve(block_of(toy, variance), tod, toy.n_pix, "messenger", stages, 1e-4)
    assert state.outcome == "converged"
    np.testing.assert_allclose(maps[-1], padded_gls(toy, variance, tod)[0], atol=1e-4)


def test_every_messenger_iterate_is_unbiased():
    toy = dense.Toy.make()
    sky, tod = toy.data(noise=0.0)
    block, stages = block_of(toy, variances(toy)), [Stage(50.0, 3), Stage(5.0, 3)]
    maps, _ = dense.solve(block, tod, toy.n_pix, "messenger", stages, 0.0, iter_max=9)
    assert len(maps) == 10
    np.testing.assert_allclose(maps, [sky] * 10, atol=1e-6)


def test_loud_stretches_cost_few_iterations():
    """One stream is loud throughout and alone in its pixels; another's loud run holds a gap."""
    toy = dense.Toy.make(n=600, n_pix=60)
    toy.pixels[1:] %= 30
    variance = np.zeros(toy.good.shape)
    variance[0], variance[1, 100:300] = 1e3, 1e4
    _, state = dense.solve(block_of(toy, variance), toy.data()[1], toy.n_pix, tolerance=0.01)
    assert state.outcome == "converged"
    assert state.iteration < 100


def test_gaps_are_exact_under_shared_noise_and_common_ones_are_preconditioned():
    toy = dense.Toy.make(n=300)
    common = np.arange(300) % 100 < 70
    toy.good &= common
    coupling, mode = np.array([[1.0], [0.7], [1.2]]), dense.red(knee=0.3, alpha=3.0, f_min=0.003)
    tod, results = toy.data()[1], []
    for good in (common, None):
        block = toy.block()
        block.weight = weight = CorrelatedWeight(toy.spectra, coupling, [mode], toy.good)
        block.terms.append(SampleNoise(weight, [0.0] * 3, good))
        results.append(dense.solve(block, tod, toy.n_pix, tolerance=1e-4))
    (maps, state), (_, slow) = results
    assert state.iteration < 0.7 * slow.iteration

    noise, widths = weight.clusters[0].noise, np.diff(weight.clusters[0].edges)
    *own, shared = (
        circulant(np.fft.irfft(np.repeat(binned, widths), weight.n_fft))[:300, :300]
        for binned in (*noise.private, *noise.shared)
    )
    full, kept = block_diag(*own) + np.kron(coupling @ coupling.T, shared), toy.good.ravel()
    sky = dense.gls(toy.matrix(), np.linalg.inv(full[np.ix_(kept, kept)]), tod[toy.good])
    np.testing.assert_allclose(maps[-1].ravel(), sky, atol=1e-4)
