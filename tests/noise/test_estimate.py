import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import firwin

from tests import dense
from tests.noise.test_correlated import common
from toast_messenger.noise.correlated import CorrelatedWeight
from toast_messenger.noise.estimate.spectra import estimate_noise
from toast_messenger.noise.fourier import FourierWeight
from toast_messenger.noise.spectrum import Spectrum

N = 12000
BAND = np.geomspace(0.003, 0.45, 40)


def draw(spectra, rng):
    white = np.fft.rfft(rng.normal(size=(len(spectra), 4 * N)))
    return np.fft.irfft(white * np.sqrt([s.modes(4 * N) for s in spectra]))[:, :N]


def glitchy(n_stream, rng):
    good = np.tile(np.arange(N) % 400 < 340, (n_stream, 1))
    for row in good:
        for start in rng.integers(0, N, 15):
            row[start : start + rng.integers(1, 30)] = False
    return good


def log_ratio(estimated, true, band=BAND):
    return np.log([a.at(band) / b.at(band) for a, b in zip(estimated, true, strict=True)])


@pytest.mark.parametrize("knees", [[], [0.2], [0.2, 0.05]])
def test_finds_the_modes_and_spectra_through_gaps_and_offsets(knees):
    rng = np.random.default_rng(len(knees))
    private = [dense.red(sigma, knee=0.004, alpha=1.5) for sigma in np.linspace(1, 3, 12)]
    coupling = np.c_[rng.normal(1, 0.1, 12), rng.normal(size=12)][:, : len(knees)]
    signal = draw(private, rng) + rng.normal(0, 1e4, (12, 1))
    for column, knee in zip(coupling.T, knees, strict=True):
        signal += column[:, None] * draw([common(knee)], rng)
    good = glitchy(12, rng)
    estimate = estimate_noise(np.where(good, signal, np.nan), good, max_modes=6)
    ratio = log_ratio(estimate.private(), private)
    assert abs(ratio.mean()) < 0.05 and ratio.std() < 0.2
    assert estimate.noise.n_modes == len(knees)
    if knees:
        basis = np.linalg.qr(estimate.noise.coupling)[0]
        missed = np.linalg.norm(coupling - basis @ basis.T @ coupling, axis=0)
        assert (missed < [0.002, 0.02][: len(knees)] * np.linalg.norm(coupling, axis=0)).all()
        power = estimate.noise.coupling**2 @ estimate.noise.shared
        found = Spectrum(estimate.freq, power.mean(axis=0))
        assert abs(log_ratio([found], [common(0.2)], BAND[:25]).mean()) < 0.25


def test_a_line_is_kept_narrow_and_in_its_own_detector():
    rng = np.random.default_rng(0)
    signal, good = rng.normal(size=(4, N)), np.ones((4, N), bool)
    signal[0] += 0.5 * np.sin(2 * np.pi * 0.2003 * np.arange(N))
    first, second, *_ = estimate_noise(signal, good, 2).private()
    on, off = np.array([0.2003]), np.array([0.19, 0.21])
    assert first.at(on) > 50 and second.at(on) < 2
    np.testing.assert_allclose(first.at(off), 1, rtol=0.3)
    assert estimate_noise(signal, good, 2, lines=False).private()[0].at(on) < 10


def test_a_low_pass_filter_neither_collapses_tau_nor_makes_modes():
    rng = np.random.default_rng(0)
    kernel = firwin(127, 0.1)
    signal = np.array([np.convolve(row, kernel, "same") for row in rng.normal(size=(6, N))])
    estimate = estimate_noise(signal, glitchy(6, rng), 3)
    assert estimate.noise.n_modes == 0
    np.testing.assert_allclose([spectrum.tau for spectrum in estimate.private()], 1, rtol=0.35)


def test_white_noise_gives_its_own_level_and_no_modes():
    sigma = np.linspace(1, 3, 40)
    signal = sigma[:, None] * np.random.default_rng(0).normal(size=(40, 3000))
    estimate = estimate_noise(signal, np.ones(signal.shape, bool), None)
    ratio = np.array([spectrum.tau for spectrum in estimate.private()]) / sigma**2
    assert estimate.noise.n_modes == 0
    assert ratio.mean() == pytest.approx(1, abs=0.015) and np.abs(ratio - 1).max() < 0.1


def test_a_steep_atmosphere_is_not_taken_for_a_filter():
    freq = np.geomspace(1e-6, 0.5, 500)
    assert Spectrum(freq, 1 + 300 / (1 + (freq / 0.003) ** 10)).tau == pytest.approx(1)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(32, 300), st.floats(-9, 3))
def test_any_streams_give_a_usable_model(seed, n_stream, n, log_scale):
    rng = np.random.default_rng(seed)
    walk = rng.normal(size=n).cumsum()
    signal = walk + rng.choice([0, 1e-6, 1, 100]) * rng.normal(size=(n_stream, n))
    good = rng.random((n_stream, n)) > rng.uniform(0, 0.5)
    estimate = estimate_noise(signal * 10**log_scale, good, 16)
    assert (np.diff(estimate.freq) > 0).all() and estimate.freq[-1] == 0.5
    assert (estimate.noise.private > 0).all() and estimate.noise.n_modes <= n_stream // 2
    shared = [Spectrum(estimate.freq, power) for power in estimate.noise.shared]
    weight = FourierWeight(estimate.private(), good)
    if shared:
        weight = CorrelatedWeight(estimate.private(), estimate.noise.coupling, shared, good)
    tod = rng.normal(size=(n_stream, weight.n_fft))
    assert 0 < weight.chi2(slice(None), weight.forward(slice(None), tod)) < np.inf


@pytest.mark.parametrize("n", [700, 2000])
@pytest.mark.parametrize("seed", range(3))
def test_a_slow_swing_in_a_short_stream_is_not_taken_for_a_filter(n, seed):
    """The noise keeps falling up to the Nyquist frequency, so there is no white stretch to find."""
    rng, t = np.random.default_rng(seed), np.arange(n) / n
    noise = np.convolve(rng.normal(size=n + 1), [1.0, 0.3], "valid")
    signal = noise + 300.0 * np.sin(2 * np.pi * t) * np.sin(np.pi * t) ** 4
    (own,) = estimate_noise(signal[None], np.ones((1, n), bool), 0).private()
    assert 0.5 * 0.7**2 < own.tau < 1.3**2


def test_many_modes_end_where_they_are_faint_but_for_a_shared_line():
    rng, freq = np.random.default_rng(0), np.fft.rfftfreq(8000)
    red = np.fft.irfft(np.fft.rfft(rng.normal(size=(12, 8000))) / (0.1 + (freq / 0.03) ** 4))
    patterns = rng.normal(size=(40, 12))
    signal = rng.normal(size=(40, 8000)) + patterns @ red
    signal += patterns[:, :1] * np.sin(2 * np.pi * 0.3 * np.arange(8000))
    estimate = estimate_noise(signal, np.ones(signal.shape, bool), None)
    power, freq = estimate.noise.shared.sum(axis=0), estimate.freq
    assert estimate.noise.n_modes >= 12 and power[freq < 0.04].min() > 0.1
    assert np.interp(0.3, freq, power) > 10.0
    assert power[(freq > 0.15) & (np.abs(freq - 0.3) > 0.03)].max() < 1e-12
    assert np.mean([own.tau for own in estimate.private()]) == pytest.approx(1, abs=0.03)
