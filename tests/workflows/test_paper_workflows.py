"""The workflows at their smallest, and the effects that they are there to show."""

import numpy as np
import pytest
from astropy import units as u
from toast import qarray as qa
from toast.pixels import PixelData

import toast_messenger as tm
from workflows import beams, paper, satellite_differential
from workflows.simulations.raster import simulate_raster


@pytest.fixture(scope="module")
def reproduced(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    return out, paper.main(["--size", "40", "--out", str(out)])


def test_paper_workflow_draws_six_figures(reproduced):
    out, claims = reproduced
    assert len(list(out.glob("figure?.png"))) == 6
    clean = claims["single_beam"]["without"]
    assert clean["default"]["chi2_per_dof"] == pytest.approx(1.0, abs=0.05)
    runs = ["16x10 after 160", "8x5 after 40", "no cooling after 160"]
    assert (np.diff([0.0, *(clean[run]["chi2_excess"] for run in runs)]) > 0).all()


def test_differential_map_lacks_only_its_mean(reproduced):
    coarse = reproduced[1]["differential"]["coarse"]
    assert coarse["constrained_modes"] == coarse["hit_pixels"] - 1
    assert abs(coarse["default"]["chi2_excess"]) < 1e-6


def test_automatic_cooling_waits_for_the_shadows_of_narrow_beams(reproduced):
    narrow = reproduced[1]["differential"]["bias"]["4.8 arcmin"]
    assert narrow["16x10"]["bias_uK"] > 30.0
    assert narrow["auto"]["bias_uK"] < 0.2 * narrow["16x10"]["bias_uK"]
    assert narrow["default"]["bias_uK"] < 0.1


def test_beams_workflow_rounds_a_source_and_shrinks_the_subpixel_bias(tmp_path):
    found = beams.main(["--size", "40", "--out", str(tmp_path)])
    assert np.divide(*found["pencil beam"]) > 1.3
    assert np.divide(*found["deconvolved"]) < 1.1
    # The median: at this size the rms is that of a few sources far smaller than a pixel.
    assert found["bilinear"][0] < 0.3 * found["nearest pixel"][0]
    assert (tmp_path / "beams.png").exists()


def test_satellite_workflow_recovers_the_sky(tmp_path):
    found = satellite_differential.main(["--nside", "8", "--hours", "8", "--out", str(tmp_path)])
    assert found["report"].converged
    assert found["report"].unconstrained == ["I mean"]
    assert found["report"].chi2_per_dof == pytest.approx(1.0, abs=0.05)
    assert found["error_uK"] < 50.0
    assert (tmp_path / "ml_map.fits").exists()


def test_satellite_beams_are_141_degrees_apart_about_the_spin_axis():
    data = satellite_differential.observe(8, 1)
    boresight = data.obs[0].shared["boresight_radec"].data
    turned = qa.mult(boresight, satellite_differential.two_sides(8, 0.0).rotation)
    a, b = (qa.rotate(quats, [0.0, 0.0, 1.0]) for quats in (boresight, turned))
    np.testing.assert_allclose(np.sum(a * b, axis=1), np.cos(np.radians(141.0)))
    assert np.abs(np.diff(a + b, axis=0)).max() < 0.05 * np.abs(np.diff(a, axis=0)).max()


def test_bilinear_pointing_scans_a_plane_exactly_on_a_wcs():
    raster = simulate_raster(20, noise=False, sky=lambda x, y: np.outer(x - 2 * y, [1e-5, 0, 0]))
    raster.pixels.dimensions = (24, 24)
    raster.pixels.create_dist = "dist"
    raster.pixels.apply(raster.data)
    x, y = np.meshgrid(*[6.0 * (np.arange(24) - 11.5)] * 2)
    sky = raster.data["sky"] = PixelData(raster.data["dist"], np.float64, 3, u.K)
    sky.data[0, :, 0] = 1e-5 * (x - 2 * y).ravel()
    smooth = tm.BilinearPointing(pixel_pointing=raster.pixels, stokes_weights=raster.weights)
    tm.ScanComposite(composite=smooth, map_key="sky", subtract=True).apply(raster.data)
    assert max(np.abs(ob.detdata["signal"].data).max() for ob in raster.data.obs) < 1e-12
