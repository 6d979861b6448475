"""Input that must give the same map as the clean case."""

import astropy.units as u
import numpy as np
import pytest
import toast
from astropy.io import fits

from tests import sims
from tests.sims import whole

TIGHT = {"tolerance": 1e-4}


def survey(**options):
    return sims.ground(**{"alpha": 1.0, "hwp": True} | options)


@pytest.fixture(scope="module")
def clean():
    sim = survey()
    sim.map(**TIGHT)
    return sims.summary(sim.data)


def set_shared(ob, key, values):
    ob.shared[key].set(np.array(values, ob.shared[key].dtype), fromrank=0)


def rebuilt(ob, samples=slice(None), detectors=None, name=None):
    """A copy of an observation with some of its samples, or its detectors in another order."""
    times = ob.shared["times"].data[samples]
    detectors = detectors or ob.local_detectors
    copy = toast.Observation(
        ob.comm, ob.telescope, times.size, name or ob.name, detector_sets=[detectors]
    )
    for key in ("times", "flags", "boresight_radec", "hwp_angle"):
        value = ob.shared[key].data[samples]
        copy.shared.create_column(key, value.shape, value.dtype)
        set_shared(copy, key, value)
    for key in ("signal", "flags"):
        copy.detdata.create(key, dtype=ob.detdata[key].dtype, units=ob.detdata[key].units)
        for det in detectors:
            copy.detdata[key][det] = ob.detdata[key][det][samples]
    copy["noise_model"] = ob["noise_model"]
    return copy


@pytest.mark.parametrize(("unit", "dtype"), [(u.mK, np.float64), (u.uK, np.float32)])
def test_units_and_precision(unit, dtype, clean):
    sim = survey()
    ob = sim.data.obs[0]
    ob.detdata.rename("signal", "kelvin")
    ob.detdata.create("signal", dtype=dtype, units=unit)
    ob.detdata["signal"].data[:] = ob.detdata["kelvin"].data * u.K.to(unit)
    model = sim.data.obs[1]["noise_model"]
    model._psds = {key: psd.to(u.uK**2 / u.Hz) for key, psd in model._psds.items()}
    sims.assert_close(sim.map(**TIGHT), clean)
    sims.assert_close(sim.map(det_data_units=u.uK, **TIGHT) / 1e6, clean)
    assert (sim.data["ml_map"].units, sim.data["ml_cov"].units) == (u.uK, u.uK**2)


def test_stale_pointing_and_products_and_a_second_apply(clean):
    sim = survey()
    azel = toast.ops.PointingDetectorSimple(boresight="boresight_azel")
    coarse = toast.ops.PixelsHealpix(detector_pointing=azel, nside=16)
    binning = toast.ops.BinMap(
        pixel_pointing=coarse,
        stokes_weights=toast.ops.StokesWeights(detector_pointing=azel),
        full_pointing=True,
    )
    options = {"write_map": False, "write_binmap": False, "write_hits": False, "write_cov": False}
    toast.ops.MapMaker(
        name="ml", binning=binning, keep_final_products=True, write_rcond=False, **options
    ).apply(sim.data)
    op = sim.mapmaker(**TIGHT)
    for _ in range(2):
        op.apply(sim.data)
        sims.assert_close(whole(sim.data["ml_map"]), clean)


def test_values_under_flags_and_outside_the_view_change_nothing(clean):
    sim = survey()
    for ob in sim.data.obs:
        shared = ob.shared["flags"].data & 15 != 0
        ob.detdata["signal"].data[(ob.detdata["flags"].data != 0) | shared] = np.nan
        for key in ("times", "hwp_angle", "boresight_radec"):
            set_shared(ob, key, np.where(shared, np.nan, ob.shared[key].data.T).T)
    sims.assert_close(sim.map(**TIGHT), clean)

    sim = survey()
    for ob in sim.data.obs:
        edges = np.flatnonzero(
            np.diff(ob.shared["flags"].data & 15 == 0, prepend=False, append=False)
        )
        spans = edges.reshape(-1, 2).tolist()
        ob.intervals["kept"] = toast.IntervalList(ob.shared["times"], samplespans=spans)
        set_shared(ob, "flags", np.zeros(ob.n_local_samples))
    sim.pixels.detector_pointing.view = "kept"
    sims.assert_close(sim.map(**TIGHT), clean)


def test_detector_order_and_observations_that_add_nothing(clean):
    sim = survey()
    first = sim.data.obs[0]
    flagged, cut = rebuilt(first, name="flagged"), rebuilt(first, name="cut")
    set_shared(flagged, "flags", np.ones(first.n_local_samples))
    cut.update_local_detector_flags(dict.fromkeys(cut.local_detectors, 1))
    cut["noise_model"] = flagged["noise_model"] = None
    sim.data.obs[0] = rebuilt(first, detectors=first.local_detectors[::-1])
    sim.data.obs += [flagged, cut]
    sims.assert_close(sim.map(**TIGHT), clean)


def test_every_way_to_cut_a_detector_gives_one_map():
    def cut_by(way):
        sim = survey()
        ob = sim.data.obs[0]
        det = ob.local_detectors[2]
        ob.detdata["signal"][det] = np.nan
        if way == "absent":
            sim.data.obs[0] = rebuilt(ob, detectors=[d for d in ob.local_detectors if d != det])
        elif way == "detector flag":
            ob.update_local_detector_flags({det: 1})
        elif way == "sample flags":
            ob.detdata["flags"][det] = 1
        else:
            ob.telescope.focalplane.detector_data["psd_net"][2] *= 0
            toast.ops.DefaultNoiseModel().apply(sim.data.select(obs_index=0))
        sim.map(**TIGHT)
        return sim.data

    expected = sims.summary(cut_by("absent"))
    for way in ("detector flag", "sample flags", "zero weight"):
        data = cut_by(way)
        sims.assert_close(whole(data["ml_map"]), expected)
    assert data["ml_report"].cut_detectors == ["scan0-0-0/D1A-150"]


@pytest.mark.parametrize("length", [1, 2, 5, 97])
def test_short_and_prime_observations_with_flagged_ends(length):
    sim = survey()
    extra = rebuilt(sim.data.obs[0], slice(20, 20 + length), name="short")
    extra.detdata["flags"][0, :1] = extra.detdata["flags"][1, -1:] = 1
    sim.data.obs.append(extra)
    hit, a, exact = sims.dense_gls(sim)
    difference = (sim.map(map_rcond_threshold=0.0, **TIGHT)[hit] - exact[0]).ravel()
    kept = np.repeat(whole(sim.data["ml_rcond"])[hit, 0] > 0, 3)
    variance = np.diag(np.linalg.pinv(a, 1e-13, hermitian=True))
    assert np.mean(difference[kept] ** 2 / variance[kept]) < 0.01


def test_a_jump_in_time_is_a_gap():
    flagged, jumped = survey(), survey()
    ob = flagged.data.obs[0]
    missing = np.isin(np.arange(ob.n_local_samples), np.r_[130:131, 310:470])
    set_shared(ob, "flags", ob.shared["flags"].data | missing)
    flagged.map(**TIGHT)
    jumped.data.obs[0] = rebuilt(jumped.data.obs[0], ~missing)
    sims.assert_close(jumped.map(**TIGHT), sims.summary(flagged.data))


def test_wcs_across_ra_zero_equals_the_map_elsewhere():
    sim = survey()
    sim.pixels = sims.wcs_for(sim)
    sim.observe().map(name="away", **TIGHT)
    lon, lat = sim.pixels.center
    turn = toast.qarray.rotation(np.array([0, 0, 1.0]), -lon.to_value(u.rad))
    for ob in sim.data.obs:
        set_shared(
            ob, "boresight_radec", toast.qarray.mult(turn, ob.shared["boresight_radec"].data)
        )
    sim.pixels.center = (0 * u.deg, lat)
    sims.assert_close(sim.map(**TIGHT), sims.summary(sim.data, "away"))

    steps = {"resolution": (0.7 * u.deg, 0.7 * u.deg), "dimensions": ()}
    sim.pixels = toast.ops.PixelsWCS(detector_pointing=sim.pixels.detector_pointing, **steps)
    with pytest.warns(RuntimeWarning, match="χ²"):  # the sky was scanned from other pixels
        sim.map()
    assert sim.data["ml_report"].off_map_samples == 0
    assert max(sim.data["ml_map"].distribution.wcs_shape) < 24


@pytest.mark.filterwarnings("ignore:.*χ²")
def test_samples_off_a_wcs_map_are_cut_and_counted():
    sim = survey()
    sim.pixels = sims.wcs_for(sim, (24, 24))
    wide = sim.observe(noise=False).map(name="wide").reshape(24, 24, 3)[9:15, 10:14]
    hits = whole(sim.data["wide_hits"]).reshape(24, 24)
    sim.pixels = sims.wcs_for(sim, (4, 6))
    with pytest.warns(RuntimeWarning, match="samples fall off the map"):
        narrow = sim.map()
    np.testing.assert_allclose(narrow.reshape(6, 4, 3), wide, atol=1e-8)
    np.testing.assert_array_equal(whole(sim.data["ml_hits"]).reshape(6, 4), hits[9:15, 10:14])
    assert sim.data["ml_report"].off_map_samples == hits.sum() - hits[9:15, 10:14].sum() > 0


def test_coordinate_rotation_matches_toast_and_leaves_no_trace():
    sim = survey()
    sim.pixels.detector_pointing.coord_in, sim.pixels.detector_pointing.coord_out = "C", "G"
    keys = set(sim.data.obs[0].shared)
    with pytest.warns(RuntimeWarning, match="χ²"):
        sim.map()
    assert set(sim.data.obs[0].shared) == keys
    hit = np.concatenate([pixels[good] for _, _, pixels, _, good in sim.streams()])
    np.testing.assert_array_equal(
        whole(sim.data["ml_hits"])[:, 0], np.bincount(hit, None, 12 * 64**2)
    )


@pytest.mark.parametrize("name", ["../up/{0} 100%", "ciel étoilé ☃", "it's " + "long " * 20])
@pytest.mark.parametrize("wcs", [False, True])
def test_names_stay_text(name, wcs, tmp_path):
    sim = survey(n_obs=1)
    if wcs:
        sim.pixels = sims.wcs_for(sim)
    sim.observe().map(name=name, output_dir=tmp_path / "out")
    assert {path.parent for path in tmp_path.rglob("*.*")} == {tmp_path / "out"}
    header = fits.getheader(
        tmp_path / "out" / f"{name.replace('/', '_')}_map.fits", 0 if wcs else 1
    )
    assert header["MAPNAME"].encode().decode("unicode_escape") == name.rstrip()
