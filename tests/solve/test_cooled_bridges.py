import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import dense
from toast_messenger.noise.fourier import FourierWeight
from toast_messenger.solve.cooling import Cooling


def steep_toy(**noise):
    toy = dense.Toy.make(n_stream=2, n=600, n_pix=60, nnz=1, flagged=0, **noise)
    toy.good[:, np.arange(600) % 150 > 100] = False
    return toy


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.sampled_from([5, 30, 200]),
    st.sampled_from([0, 0.1, 0.5, 1.5]),
    st.floats(2, 4.5),
    st.floats(0.003, 0.5),
)
def test_straight_bridges_weight_bounds_the_last_level_too(seed, n, flagged, alpha, knee):
    toy = dense.Toy.make(seed, 1, n, flagged=flagged, alpha=alpha, knee=knee, f_min=1e-4)
    if seed % 2:
        toy.good[0, 20:90] = False
        toy.good[0, 0] = True
    weight, good = toy.block().weight, np.flatnonzero(toy.good[0])
    g = dense.matrix_of(weight.bridges[0].apply, weight.n_fft)[:, good]
    g /= np.sqrt(weight.cooled().step_weight(0)[good])
    power = weight.spectrum[0, :, None].astype(float) * weight.tau[0]
    weighted = np.fft.irfft(np.fft.rfft(g, axis=0) / power, weight.n_fft, axis=0)
    assert np.linalg.eigvalsh(g.T @ weighted).max() < 1.02  # the step diverges above 2


@pytest.mark.parametrize("alpha", [0, 1, 2])
def test_gentle_noise_needs_no_second_bridge(alpha):
    block = steep_toy(alpha=alpha, knee=0.1).block()
    assert block.at(10.0) is block


def test_cooled_pass_and_templates_match_dense_matrices_and_keep_the_true_chi2():
    toy = steep_toy(alpha=3, knee=0.05)
    block, tod = toy.block(), toy.data()[1]
    assert block.at(30.0) is not block
    system, templates = dense.system_of([block], [tod], toy.n_pix, [30.0])
    p, d = toy.matrix()[:, system.survey.index.pixels], tod[toy.good]
    cooled, final = toy.bridged_weight(30.0), toy.bridged_weight()
    x = np.random.default_rng(0).normal(size=system.size)
    product, power = system.apply_with_power(x, 30.0)
    np.testing.assert_allclose(product, p.T @ cooled @ p @ x, atol=1e-6)
    np.testing.assert_allclose(templates.vector(30.0), p.T @ cooled @ d, atol=1e-5)
    np.testing.assert_allclose(templates.vector(1.0), p.T @ final @ d, atol=1e-5)
    assert (power, templates.chi2) == pytest.approx((x @ p.T @ final @ p @ x, d @ final @ d))


def test_straight_bridges_let_the_plain_messenger_progress_under_steep_noise(monkeypatch):
    toy = steep_toy(alpha=4, knee=0.1)
    tod = toy.data()[1]
    exact = dense.gls(toy.matrix(), toy.bridged_weight(), tod[toy.good])

    def errors():
        block = toy.block()
        stages = Cooling.parse("16x10").stages(block.weight.peak)
        maps, _ = dense.solve(block, tod, toy.n_pix, "messenger", stages, iter_max=160)
        return [np.std(sky.ravel() - exact) for sky in (maps[0], maps[-1])]

    binned, straight = errors()
    monkeypatch.setattr(FourierWeight, "cooled", lambda self: self)
    assert straight < binned / 10 and straight < errors()[1] / 3
