"""The measured transfer function, where the answer is known."""

import numpy as np
import pytest
import toast
from astropy import units as u

import toast_messenger as tm
from workflows import transfer_function
from workflows.simulations.raster import simulate_raster

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def white_raster():
    """Under white noise the map is the binned one, which keeps the sky's pixel means."""
    raster = simulate_raster(48, noise=False)
    for ob in raster.data.obs:
        ob.telescope.focalplane.detector_data["psd_fknee"] = 0 * u.Hz
    toast.ops.DefaultNoiseModel().apply(raster.data)
    return raster


def mapmaker(raster, **traits):
    traits = {"pixel_pointing": raster.pixels, "stokes_weights": raster.weights} | traits
    return tm.MessengerMapMaker(**traits)


@pytest.mark.parametrize("stokes, nest", [("I", None), ("U", True), ("I", False)])
def test_binning_keeps_all_of_the_sky(stokes, nest):
    raster = white_raster()
    if nest is None:  # several rows of the scan in each pixel, or short waves beat with them
        raster.pixels.dimensions, raster.pixels.resolution = (26, 26), (5 * u.arcmin,) * 2
    else:
        beam = raster.weights.detector_pointing
        raster.pixels = toast.ops.PixelsHealpix(detector_pointing=beam, nside=512, nest=nest)
    found = transfer_function.measure(raster.data, mapmaker(raster), stokes, bands=3)
    assert found.relearned is None
    np.testing.assert_allclose(found.fixed, 1.0, atol=0.03)


def test_nearest_pixels_lose_the_sky_under_red_noise_and_the_data_is_left_alone(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    raster = simulate_raster(24)
    raster.weights.apply(raster.data)
    learning = {"noise_estimator": tm.EstimateNoise(max_modes=0), "noise_rounds": 2}
    data, op = raster.data, mapmaker(raster, subpixel="nearest", **learning)
    before, traits = [ob.duplicate("times") for ob in data.obs], op.trait_values()
    found = transfer_function.measure(data, op, bands=2)
    assert max(found.fixed + found.relearned) < 0.95
    assert data.obs == before and not list(data.keys())
    assert op.trait_values() == traits and not list(tmp_path.iterdir())


def test_command_measures_a_volume(tmp_path):
    toast.ops.SaveHDF5(volume=str(tmp_path / "volume")).apply(simulate_raster(24).data)
    options = "--nside 512 --mode I --noise_model noise_model --subpixel slope --bands 2"
    found = transfer_function.main([f"{tmp_path}/volume", f"--out={tmp_path}", *options.split()])
    np.testing.assert_allclose(found.fixed, 1.0, atol=0.05)
    assert (tmp_path / "transfer.png").stat().st_size > 5000


@pytest.mark.parametrize(
    "traits, options, remedy",
    [
        ({"pixel_pointing": None}, {}, "needs pixel_pointing"),
        ({}, {"stokes": "V"}, "not one of"),
        ({}, {"amplitude": -1.0}, "positive"),
        ({"iter_max": 1}, {}, "Raise iter_max"),
    ],
)
def test_what_cannot_be_measured_is_refused(traits, options, remedy):
    raster = simulate_raster(12)
    with pytest.raises(ValueError, match=remedy):
        transfer_function.measure(raster.data, mapmaker(raster, **traits), **options)
