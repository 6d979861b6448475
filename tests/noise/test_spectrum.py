import numpy as np
import pytest

from tests.dense import red
from toast_messenger.noise.spectrum import Spectrum

F = np.geomspace(1e-6, 0.5, 3000)
PINK = 1 + 1e-3 / F


@pytest.mark.parametrize("alpha", [0, 1, 2, 11 / 3])
@pytest.mark.parametrize(("knee", "f_min"), [(1e-3, 1e-6), (0.05, 0), (2, 1e-5), (0.4, 0.02)])
def test_tau_of_red_noise_is_its_minimum(alpha, knee, f_min):
    spectrum = red(knee=knee, alpha=alpha, f_min=f_min)
    assert spectrum.tau == pytest.approx(spectrum.power.min())


def test_tau_of_a_valley_is_its_minimum():
    power = PINK * (1 + (F / 0.1) ** 2)
    assert Spectrum(F, power).tau == pytest.approx(power.min())


@pytest.mark.parametrize(
    "transfer",
    [
        1 / (1 + (F / 0.4) ** 80) + 1e-9,
        1 / (1 + (F / 0.05) ** 40) + 1e-9,
        1 / (1 + (F / 0.1) ** 8),
        1 / (1 + (F / 0.08) ** 2),
        1 / (1 + (0.005 / F) ** 8) + 1e-9,
        np.where(np.abs(F - 0.1) < 0.01, 1e-8, 1),
        np.where(np.abs(F % 0.1 - 0.05) < 0.003, 1e-6, 1),
        np.where(np.abs(F - 0.1) < 0.002, 1e6, 1),
    ],
    ids=[
        "anti-alias",
        "demodulated",
        "butterworth",
        "one-pole",
        "high-pass",
        "notch",
        "comb",
        "line",
    ],
)
def test_filters_do_not_collapse_tau(transfer):
    assert 0.5 < Spectrum(F, PINK * transfer).tau < 1.3


def test_zero_mode_is_finite_when_the_spectrum_diverges():
    modes = red(alpha=3, f_min=0).modes(1000)
    assert modes[1] < modes[0] < 31 * modes[1]
