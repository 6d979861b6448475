import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, cho_factor, cho_solve, circulant

from tests import dense
from toast_messenger.noise.correlated import CorrelatedWeight
from toast_messenger.noise.fourier import FourierWeight
from toast_messenger.noise.spectrum import Spectrum
from toast_messenger.solve.cooling import Cooling

ALL = slice(None)


def common(knee, alpha=3.0, f_min=1e-3):
    freq = np.geomspace(1e-7, 0.5, 400)
    return Spectrum(freq, knee**alpha / (freq**alpha + f_min**alpha))


def mixed(matrix_of, private, coupling, shared):
    parts = (np.kron(np.outer(v, v), matrix_of(e)) for v, e in zip(coupling.T, shared, strict=True))
    return block_diag(*map(matrix_of, private)) + sum(parts)


def weigh(weight, tod, lam=1.0):
    tod = tod.copy()
    weight.backward(ALL, weight.forward(ALL, tod), lam, tod, keep=False)
    return tod


def bridged_weigh(weight, good, values, lam=1.0):
    tod = np.full((len(good), weight.n_fft), np.nan)
    tod[:, : good.shape[1]][good] = values
    weight.bridge(ALL, tod)
    tod = weigh(weight, tod, lam)
    weight.bridge_transpose(ALL, tod)
    return tod[:, : good.shape[1]][good]


def random_case(seed, n_stream, n_mode, n):
    """Modes may miss streams, split them into clusters, or be alike."""
    rng = np.random.default_rng(seed)
    coupling = rng.integers(-1, 3, (n_stream, n_mode)).astype(float)
    coupling[0, ~coupling.any(axis=0)] = 1.0
    good = rng.random((n_stream, n)) > rng.uniform(0, 0.4)
    good[:, rng.random(n) < 0.1] = False
    good[np.arange(n_stream), rng.integers(0, n, n_stream)] = True
    private = [dense.red(rng.uniform(1, 3), rng.uniform(0.002, 0.05)) for _ in range(n_stream)]
    shared = [common(10 ** rng.uniform(-3, -0.7)) for _ in range(n_mode)]
    return private, coupling, shared, good


CASES = st.tuples(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 3), st.integers(1, 40))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(CASES, st.sampled_from([1.0, 7.0, 1e6]))
def test_weight_inverts_the_cooled_covariance(case, lam):
    private, coupling, shared, good = random_case(*case)
    weight = CorrelatedWeight(private, coupling, shared, good)
    n_fft = weight.n_fft
    n = mixed(lambda s: circulant(np.fft.irfft(s.modes(n_fft), n_fft)), private, coupling, shared)
    t = np.diag(np.repeat(weight.tau, n_fft))
    x = np.random.default_rng(0).normal(size=(len(good), n_fft))
    expected = np.linalg.solve(t + (n - t) / lam, x.ravel())
    # The spectra are constant within bins that they cross by 4%.
    assert np.linalg.norm(weigh(weight, x, lam).ravel() - expected) < 0.02 * np.linalg.norm(
        expected
    )
    chi2 = weight.chi2(ALL, weight.forward(ALL, x))
    assert chi2 == pytest.approx(np.sum(x * weigh(weight, x)), rel=1e-9)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(CASES)
def test_bridge_keeps_good_samples_has_its_transpose_and_a_stable_step(case):
    private, coupling, shared, good = random_case(*case)
    weight = CorrelatedWeight(private, coupling, shared, good)
    kept = np.pad(good, [(0, 0), (0, weight.n_fft - good.shape[1])]).ravel()
    rows = []
    for unit in np.eye(kept.size)[kept]:
        rows.append(np.where(kept, unit, np.nan).reshape(len(good), -1))
        weight.bridge(ALL, rows[-1])
    g = np.reshape(rows, (kept.sum(), -1)).T
    np.testing.assert_allclose(g[kept], np.eye(kept.sum()), atol=1e-9)
    y = np.random.default_rng(0).normal(size=(len(good), weight.n_fft))
    expected = np.zeros(kept.size)
    expected[kept] = g.T @ y.ravel()
    weight.bridge_transpose(ALL, y)
    np.testing.assert_allclose(y.ravel(), expected, atol=1e-8)
    step = np.array([weight.cooled().step_weight(s) for s in range(len(good))])[good] ** -0.5
    for lam, used in [(1.0, weight), (1e12, weight.cooled())]:
        scaled = [step * bridged_weigh(used, good, unit, lam) for unit in np.diag(step)]
        assert np.linalg.norm(scaled, 2) < 2.0


@pytest.mark.parametrize(
    "knees, turnarounds", [([0.05], False), ([0.2], True), ([0.2, 0.05], True), ([0.002], False)]
)
def test_map_with_private_glitches_is_as_good_as_dense_gls(knees, turnarounds):
    toy = dense.Toy.make(n_stream=6, n=300, n_pix=30, nnz=1, flagged=0.06, knee=0.004)
    toy.good[:, np.arange(300) % 100 > 85] &= not turnarounds
    rng = np.random.default_rng(1)
    coupling = np.c_[rng.normal(1, 0.1, 6), rng.normal(size=6)][:, : len(knees)]
    shared = [common(knee) for knee in knees]
    n = mixed(lambda s: dense.toeplitz_covariance(s, 300), toy.spectra, coupling, shared)
    n, p = n[np.ix_(toy.good.ravel(), toy.good.ravel())], toy.matrix()
    best = p.T @ cho_solve(cho_factor(n), p)

    def excess(weight):
        rows = np.array([bridged_weigh(weight, toy.good, column) for column in p.T])
        estimator = np.linalg.solve(rows @ p, rows)
        return np.trace(best @ estimator @ n @ estimator.T) / len(best) - 1

    weight = CorrelatedWeight(toy.spectra, coupling, shared, toy.good)
    assert 0 <= excess(weight) < 0.05
    if knees[0] > 0.1:  # the same weight, with each stream bridged alone
        for name in ("bridge", "bridge_transpose"):
            setattr(weight, name, getattr(FourierWeight, name).__get__(weight))
        assert excess(weight) > 1


def test_all_solvers_reach_the_same_map():
    toy = dense.Toy.make(n_stream=4, knee=0.004)
    block, (_, tod) = toy.block(), toy.data()
    block.weight = CorrelatedWeight(toy.spectra, np.ones((4, 1)), [common(0.02, 2.0)], toy.good)
    rows = np.array([bridged_weigh(block.weight, toy.good, column) for column in toy.matrix().T])
    expected = np.linalg.solve(rows @ toy.matrix(), rows @ tod[toy.good])
    stages = Cooling.parse("4x2").stages(block.weight.peak)
    for solver, cooling in [("accelerated", ()), ("accelerated", stages), ("pcg", ())]:
        maps, _ = dense.solve(block, tod, toy.n_pix, solver, cooling)
        np.testing.assert_allclose(maps[-1].ravel(), expected, atol=1e-5)
    maps, _ = dense.solve(block, tod, toy.n_pix, "messenger", stages, iter_max=200)
    error = maps[-1] - expected.reshape(-1, 3)
    assert np.abs(error - error.mean(axis=0)).max() < 1e-3


def test_bridging_weak_modes_in_each_stream_costs_the_map_little():
    toy = dense.Toy.make(n_stream=26, n=100, n_pix=20, nnz=1, flagged=0.05, knee=0.004)
    toy.good[:, 45:55] = False
    rng = np.random.default_rng(1)
    coupling, shared = rng.normal(size=(26, 13)), [common(k) for k in np.geomspace(0.1, 1e-3, 13)]
    weight = CorrelatedWeight(toy.spectra, coupling, shared, toy.good)
    assert len(weight.clusters[0].gaps.modes) == 8
    n = mixed(lambda s: dense.toeplitz_covariance(s, 100), toy.spectra, coupling, shared)
    n, p = n[np.ix_(toy.good.ravel(), toy.good.ravel())], toy.matrix()
    rows = np.array([bridged_weigh(weight, toy.good, column) for column in p.T])
    np.testing.assert_allclose(rows @ p, p.T @ rows.T, atol=1e-8)
    estimator, best = np.linalg.solve(rows @ p, rows), p.T @ cho_solve(cho_factor(n), p)
    assert np.trace(best @ estimator @ n @ estimator.T) / len(best) < 1.05
