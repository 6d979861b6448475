"""Weights other than toast.ops.StokesWeights: for an imperfect HWP, and for demodulated data."""

import astropy.units as u
import healpy
import numpy as np
import pytest
import toast

import toast_messenger as tm
from tests import sims, telescopes

pytestmark = pytest.mark.filterwarnings("ignore:.*χ² per degree")  # the skies have no noise
MUELLER = (np.diag([1.0, 0.95, -0.9, -0.9]) + 0.03 * np.cos(np.arange(16)).reshape(4, 4)).tolist()


def imperfect(mode, **traits):
    sim = sims.satellite(nside=1, n_pix=2, n_obs=1, knee=0.1)
    pointing = sim.pixels.detector_pointing
    sim.weights = toast.ops.StokesWeightsHWP(
        detector_pointing=pointing, mode=mode, mueller=MUELLER, **traits
    )
    return sim


def assert_is_sky(sim, sky, tolerance=1e-7):
    seen = sky.any(axis=1)
    assert seen.sum() >= 4
    expected = sims.sky_values(np.flatnonzero(seen), sim.weights.nnz)
    np.testing.assert_allclose(sky[seen], expected, atol=tolerance)


@pytest.mark.parametrize("mode", ["nominal", "mueller"])
def test_hwp_weights_give_the_sky_and_toasts_binned_map(mode, tmp_path):
    sim = imperfect(mode).observe(noise=False)
    sky = sim.map(output_dir=str(tmp_path), map_rcond_threshold=1e-6)
    assert_is_sky(sim, sky)
    written = healpy.read_map(tmp_path / "ml_map.fits", None, nest=True)
    np.testing.assert_allclose(written.T, sky, rtol=1e-6)

    sim.observe().map(map_rcond_threshold=1e-6)
    binning = toast.ops.BinMap(pixel_pointing=sim.pixels, stokes_weights=sim.weights)
    products = {"keep_final_products": True, "map_rcond_threshold": 1e-6}
    toast.ops.MapMaker(name="t", binning=binning, output_dir=str(tmp_path), **products).apply(
        sim.data
    )
    ours, theirs = (sims.whole(sim.data[key]) for key in ("ml_binmap", "t_map"))
    np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())


@pytest.mark.parametrize("preconditioner", ["binned", "split"])
def test_nine_columns_match_dense_least_squares(preconditioner):
    sim = imperfect("nominal").observe()
    hit, a, (expected,) = sims.dense_gls(sim)
    sky = sim.map(preconditioner=preconditioner, map_rcond_threshold=1e-6)[hit]
    noise = np.sqrt(np.linalg.pinv(a, hermitian=True).diagonal()).reshape(-1, 9)
    assert ((sky - expected) / noise)[sky.any(axis=1)].std() < 0.3


def test_hwp_weights_work_in_a_view_of_several_intervals():
    sim = imperfect("nominal").observe(noise=False)
    ob = sim.data.obs[0]
    ob.intervals["some"] = toast.intervals.IntervalList(
        ob.shared["times"], samplespans=[(0, 400), (450, 990)]
    )
    ob.detdata["signal"][:, 405:445] = 1.0
    sim.weights.detector_pointing.view = "some"
    assert_is_sky(sim, sim.map(map_rcond_threshold=1e-6))


def test_pairs_are_differenced_once_and_the_signal_is_left_alone():
    sim = imperfect("pair_diff")
    ob = sim.data.obs[0]
    ob.telescope.focalplane.detector_data["gamma"] = [0, 90, 45, 135] * u.deg
    a, b = ob.local_detectors[:2]
    _, _, pixels, weights, _ = next(iter(list(sim.streams())))
    common = np.random.default_rng(0).normal(size=pixels.size)
    half = 0.5 * (sims.sky_values(pixels, 5) * weights).sum(axis=1)
    ob.detdata["signal"][a], ob.detdata["signal"][b] = common + half, common - half
    ob.detdata["signal"][b][ob.detdata["flags"][b] != 0] = 100.0
    before = ob.detdata["signal"].data.copy()
    assert_is_sky(sim, sim.map())
    sim.mapmaker().apply(sim.data, detectors=[a])
    assert_is_sky(sim, sims.whole(sim.data["ml_map"]))
    np.testing.assert_array_equal(ob.detdata["signal"].data, before)
    sim.weights.apply(sim.data)
    assert_is_sky(sim, sim.map())


def test_bad_hwp_weights_name_the_remedy():
    sim = imperfect("pair_diff", hwp_angle="absent")
    with pytest.raises(ValueError, match="no shared 'absent'"):
        sim.map()
    sim.weights.hwp_angle = "hwp_angle"
    sim.data.obs[0].telescope.focalplane.detector_data["gamma"] = [0, 90, 0, 135] * u.deg
    with pytest.raises(ValueError, match="2 and 1 detectors"):
        sim.map()
    sim.weights.mode, sim.weights.mueller = "mueller", []
    with pytest.raises(ValueError, match="Mueller matrix"):
        sim.map()


def test_a_low_pass_filter_does_not_stripe_the_map():
    sim = sims.ground(n_pix=2, mode="I", nside=128, knee=1.0, seconds=150)
    sim.pixels.detector_pointing.shared_flag_mask = 0
    sky = 1e-3 * np.sin(25 * np.sum(healpy.pix2vec(128, np.arange(12 * 128**2), nest=True), axis=0))
    for ob in sim.data.obs:
        ob.shared.create_column("hwp_angle", (ob.n_local_samples,))
        ob.shared["hwp_angle"].set(2 * np.pi * (0.7 * np.arange(ob.n_local_samples) / 10 % 1.0))
    for ob, det, pixels, _, _ in list(sim.streams()):
        ob.detdata["signal"][det] = sky[pixels]
    sim.weights.hwp_angle = "hwp_angle"
    data = toast.ops.Demodulate(stokes_weights=sim.weights, nskip=2, mode="I").apply(sim.data)
    demodulated = sims.Sim(data, sim.pixels, toast.ops.StokesWeightsDemod(mode="I"))
    maps = [demodulated.map(subpixel=kind)[:, 0] for kind in ("auto", "nearest")]
    by_default, nearest = ((found - sky)[found != 0].std() / sky.std() for found in maps)
    assert by_default < 0.1 < nearest


@pytest.mark.parametrize(
    ("mode", "native"), [("IQU", "same"), ("IQU", "azel"), ("QU", "azel"), ("IQU", None)]
)
def test_demodulated_data_gives_the_sky(mode, native):
    sim = sims.ground(n_pix=1, n_obs=1, nside=16)
    ob, radec = sim.data.obs[0], sim.pixels.detector_pointing
    ob.shared.create_column("hwp_angle", (ob.n_local_samples,))
    ob.shared["hwp_angle"].set(2 * np.pi * (0.7 * np.arange(ob.n_local_samples) / 10 % 1.0))
    sim.weights.hwp_angle, sky = "hwp_angle", np.array([1e-3, 2e-4, -3e-4])
    for _, det, _, weights, _ in list(sim.streams()):
        ob.detdata["signal"][det] = weights @ sky
    azel = toast.ops.PointingDetectorSimple(boresight="boresight_azel", shared_flag_mask=0)
    sim.weights.detector_pointing = frame = azel if native == "azel" else radec
    radec.shared_flag_mask = 0
    data = toast.ops.Demodulate(stokes_weights=sim.weights, nskip=2, mode=mode).apply(sim.data)
    frames = {"detector_pointing_in": frame, "detector_pointing_out": radec} if native else {}
    found = sims.Sim(data, sim.pixels, toast.ops.StokesWeightsDemod(mode=mode, **frames)).map()
    seen = found[found.any(axis=1)]
    assert len(seen) >= 3
    np.testing.assert_allclose(seen, np.broadcast_to(sky[-len(mode) :], seen.shape), atol=3e-6)


@pytest.mark.parametrize("mode", ["I", "QU"])
def test_demodulated_streams_of_other_stokes_parameters_are_not_learned_as_noise(mode):
    blob, stokes = telescopes.blob(0.02, 0.6), (1.0, 0.5, -0.4)
    sim = telescopes.raster(mode="IQU", hwp=True, net=3e-4, rate=100.0, seconds=200, step=0.1)
    sim.add(blob, stokes=stokes)
    for ob in sim.data.obs:  # a filter would spread the glitches
        ob.detdata["signal"].data[:] -= 5.0 * ob.detdata["flags"].data
    sim.data = toast.ops.Demodulate(stokes_weights=sim.weights).apply(sim.data)
    sim.weights = toast.ops.StokesWeightsDemod(mode=mode)
    found, deep = sim.map(noise_estimator=tm.EstimateNoise())[:, 0], sim.deep()
    slope = np.polyfit(sim.truth(blob, deep), found[deep], 1)[0]
    assert slope == pytest.approx(stokes[mode == "QU"], rel=0.05)


def test_demodulated_polarisation_shares_no_learned_mode_with_intensity():
    sim = telescopes.observe(rings=1, mode="IQU", hwp=True, rate=100.0, seconds=60, angles=(0.0,))
    (ob,) = sim.data.obs
    ob.detdata["signal"].data[:] -= 5.0 * ob.detdata["flags"].data
    data = toast.ops.Demodulate(stokes_weights=sim.weights).apply(sim.data)
    common = np.cumsum(np.random.default_rng(0).normal(size=data.obs[0].n_local_samples))
    for det in data.obs[0].local_detectors:
        data.obs[0].detdata["signal"][det] += 1e-3 * common * det.startswith("demod4r")
    tm.EstimateNoise(cut_bad_detectors=False).apply(data)
    mixing = data.obs[0]["estimated_noise"].mixing_matrix
    intensity, polarised = (mixing[f"demod{kind}_D000"].keys() for kind in ("0", "4r"))
    assert len(intensity) > 2 and len(polarised) > 1 and not intensity & polarised
