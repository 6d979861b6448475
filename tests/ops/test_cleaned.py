"""The cleaned timestream, and the map that another binning makes of it."""

import copy

import astropy.units as u
import numpy as np
import pytest
import toast

import toast_messenger as tm
from tests import mpi, sims
from tests.sims import whole

TIGHT = {"tolerance": 1e-6}


def binning(sim, **traits):
    pointing = {"pixel_pointing": sim.pixels, "stokes_weights": sim.weights}
    return toast.ops.BinMap(**pointing | traits)


def signals(sim, key):
    return np.concatenate([ob.detdata[key].data.ravel() for ob in sim.data.obs])


def test_it_is_the_data_less_the_wiener_filtered_red_noise():
    """Against dense matrices, with Toeplitz noise and the flagged rows deleted."""
    sim = sims.ground(alpha=1.0, mode="I", seconds=60, n_pix=1)
    sky = sim.map(save_cleaned=True, gaps="exact", **TIGHT)
    for ob, det, pixels, weights, good in sim.streams():
        noise, signal = sims.toeplitz_noise(ob, det), ob.detdata["signal"][det]
        tau = ob["noise_model"].psd(det).value.min() * 10.0
        residual = (signal - (sky[pixels] * weights).sum(1))[good]
        red = (noise - tau * np.eye(good.size))[:, good]
        expected = signal - red @ np.linalg.solve(noise[np.ix_(good, good)], residual)
        error = ob.detdata["ml_cleaned"][det] - expected
        assert np.std(expected - signal) > 0.2 * tau**0.5
        assert np.sqrt(np.mean(error**2)) < 0.02 * tau**0.5


@pytest.mark.parametrize(
    "traits", [{}, {"azimuth_order": 2}, {"pointing_cache": "recompute", "tau": "global"}]
)
def test_binning_it_gives_the_map_again(traits):
    sim = sims.ground(alpha=1.0, seconds=60)
    for ob in sim.data.obs:
        ob.detdata["signal"][:] += 0.1 * ob.shared["azimuth"].data * ("azimuth_order" in traits)
    before = signals(sim, "signal")
    sky = sim.map(save_cleaned=True, map_rcond_threshold=1e-3, **TIGHT, **traits)
    np.testing.assert_array_equal(signals(sim, "signal"), before)
    sim.map(name="again", det_data="ml_cleaned", map_rcond_threshold=1e-3, tolerance=1e3)
    again = whole(sim.data["again_binmap"])
    if "I mean" in sim.data["ml_report"].unconstrained:
        again[sky[:, 0] != 0, 0] -= again[sky[:, 0] != 0, 0].mean()
    sims.assert_close(again, (sky, sims.summary(sim.data)[1]), 1e-3)


def test_overwriting_keeps_the_units_and_the_unmapped_detectors():
    sim = sims.ground(alpha=1.0, mode="I", seconds=30)
    for ob in sim.data.obs:
        ob.detdata["signal"].data[:] *= 1e3
        ob.detdata["signal"].update_units(u.mK)
    first, before = sim.data.obs[0], sim.data.obs[0].detdata["signal"].data.copy()
    sim.map(save_cleaned=True, pattern="D0")
    sim.map(name="over", save_cleaned=True, overwrite_cleaned=True, pattern="D0")
    np.testing.assert_allclose(signals(sim, "signal"), signals(sim, "ml_cleaned"), atol=1e-12)
    changed = (first.detdata["signal"].data != before).any(axis=1)
    assert changed.tolist() == [det.startswith("D0") for det in first.local_detectors]
    assert "over_cleaned" not in first.detdata


def test_map_binning_has_other_pixels_and_flags(tmp_path):
    """TOAST's own binning of the cleaned timestream is the reference."""
    sim = sims.ground(alpha=2.0, mode="I", seconds=60)
    for ob in sim.data.obs:
        ob.detdata["flags"].data[:, 200:215] |= 4
    coarse = toast.ops.PixelsHealpix(detector_pointing=sim.pixels.detector_pointing, nside=32)
    final = binning(sim, pixel_pointing=coarse, det_flag_mask=1, pixel_dist="final")
    ours = tm.MessengerMapMaker(
        name="ml", binning=binning(sim), map_binning=final, output_dir=str(tmp_path)
    )
    ours.apply(sim.data)
    assert {*sim.data.obs[0].detdata} == {"signal", "flags"}
    assert sim.data["ml_map"].distribution is sim.data["final"]
    assert sim.data["pixel_dist"].n_pix == 12 * 64**2 and sim.data["ml_report"].converged
    sim.map(name="solved", save_cleaned=True)
    for ours, key in (("ml_map", "solved_cleaned"), ("ml_binmap", "signal")):
        traits = {"det_data": key, "output_dir": str(tmp_path), "keep_final_products": True}
        toast.ops.MapMaker(name=key, binning=copy.copy(final), **traits).apply(sim.data)
        np.testing.assert_array_equal(whole(sim.data["ml_hits"]), whole(sim.data[f"{key}_hits"]))
        sims.assert_close(whole(sim.data[ours]), sims.summary(sim.data, key), 0.02)


def test_map_binning_that_changes_nothing_costs_nothing():
    sim = sims.ground(alpha=1.0, mode="I", seconds=30)
    solve = binning(sim)
    expected = sim.map()
    for final in (solve, binning(sim), toast.ops.BinMap(enabled=False)):
        np.testing.assert_array_equal(sim.map(binning=solve, map_binning=final), expected)
    with pytest.raises(ValueError, match="map_binning needs pixel_pointing"):
        sim.map(map_binning=toast.ops.BinMap())


def rebinned(world, folder):
    """Shared noise, so that the ranks clean together; one of them has no detector in a split."""
    sim = sims.ground(toast.Comm(world), alpha=1.0, mode="I", seconds=60, n_pix=2)
    for ob in sim.data.obs:
        own = ob["noise_model"]
        keys = {key: key for key in ob.local_detectors}
        freqs, psds = ({k: get(v) for k, v in keys.items()} for get in (own.freq, own.psd))
        freqs["sky"] = np.geomspace(1e-3, 5, 30) * u.Hz
        psds["sky"] = 1e-8 / freqs["sky"].value * u.K**2 * u.s
        mixing = {det: {det: 1.0, "sky": 1.0} for det in ob.local_detectors}
        ob["noise_model"] = toast.noise.Noise(ob.local_detectors, freqs, psds, mixing)
    coarse = toast.ops.PixelsHealpix(detector_pointing=sim.pixels.detector_pointing, nside=32)
    splits = {"detector_splits": {"all": "", "one": "D0"}}
    final = binning(sim, pixel_pointing=coarse)
    sim.mapmaker(map_binning=final, save_cleaned=True, **splits, **TIGHT).apply(sim.data)
    return [sims.summary(sim.data, f"ml_{label}") for label in ("all", "one")]


def test_two_ranks_clean_as_one_does(tmp_path):
    alone = rebinned(toast.mpi.MPI.COMM_SELF, tmp_path)
    for (sky, _), expected in zip(mpi.run(2, rebinned, tmp_path)[1], alone, strict=True):
        sims.assert_close(sky, expected, 0.01)
