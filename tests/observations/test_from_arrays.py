"""Arrays in, maps out, against skies and angles that are worked out here without TOAST."""

import healpy as hp
import numpy as np
import pytest
import toast
from astropy import units as u

import toast_messenger as tm
from tests import mpi

N, RATE, NSIDE = 3000, 20.0, 64
SHIFTS = np.array([[0.0], [0.3], [-0.4]])
GAMMA = np.array([0.0, 60.0, 120.0])


def scan(per_detector):
    t = np.arange(N) / RATE
    lon, lat = 40 + 2 * np.sin(0.9 * t), 10 + 2 * np.sin(0.37 * t)
    if per_detector:
        lon, lat = lon + SHIFTS * np.cos(t), lat + SHIFTS
    flags = np.zeros((3, N), bool)
    flags[:, 100:130] = flags[1, 900:950] = True
    arrays = {"times": 1.7e9 + t, "lon": lon, "lat": lat, "angle": 7.0 * t, "flags": flags}
    return arrays | {"signal": np.random.default_rng(1).normal(size=(3, N))}


def with_holes(arrays):
    for key in ("signal", "lon", "lat", "times"):
        flags = arrays["flags"]
        arrays[key] = np.where(flags if arrays[key].ndim == 2 else flags[0], np.nan, arrays[key])
    return arrays


def observe(arrays, world=None, **more):
    data = toast.Data(toast.Comm(world=world))
    data.obs.append(tm.observation_from_arrays(data.comm, **arrays | more))
    return data


def give_noise(data, units):
    ob, freq = data.obs[0], np.geomspace(1e-3, RATE / 2, 30)
    psd = (1 + 0.1 / freq) / RATE * units**2 * u.s
    ob["noise_model"] = tm.NoiseInUnits(
        ob.local_detectors,
        dict.fromkeys(ob.local_detectors, freq * u.Hz),
        dict.fromkeys(ob.local_detectors, psd),
    )


def make_map(data, mode="I", wcs=False, pointing=None, hwp=None, **traits):
    pointing = pointing or tm.PointingFromArrays()
    pixels = toast.ops.PixelsHealpix(detector_pointing=pointing, nside=NSIDE, nest=False)
    if wcs:
        pixels = toast.ops.PixelsWCS(
            detector_pointing=pointing, resolution=(0.5 * u.deg,) * 2, dimensions=()
        )
    weights = toast.ops.StokesWeights(detector_pointing=pointing, mode=mode, hwp_angle=hwp)
    off = {key: False for key in tm.MessengerMapMaker.class_traits() if key.startswith("write_")}
    mapper = tm.MessengerMapMaker(
        name="m", pixel_pointing=pixels, stokes_weights=weights, tolerance=1e-7, **off | traits
    )
    mapper.apply(data)
    sky = data["m_map"]
    dist = sky.distribution
    whole = np.zeros((dist.n_submap, dist.n_pix_submap, len(mode)))
    whole[dist.local_submaps] = sky.data
    return whole.reshape(-1, len(mode))[: dist.n_pix]


@pytest.mark.filterwarnings("ignore:.*per degree of freedom")  # there is no noise
@pytest.mark.parametrize("hwp", [False, True])
@pytest.mark.parametrize("per_detector", [False, True])
def test_a_polarised_sky_comes_back_in_its_own_units(per_detector, hwp):
    arrays, units = scan(per_detector), u.Jy / u.beam
    sky = np.random.default_rng(2).normal(size=(12 * NSIDE**2, 3))
    pixels = hp.ang2pix(NSIDE, arrays["lon"], arrays["lat"], lonlat=True)
    turn = 2 * (arrays["angle"] + GAMMA[:, None])
    if hwp:
        arrays["hwp_angle"] = 11.0 * np.arange(N)
        turn = turn + 4 * (arrays["hwp_angle"] - GAMMA[:, None])
    i, q, v = np.moveaxis(sky[pixels], -1, 0)
    arrays["signal"] = i + q * np.cos(np.radians(turn)) + v * np.sin(np.radians(turn))
    data = observe(with_holes(arrays), units="Jy/beam", pol_angles=GAMMA)
    give_noise(data, units)
    found = make_map(data, "IQU", hwp="hwp_angle" if hwp else None, det_data_units=units)
    seen = np.bincount(pixels.ravel(), minlength=len(sky)) > 50
    assert seen.sum() > 10 and data["m_map"].units == units
    np.testing.assert_allclose(found[seen], sky[seen], atol=1e-4)


@pytest.mark.parametrize("wcs", [False, True])
def test_learned_noise_gives_the_same_map_in_any_units(wcs):
    kelvin, jansky = (observe(with_holes(scan(True)), units=units) for units in ("K", "Jy"))
    expected = make_map(kelvin, wcs=wcs, noise_estimator=tm.EstimateNoise())
    found = make_map(jansky, wcs=wcs, noise_estimator=tm.EstimateNoise(), det_data_units=u.mJy)
    assert expected.any()
    np.testing.assert_allclose(found / 1e3, expected, atol=1e-3)


def test_a_model_estimated_in_janskys_survives_a_file(tmp_path):
    data = observe(scan(False), units="Jy")
    tm.EstimateNoise().apply(data)
    files = {"volume": str(tmp_path / "volume")}
    toast.ops.SaveHDF5(**files).apply(data)
    loaded = toast.Data(toast.Comm())
    toast.ops.LoadHDF5(**files).apply(loaded)
    assert loaded.obs[0]["estimated_noise"] == data.obs[0]["estimated_noise"]
    psd = loaded.obs[0]["estimated_noise"].psd("D0").to_value(u.Jy**2 * u.s)
    assert np.median(psd) * RATE == pytest.approx(1.0, rel=0.1)
    traits = {"noise_model": "estimated_noise", "det_data_units": u.Jy}
    np.testing.assert_allclose(make_map(loaded, **traits), make_map(data, **traits), atol=1e-5)


def test_offsets_lie_west_and_north():
    arrays = scan(False) | {"lat": np.zeros(N), "angle": 0 * u.rad}
    data = observe(arrays, offsets=[[0, 0], [6, 0], [0, 12]] * u.arcmin, detectors=list("abc"))
    tm.PointingFromArrays().apply(data)
    found = [toast.qarray.to_lonlat_angles(data.obs[0].detdata["quats"][d][0])[:2] for d in "abc"]
    np.testing.assert_allclose(np.degrees(found), [[40, 0], [39.9, 0], [40, 0.2]], atol=1e-5)


@pytest.mark.parametrize("frames", [(None, None), ("C", "G"), ("G", "E")])
def test_both_kinds_of_pointing_agree_in_one_data(frames):
    arrays = scan(False) | {"offsets": [[0, 0], [1, 0], [0, 2]], "pol_angles": GAMMA}
    data = observe(arrays)
    arrays["lon"] = np.tile(arrays["lon"], (3, 1))
    data.obs.append(tm.observation_from_arrays(data.comm, name="own", **arrays))
    tm.PointingFromArrays(coord_in=frames[0], coord_out=frames[1]).apply(data)
    first, second = (ob.detdata["quats"].data[:, ~arrays["flags"][0]] for ob in data.obs)
    np.testing.assert_allclose(np.abs(np.sum(first * second, axis=2)), 1.0, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signal": np.zeros((N, 3))}, r"`flags` has shape \(3, 3000\).*3000 detectors"),
        ({"lon": np.zeros(N - 1)}, r"`lon` has shape \(2999,\)"),
        ({"lat": np.full(N, 91.0)}, "`lat` is beyond ±90° at unflagged sample 0"),
        ({"lat": np.ones(N) * u.m}, "`lat` is no array of numbers in 'deg'"),
        ({"flags": None}, "`signal` is NaN or infinite at unflagged sample 100 of row 0"),
        ({"times": np.zeros(N)}, "`times` does not increase at sample 1"),
        ({"detectors": ["a", "b", "a"]}, "3 different names"),
        ({"units": "furlongs a day"}, "astropy does not know"),
        ({"offsets": np.zeros(3)}, r"must have \(3, 2\)"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(ValueError, match=f"Observation 'night'.*{message}"):
        observe(with_holes(scan(True)), name="night", **change)


def test_the_wrong_pointing_operator_or_units_get_their_remedy():
    data = observe(scan(True), units="Jy")
    give_noise(data, u.Jy)
    with pytest.raises(ValueError, match="PointingFromArrays"):
        make_map(data, pointing=toast.ops.PointingDetectorSimple(), det_data_units=u.Jy)
    with pytest.raises(ValueError, match="Set det_data_units"):
        make_map(data)


def map_three_detectors_and_one(world, folder):
    """One detector on two ranks is split by sample."""
    maps = []
    for rows in (slice(3), slice(1)):
        arrays = {k: v[rows] if v.ndim == 2 else v for k, v in with_holes(scan(True)).items()}
        data = observe(arrays, world)
        give_noise(data, u.K)
        maps.append(make_map(data, wcs=True))
    if world is not None:
        with pytest.raises(ValueError, match="different arrays"):
            observe(scan(False), world, times=np.arange(N) + world.rank)
    return maps


def test_two_ranks_make_the_same_map(tmp_path):
    serial = map_three_detectors_and_one(None, tmp_path)
    first, second = mpi.run(2, map_three_detectors_and_one, tmp_path)
    for one, other, expected in zip(first, second, serial, strict=True):
        assert expected.any()
        np.testing.assert_allclose(np.where(one != 0, one, other), expected, atol=1e-5)
