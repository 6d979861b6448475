import numpy as np
import pytest
import toast
import traitlets
from astropy import units as u
from toast import qarray as qa

from toast_messenger.ops.sim_raster import SimRaster

Z = np.array([0.0, 0.0, 1.0])


def simulate(**traits):
    data = toast.Data(toast.Comm())
    SimRaster(size=30, **traits).apply(data)
    return data


def arcmin(a, b):
    return 60 * np.degrees(np.linalg.norm(np.cross(a, b), axis=-1))


def sweep(ob):
    first, second = qa.rotate(ob.shared["boresight_radec"].data[:2], Z)
    return (second - first) / np.linalg.norm(second - first)


def test_single_beam_experiment_has_crossed_rasters_and_nine_detectors():
    data = simulate()
    first, second = data.obs
    assert abs(sweep(first) @ sweep(second)) < 1e-3
    offsets = arcmin(qa.rotate(np.array(first.telescope.focalplane.detector_data["quat"]), Z), Z)
    assert len(offsets) == 9
    assert offsets.max() == pytest.approx(1.8, rel=1e-4)


def test_boresight_jumps_back_at_the_row_frequency():
    data = simulate()
    ob = data.obs[0]
    direction = qa.rotate(ob.shared["boresight_radec"].data, Z)
    jumps = ob.shared["times"].data[1:][arcmin(direction[1:], direction[:-1]) > 60]
    assert 1 / np.diff(jumps).mean() == pytest.approx(0.46, rel=2e-3)


def test_noise_model_is_white_plus_inverse_square():
    data = simulate()
    model = data.obs[0]["noise_model"]
    variance = (model.psd("D4") * model.rate("D4")).to_value(u.uK**2)
    knee = 66.7 * 30 / 600
    np.testing.assert_allclose(variance, 400 * (1 + (knee / model.freq("D4").value) ** 2))


def test_differential_beams_lie_across_the_rows():
    data = simulate(experiment="Differential")
    assert len(data.obs) == 9
    for ob in data.obs:
        row, boresight = ob.telescope.focalplane["D0"], ob.shared["boresight_radec"].data[0]
        a, b = (qa.rotate(qa.mult(boresight, row[key]), Z) for key in ("quat", "quat_b"))
        assert arcmin(a, b) == pytest.approx(18.0, rel=1e-4)
        assert abs(sweep(ob) @ (a - b)) < 1e-3 * np.linalg.norm(a - b)


def test_unknown_experiment_is_refused():
    with pytest.raises(traitlets.TraitError, match="differential"):
        SimRaster(experiment="double")
