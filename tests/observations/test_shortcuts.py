import numpy as np
import pytest
import toast
from astropy.wcs import WCS
from toast import qarray as qa

from toast_messenger.observations.pointing import shortcuts
from toast_messenger.observations.pointing.geometry import Geometry
from workflows import workloads

QUICK = ("CAR", "CEA", "MER", "SFL", "TAN", "ZEA")


@pytest.fixture(scope="module")
def survey():
    data = workloads.ground(0.02, nside=16, hwp_rpm=120.0, hwp_angle="hwp_angle").data
    del data.obs[1:]
    ob = data.obs[0]
    ob["gains"] = dict(zip(ob.local_detectors, np.linspace(0.5, 2, 14), strict=True))
    ob.telescope.focalplane.detector_data["pol_leakage"] = np.linspace(0, 0.3, 14)
    return data


@pytest.fixture
def data(survey):
    toast.ops.Delete(detdata=["quats", "pixels", "weights"]).apply(survey)
    return survey


def both_ways(op, trait, data):
    """Ours and TOAST's for three detectors, and whether the shortcut was really taken."""
    ob, shortcut = data.obs[0], shortcuts.Shortcut(op, trait)
    detectors = ob.local_detectors[3:6]
    ours = np.array(list(shortcut(data, detectors)))
    taken = trait not in ob.detdata
    op.apply(data, detectors=detectors)
    valid = shortcuts._valid(op, ob)
    assert valid.sum() > 100
    return ours[:, valid], np.array([ob.detdata[trait][det][valid] for det in detectors]), taken


@pytest.mark.parametrize("nest", [True, False])
@pytest.mark.parametrize("view", [None, "scanning"])
def test_pixels_are_toasts(data, nest, view):
    pointing = toast.ops.PointingDetectorSimple(view=view, shared_flag_mask=0 if view else 15)
    op = toast.ops.PixelsHealpix(detector_pointing=pointing, nside=4096, nest=nest)
    ours, theirs, taken = both_ways(op, "pixels", data)
    np.testing.assert_array_equal(ours, theirs)
    assert taken


@pytest.mark.parametrize("plate", [None, "hwp_angle", "absent"])
@pytest.mark.parametrize("traits", [{"mode": "IQU"}, {"mode": "QU", "IAU": True, "cal": "gains"}])
def test_weights_are_toasts(data, plate, traits):
    pointing = toast.ops.PointingDetectorSimple()
    op = toast.ops.StokesWeights(detector_pointing=pointing, hwp_angle=plate, **traits)
    ours, theirs, taken = both_ways(op, "weights", data)
    np.testing.assert_allclose(ours, theirs, atol=1e-11)
    assert taken


def test_it_steps_aside_if_toast_changes_a_convention(data, monkeypatch):
    module = toast.ops.stokes_weights.stokes_weights
    kernel = module.stokes_weights_IQU
    monkeypatch.setattr(module, "stokes_weights_IQU", lambda *a, **k: kernel(*a[:-1], True, **k))
    op = toast.ops.StokesWeights(detector_pointing=toast.ops.PointingDetectorSimple(), mode="IQU")
    ours, theirs, taken = both_ways(op, "weights", data)
    np.testing.assert_array_equal(ours, theirs)
    assert not taken


def test_toast_decides_a_sample_on_a_pixels_edge(data, monkeypatch):
    monkeypatch.setattr(shortcuts.angles, "nest_pixels", lambda *_: False)
    op = toast.ops.PixelsHealpix(detector_pointing=toast.ops.PointingDetectorSimple(), nside=64)
    ours, theirs, taken = both_ways(op, "pixels", data)
    np.testing.assert_array_equal(ours, theirs)
    assert not taken


@pytest.mark.parametrize(
    "projection, centre, quick",
    [
        ("CAR", (0, 0), True),
        ("CAR", (350, 0), True),
        *((name, at, True) for name in QUICK for at in [(5, 9), (357, -6)]),
        ("AIT", (0, 0), False),
    ],
)
def test_flat_pixels_are_astropys(projection, centre, quick):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"RA---{projection}", f"DEC--{projection}"]
    wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = centre, (41, 26), (-0.5, 0.4)
    wcs.wcs.set()
    geometry, asked = Geometry.flat(wcs, (60, 80)), []
    lon, lat = np.random.default_rng(0).uniform(-15, 15, (2, 5000))
    lon[:500], lat[500:900] = np.round(lon[:500]) + 0.25, np.round(lat[500:900] / 2) * 2 + 0.2
    quats = qa.from_lonlat_angles(np.radians(lon), np.radians(lat), lon)

    def general(some):
        asked.append(len(some))
        lon, lat, _ = np.degrees(qa.to_lonlat_angles(some))
        return geometry.flat_pixels(*wcs.wcs_world2pix(lon, lat, 0))

    np.testing.assert_array_equal(geometry.projection.pixels(quats, general), general(quats))
    assert (max(asked[:-1]) < len(quats)) == quick
