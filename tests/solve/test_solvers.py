import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from tests import dense
from tests.dense import Toy
from toast_messenger.noise.fourier import FourierWeight
from toast_messenger.solve.cooling import Cooling, Stage
from toast_messenger.solve.state import Outcome


class Periodic(FourierWeight):
    """The paper's setting: no gap and no pad."""

    def __init__(self, spectra, n):
        super().__init__(spectra, np.ones((len(spectra), n), bool))
        self.n_fft = n
        self.spectrum = np.array([s.modes(n) / s.tau for s in spectra], np.float32)
        self.tau = self.white = 0.9 * self.tau  # the two-equation form inverts N̄
        self.spectrum /= np.float32(0.9)

    def good(self, s):
        return np.ones(self.n_fft, bool)

    def bridge(self, rows, tod):
        pass

    bridge_transpose = bridge

    def step_weight(self, s):
        return self.bin_weight(s)


def test_iterates_equal_the_two_equation_form():
    toy = Toy.make(flagged=0, n=120)
    block = toy.block()
    block.weight = weight = Periodic(toy.spectra, 120)
    _, tod = toy.data()
    lams = [300.0, 300.0, 20.0, 4.0, 1.0, 1.0]
    stages = Cooling.parse(lams).stages(1.0)
    maps, _ = dense.solve(block, tod, toy.n_pix, "messenger", stages, 0.0, len(lams))

    p, d = toy.matrix(), tod.ravel()
    t_inv = np.diag(np.repeat(1 / weight.tau, 120))
    noise = block_diag(*(dense.circulant_covariance(weight, s) for s in range(3)))
    nbar_inv = np.linalg.inv(noise - np.linalg.inv(t_inv))
    expected = [dense.gls(p, t_inv, d)]
    for lam in lams:
        t = np.linalg.solve(nbar_inv + t_inv / lam, nbar_inv @ d + t_inv / lam @ p @ expected[-1])
        expected.append(dense.gls(p, t_inv, t))
    np.testing.assert_allclose(np.reshape(maps, (len(lams) + 1, -1)), expected, atol=1e-7)


def test_fixed_lambda_converges_to_its_own_map():
    toy = Toy.make()
    _, tod = toy.data()
    maps, state = dense.solve(toy.block(), tod, 12, "messenger", [Stage(30.0, 500)], 0.01, 400)
    expected = dense.gls(toy.matrix(), toy.bridged_weight(30.0), tod[toy.good])
    np.testing.assert_allclose(maps[-1].ravel(), expected, atol=1e-6)
    assert state.outcome is Outcome.ITER_MAX


@pytest.mark.parametrize("nnz", [1, 2, 3])
def test_every_messenger_iterate_returns_a_noiseless_sky(nnz):
    toy = Toy.make(nnz=nnz, alpha=3)
    sky, tod = toy.data(noise=0)
    stages = Cooling.parse("4x3").stages(1e4)
    maps, _ = dense.solve(toy.block(), tod, 12, "messenger", stages, 0.0, 15)
    assert len(maps) == 16
    np.testing.assert_allclose(maps, np.broadcast_to(sky, np.shape(maps)), atol=1e-6)


@pytest.mark.parametrize("cooling", ["none", "3x4"])
@pytest.mark.parametrize("solver", ["messenger", "accelerated", "pcg"])
def test_solution_and_chi2_match_dense_matrices(solver, cooling):
    toy = Toy.make(alpha=1)
    _, tod = toy.data()
    stages = Cooling.parse(cooling).stages(20.0)
    maps, state = dense.solve(toy.block(), tod, 12, solver, stages)
    p, weight, d = toy.matrix(), toy.bridged_weight(), tod[toy.good]
    assert state.outcome is Outcome.CONVERGED
    np.testing.assert_allclose(maps[-1].ravel(), dense.gls(p, weight, d), atol=1e-6)
    for sky, row in zip(maps, state.history, strict=True):
        residual = d - p @ sky.ravel()
        if solver == "messenger" or row.lam == 1:
            assert row.chi2 == pytest.approx(residual @ weight @ residual, rel=1e-7)


@pytest.mark.parametrize("solver", ["messenger", "accelerated", "pcg"])
@pytest.mark.parametrize("alpha", [1, 3])
def test_reported_error_bounds_the_true_error(solver, alpha):
    toy = Toy.make(n=300, n_pix=40, alpha=alpha, f_min=3e-3)
    _, tod = toy.data()
    maps, state = dense.solve(toy.block(), tod, 40, solver, tolerance=1e-3, iter_max=300)
    p, weight = toy.matrix(), toy.bridged_weight()
    exact = dense.gls(p, weight, tod[toy.good])
    noise = np.sqrt(np.trace(np.linalg.inv(p.T @ weight @ p)))
    for sky, row in zip(maps, state.history, strict=True):
        assert np.linalg.norm(sky.ravel() - exact) / noise <= row.error


def test_unreachable_tolerance_is_named_stagnation():
    toy = Toy.make()
    _, state = dense.solve(toy.block(), toy.data()[1], 12, tolerance=1e-30)
    assert state.outcome is Outcome.STAGNATED
    assert state.iteration < 200


def test_divergence_is_named():
    toy = Toy.make()
    block = toy.block()
    block.weight.step_weight = lambda s: 0.1 * block.weight.bin_weight(s)
    _, state = dense.solve(block, toy.data()[1], 12, "messenger")
    assert state.outcome is Outcome.DIVERGED


def test_ill_conditioned_pixels_bias_no_other():
    toy = Toy.make(n_pix=14)
    toy.pixels %= 12
    toy.pixels[0, 100], toy.pixels[1, 100:102] = 12, 13  # one hit, and two
    toy.good[:, 100:102] = True
    sky, tod = toy.data(noise=0)
    maps, _ = dense.solve(toy.block(), tod, 14, "pcg")
    np.testing.assert_allclose(maps[-1][:12], sky[:12], atol=1e-6)
    assert np.abs(maps[-1][12:] - sky[12:]).max() > 1


def test_own_tau_converges_faster_than_a_global_one():
    toy = Toy.make(alpha=1)
    toy.spectra = [dense.red(sigma, alpha=1) for sigma in (1, 6, 6)]
    toy.good[0, 20:] = False
    _, tod = toy.data()
    passes = {}
    for name, tau in [("own", None), ("global", [toy.spectra[0].tau] * 3)]:
        toy.tau = tau
        for solver in ("messenger", "accelerated"):
            _, state = dense.solve(toy.block(), tod, 12, solver, (), 0.01, 20000)
            assert state.outcome is Outcome.CONVERGED
            passes[name, solver] = state.passes
    assert passes["own", "messenger"] < passes["global", "messenger"] / 5
    assert passes["own", "accelerated"] < passes["global", "accelerated"]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 999),
    n=st.integers(1, 90),
    nnz=st.integers(1, 3),
    flagged=st.floats(0, 1),
    alpha=st.floats(0, 3.5),
    knee=st.floats(1e-3, 0.2),
)
def test_any_flags_length_and_spectrum_give_the_dense_solution(seed, n, nnz, flagged, alpha, knee):
    toy = Toy.make(seed, 3, n, 5, nnz, flagged, alpha=alpha, knee=knee)
    _, tod = toy.data(seed)
    maps, state = dense.solve(toy.block(), tod, 5, tolerance=1e-3)
    p, weight = toy.matrix(), toy.bridged_weight()
    error = p @ (maps[-1].ravel() - dense.gls(p, weight, tod[toy.good]))
    assert state.outcome is Outcome.CONVERGED
    assert error @ weight @ error < 1e-6 * 5 * nnz


def test_threads_give_the_same_product():
    toy = Toy.make(n_stream=7)
    _, tod = toy.data()
    one, two = (dense.system_of([toy.block()] * 2, [tod] * 2, 12, threads=t) for t in (1, 2))
    x = np.random.default_rng(0).normal(size=one[0].size)
    np.testing.assert_allclose(one[0].apply(x, 3.0), two[0].apply(x, 3.0), atol=1e-12)
    np.testing.assert_allclose(one[1].vector(1.0), two[1].vector(1.0), atol=1e-10)
