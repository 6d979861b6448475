"""auto_bounds, the frames of pointing and WCS, and the header keys that name them."""

import shutil
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pytest
import toast
from astropy.io import fits

import toast_messenger as tm
from tests import sims, volumes
from toast_messenger.observations.pointing.bounds import Footprint

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
STORED = Path(__file__).parent.parent / "data"
FAR_APART = ({"lon": 20.0, "lat": 50.0}, {"lon": 140.0, "lat": 50.0})


def bounded(sim, step=None, **traits):
    if step is not None:
        traits |= {"resolution": (step * u.deg,) * 2, "dimensions": ()}
    sim.pixels = toast.ops.PixelsWCS(detector_pointing=sim.pixels.detector_pointing, **traits)
    return sim


@pytest.mark.parametrize("projection", ["CAR", "CEA", "MER", "SFL", "TAN", "ZEA"])
@pytest.mark.parametrize(
    "boxes",
    [
        [(19, 21, 49, 51), (139, 141, 49, 51)],
        [(19, 21, -51, -49), (139, 141, -71, -69)],
        [(-3, 2, -1, 30)],
        [(10, 10.2, 5, 5.2)],
        [(0, 360, -89.9, -75)],
        [(0, 360, -60, -20)],
    ],
)
def test_bounds_hold_every_sample_and_little_more(projection, boxes):
    rng, footprint = np.random.default_rng(0), Footprint()
    lon, lat = np.hstack([rng.uniform(box[::2], box[1::2], (1000, 2)).T for box in boxes])
    footprint.add_points(lon % 360, lat)
    for traits in ({"dimensions": (40, 30)}, {"resolution": (0.02 * u.deg,) * 2}):
        geometry = footprint.geometry(toast.ops.PixelsWCS(projection=projection, **traits))
        places = np.rint(geometry.wcs.wcs_world2pix(lon, lat, 0))
        for place, size in zip(places, geometry.shape[::-1], strict=True):
            assert 0 <= place.min() <= 3 + size / 50 and size > place.max() >= 0.98 * size - 4


def test_a_projection_too_small_for_the_scans_is_refused():
    sim = bounded(volumes.survey({"lon": 0.0}, {"lon": 120.0}, {"lon": 240.0, "lat": 30.0}))
    sim.pixels.projection = "TAN"
    with pytest.raises(ValueError, match="more sky than a TAN projection"):
        sim.map()


@pytest.mark.parametrize("traits", [{"step": 0.5}, {"dimensions": (150, 6)}])
def test_toast_scans_our_own_file_with_the_same_operator(traits, tmp_path):
    sim = bounded(volumes.survey(*FAR_APART), **traits)
    before = sim.pixels.trait_values()
    sky = sim.map(output_dir=tmp_path)
    assert sim.data["ml_report"].off_map_samples == 0 and sim.pixels.trait_values() == before
    pointing = {"pixel_pointing": sim.pixels, "stokes_weights": sim.weights}
    toast.ops.ScanWCSMap(file=str(tmp_path / "ml_map.fits"), det_data="again", **pointing).apply(
        sim.data
    )
    np.testing.assert_allclose(sim.map(det_data="again", tolerance=1e-6), sky, atol=1e-5)


def test_an_operator_keeps_its_bounds_while_they_hold_the_scans():
    sim = bounded(volumes.survey(*FAR_APART), 0.5)
    shapes = []
    for data in (sim.data.select(obs_index=0), sim.data, sim.data.select(obs_index=1)):
        sim.mapmaker().apply(data)
        assert data["ml_report"].off_map_samples == 0
        shapes.append(data["ml_map"].distribution.wcs_shape)
    assert max(shapes[0]) <= 6 and shapes[1] == shapes[2] == sim.pixels.wcs_shape


def stored(**traits):
    """The data behind the auto_bounds files in tests/data."""
    sim = bounded(sims.stored(), **traits)
    sim.weights.mode = "I"
    return sim


def test_templates_of_the_first_release_keep_their_bounds():
    sim, path = stored(dimensions=(8, 6)), STORED / "templates_v1_auto_bounds.h5"
    sim.mapmaker(tm.SolveTemplates, name="old", template_files=[path], tolerance=1e-4).apply(
        sim.data
    )
    wcs = sim.data["old_map"].distribution.wcs
    assert list(wcs.wcs.crpix) == [3.5, 2.5]
    sim.map(tolerance=1e-4)
    sims.assert_same_map(sim.data, "ml", "old")
    sim = stored(dimensions=(10, 6))
    with pytest.raises(ValueError, match="their geometry is"):
        sim.mapmaker(tm.SolveTemplates, template_files=[path]).apply(sim.data)


def test_a_checkpoint_of_the_first_release_keeps_its_bounds(tmp_path):
    shutil.copy(STORED / "checkpoint_v1_auto_bounds.h5", tmp_path / "ml_checkpoint.h5")
    traits = {"output_dir": tmp_path, "checkpoint_interval": 1, "solver": "pcg", "tolerance": 1e-4}
    with pytest.raises(ValueError, match="its pixelisation is"):
        stored(step=30.0).map(**traits)
    sim, seen = stored(step=40.0), []
    sim.map(callback=lambda iterate: seen.append(iterate.iteration), **traits)
    assert seen[0] >= 2 and sim.data["ml_report"].converged
    sim.map(name="afresh", tolerance=1e-4)
    sims.assert_same_map(sim.data, "ml", "afresh")


def test_templates_on_bounds_that_were_kept_solve_with_a_new_operator(tmp_path):
    sim = bounded(volumes.survey(*FAR_APART), 0.5)
    sim.map()
    part = sim.data.select(obs_index=0)
    sim.mapmaker(tm.BuildTemplates, template_file=tmp_path / "t.h5").apply(part)
    bounded(sim, 0.5).mapmaker(tm.SolveTemplates, template_files=[tmp_path / "t.h5"]).apply(part)
    assert part["ml_report"].converged and sim.pixels.wcs_shape[1] > 100


@pytest.mark.parametrize(("coord_out", "frame"), [(None, "GAL"), ("G", "EQU"), ("E", "GAL")])
def test_a_wcs_in_another_frame_than_the_pointing_is_told(coord_out, frame, tmp_path):
    sim = bounded(volumes.survey(), 0.5, coord_frame=frame)
    sim.pixels.detector_pointing.coord_in = coord_out and "C"
    sim.pixels.detector_pointing.coord_out = coord_out
    with pytest.warns(RuntimeWarning, match="WCS is in .* but the pointing is in .*coord_out"):
        sim.map(output_dir=tmp_path)
    assert "COORDSYS" not in fits.getheader(tmp_path / "ml_map.fits")
    bounded(sim, 0.5, coord_frame=frame, center=(0 * u.deg, 80 * u.deg)).pixels.dimensions = (4, 4)
    with pytest.raises(ValueError, match="no good sample.*the pointing is in"):
        sim.map()


def test_demodulated_streams_under_plain_weights_are_told():
    sim = volumes.survey(detectors=["demod0_a", "demod4r_a", "demod4i_a"])
    with pytest.warns(RuntimeWarning, match="StokesWeightsDemod"):
        sim.map()


@pytest.mark.parametrize("hdf5", [False, True])
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(("frame", "convention"), [("C", "COSMO"), ("G", "IAU")])
def test_maps_say_their_frame_and_convention(frame, convention, flat, hdf5, tmp_path):
    sim = volumes.survey()
    sim.weights.mode, sim.weights.IAU = "IQU", convention == "IAU"
    if frame == "G":  # the pixels alone
        sim.pixels.detector_pointing = toast.ops.PointingDetectorSimple(coord_in="C", coord_out="G")
    if flat:
        bounded(sim, 0.5, coord_frame={"C": "EQU", "G": "GAL"}[frame])
    sim.map(output_dir=tmp_path, write_hdf5=hdf5)
    assert not any("WCS" in warning for warning in sim.data["ml_report"].warnings)
    if hdf5:
        with h5py.File(tmp_path / "ml_map.h5") as file:
            cards = file["wcs"] if flat else file["map"].attrs
            keys = {"COORDSYS", "POLCCONV", "POLFRAME"} & set(cards)
            header = {key: cards[key].asstr()[()] if flat else cards[key] for key in keys}
    else:
        header = fits.getheader(tmp_path / "ml_map.fits", 0 if flat else 1)
    assert (header["COORDSYS"], header["POLCCONV"]) == (frame, convention)
    assert header.get("POLFRAME") == ("C" if frame == "G" else None)
