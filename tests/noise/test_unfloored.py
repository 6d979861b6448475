"""A spectrum that falls below its plateau, taken as given, against dense GLS."""

import numpy as np
import pytest
import toast
from astropy import units as u
from scipy.linalg import block_diag, toeplitz

import toast_messenger as tm
from tests import dense, sims
from toast_messenger.noise.spectrum import Spectrum

N, RATE, NSIDE = 400, 10.0, 32
FREQ = np.geomspace(1e-5, 0.5, 600)
RED = 1 + 0.02**2 / (FREQ**2 + 1e-3**2)
SHAPES = {
    "roll-off": 0.01 + 1 / (1 + (FREQ / 0.1) ** 8),
    "notch": 1 - 0.9 * np.exp(-(((FREQ - 0.1) / 0.03) ** 4)),
}
POWERS = {"D0": RED * SHAPES["roll-off"], "D1": 3 * RED * SHAPES["roll-off"], "common": RED - 1}


def covariance(power):
    freq = np.maximum(np.fft.rfftfreq(64 * N), FREQ[0])
    return toeplitz(np.fft.irfft(np.exp(np.interp(np.log(freq), np.log(FREQ), np.log(power))))[:N])


def survey(shared):
    """Two detectors in Jy with a glitch each, and their P, N and d over the good samples."""
    t = np.arange(N)
    lon, lat = 40 + 4 * np.sin([0.21 * t, 0.21 * t + 1]), 4 * np.sin([0.08 * t, 0.08 * t + 2])
    good = np.ones((2, N), bool)
    good[0, 100:104] = good[1, 250:256] = False
    noise = block_diag(covariance(POWERS["D0"]), covariance(POWERS["D1"]))
    noise += shared * np.kron(np.ones((2, 2)), covariance(POWERS["common"]))
    signal = np.linalg.cholesky(noise) @ np.random.default_rng(0).normal(size=2 * N)
    data, pointing = toast.Data(toast.Comm()), tm.PointingFromArrays()
    arrays = {"signal": signal.reshape(2, N), "times": t / RATE, "lon": lon, "lat": lat}
    data.obs.append(tm.observation_from_arrays(data.comm, flags=~good, units="Jy", **arrays))
    data.obs[0]["noise_model"] = tm.NoiseInUnits(
        ["D0", "D1"],
        dict.fromkeys(POWERS, FREQ * RATE * u.Hz),
        {key: power / RATE * u.Jy**2 * u.s for key, power in POWERS.items()},
        {det: {det: 1.0, "common": float(shared)} for det in ("D0", "D1")},
    )
    pixels = toast.ops.PixelsHealpix(detector_pointing=pointing, nside=NSIDE)
    sim = sims.Sim(data, pixels, toast.ops.StokesWeights(detector_pointing=pointing, mode="I"))
    seen = np.concatenate([pixels[mask] for _, _, pixels, _, mask in sim.streams()])
    hit, column = np.unique(seen, return_inverse=True)
    p, kept = np.eye(hit.size)[column], good.ravel()
    weighted = np.linalg.solve(noise[np.ix_(kept, kept)], p)
    return sim, hit, p.T @ weighted, weighted.T @ signal[kept]


@pytest.mark.filterwarnings("ignore:.*per degree of freedom")
@pytest.mark.parametrize("shared", [False, True])
def test_every_solver_comes_near_dense_gls_and_bounds_its_error(shared):
    sim, hit, a, b = survey(shared)

    def solve(**traits):
        return sim.map(det_data_units=u.Jy, **{"floor_spectrum": False} | traits)[hit, 0]

    def distance(one, other):
        return np.sqrt((one - other) @ a @ (one - other))

    best, ours = np.linalg.solve(a, b), solve(tolerance=1e-6)
    assert distance(ours, best) ** 2 / hit.size < 0.01
    assert distance(solve(floor_spectrum=True), best) ** 2 / hit.size > 1.0
    tm.MessengerTau(floor_spectrum=False).apply(sim.data)
    for traits in (
        {"preconditioner": "split"},
        {"preconditioner": "binned", "cooling": [100.0, 10.0]},
        {"solver": "pcg"},
        {"solver": "messenger", "tolerance": 10.0},
        {"tau": "global"},
        {"tau_key": "messenger_tau"},
    ):
        found, report = solve(**{"tolerance": 0.3} | traits), sim.data["ml_report"]
        assert report.converged and distance(found, ours) < report.error, traits


def test_tau_is_the_minimum_in_the_units_of_the_model():
    sim, *_ = survey(False)
    tm.MessengerTau(floor_spectrum=False, tau="global").apply(sim.data)
    for tau in sim.data.obs[0]["messenger_tau"].values():
        assert tau.to_value(u.Jy**2) == pytest.approx(POWERS["D0"].min())
    tm.MessengerTau().apply(sim.data)
    assert sim.data.obs[0]["messenger_tau"]["D0"].to_value(u.Jy**2) == pytest.approx(1.0, rel=0.05)
    with pytest.raises(ValueError, match="MessengerTau with floor_spectrum=False"):
        sim.map(det_data_units=u.Jy, floor_spectrum=False, tau_key="messenger_tau")


@pytest.mark.parametrize("shape", SHAPES)
def test_the_variance_is_near_that_of_gls(shape):
    toy = dense.Toy.make(n_stream=2, n=300, flagged=0.03)
    toy.spectra = [Spectrum(FREQ, level * RED * SHAPES[shape], floored=False) for level in (1, 3)]
    assert dense.excess_variance(toy.matrix(), toy.bridged_weight(), toy.covariance()) < 0.1
