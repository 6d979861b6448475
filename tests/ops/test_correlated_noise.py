"""Shared and estimated noise through the TOAST operators."""

import pickle
import warnings

import numpy as np
import pytest
import toast
from astropy import units as u
from scipy.linalg import block_diag, cho_solve, toeplitz
from toast.noise import Noise

from tests import dense, mpi, sims
from toast_messenger.ops.estimate_noise import EstimateNoise
from toast_messenger.precondition import choices

COMMON = {"NET": 2e-5 * u.K * u.s**0.5, "fknee": 3 * u.Hz, "fmin": 5e-3 * u.Hz, "alpha": 2.5}
N_DRAW = 12


def add_common_mode(sim, **traits):
    """CommonModeNoise needs every detector's model on every rank."""
    for ob in sim.data.obs:
        local, rows = ob["noise_model"], ob.comm_col
        models = [local] if rows is None else rows.allgather(local)
        freqs = {det: model.freq(det) for model in models for det in model.detectors}
        psds = {det: model.psd(det) for model in models for det in model.detectors}
        ob["noise_model"] = Noise(list(psds), freqs, psds)
    traits = {"name": "common", "coupling_strength_width": 0.1} | COMMON | traits
    toast.ops.CommonModeNoise(**traits).apply(sim.data)
    return sim


def small(comm=None):
    return add_common_mode(sims.ground(comm, mode="I", knee=0.05, seconds=40, n_pix=2))


def common_covariance(n):
    freq, alpha = np.fft.rfftfreq(64 * n, 0.1), COMMON["alpha"]
    knee, f_min = (COMMON[key].value ** alpha for key in ("fknee", "fmin"))
    psd = COMMON["NET"].value ** 2 * (freq**alpha + knee) / (freq**alpha + f_min)
    return toeplitz(np.fft.irfft(psd * 10)[:n])


@pytest.fixture(scope="module")
def gls():
    """Noise drawn from the dense correlated N, its GLS maps, and PᵀN⁻¹P."""
    sim, rng = small(), np.random.default_rng(0)
    streams = list(sim.streams())
    hit = np.unique(np.concatenate([pixels[good] for _, _, pixels, _, good in streams]))
    a, b, draws = 0, 0, {}
    for ob in sim.data.obs:
        _, dets, pixels, _, good = zip(*(row for row in streams if row[0] is ob), strict=True)
        v, good = [ob["noise_model"].weight(det, "common_0") for det in dets], np.ravel(good)
        n = block_diag(*(sims.toeplitz_noise(ob, det) for det in dets))
        n += np.kron(np.outer(v, v), common_covariance(ob.n_local_samples))
        root = np.linalg.cholesky(n[np.ix_(good, good)])
        index = np.searchsorted(hit, np.ravel(pixels)[good])
        p = dense.pointing_matrix(index, np.ones(index.size), hit.size)
        noise = np.zeros((good.size, N_DRAW))
        noise[good] = root @ rng.normal(size=(len(root), N_DRAW))
        weighted = cho_solve((root, True), p)
        a, b = a + p.T @ weighted, b + weighted.T @ noise[good]
        draws[ob.name] = dict(zip(dets, noise.reshape(len(dets), -1, N_DRAW), strict=True))
    return hit, a, np.linalg.solve(a, b).T, draws


def map_draws(sim, draws, **traits):
    keys = [f"draw{i}" for i in range(N_DRAW)]
    for ob in sim.data.obs:
        for i, key in enumerate(keys):
            ob.detdata.ensure(key, create_units=u.K)
            for det in ob.local_detectors:
                ob.detdata[key][det] = draws[ob.name][det][:, i]
    sim.map(extra_det_data=keys, **traits)
    return np.array([sims.whole(sim.data[f"ml_{key}_map"])[:, 0] for key in keys])


def excess_over_gls(maps, gls):
    """An unbiased map is the GLS map plus independent noise: its variance over the GLS one's."""
    hit, a, best, _ = gls
    extra = maps[:, hit] - best
    return np.sum(extra @ a * extra) / extra.size


def test_common_mode_map_is_within_5_percent_of_dense_gls(gls):
    sim = small().observe()
    assert excess_over_gls(map_draws(sim, gls[3]), gls) < 0.05
    assert sim.data["ml_report"].converged
    assert sim.data["ml_draw0_report"].chi2_per_dof == pytest.approx(1, abs=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert excess_over_gls(map_draws(sim, gls[3], correlated_noise=False), gls) > 0.5


def test_split_preconditioner_knows_of_the_common_mode(monkeypatch):
    sim = survey(nside=128, seconds=150, mode="IQU").observe()
    sim.map(name="with", preconditioner="split")
    monkeypatch.setattr(choices, "_WEAK_SHARED", np.inf)
    sim.map(preconditioner="split")
    assert sim.data["with_report"].passes < sim.data["ml_report"].passes
    sims.assert_same_map(sim.data, "with", "ml", 0.1)


def test_modes_for_each_pixel_pipelines_and_caches_give_one_map():
    sim = add_common_mode(sims.ground(seconds=40, knee=0.05, mode="I"), focalplane_key="pixel")
    sim.observe().map(name="ref", tolerance=1e-4)
    assert sim.data["ref_report"].chi2_per_dof == pytest.approx(1, abs=0.1)
    mapmaker = sim.mapmaker(tolerance=1e-4)
    toast.ops.Pipeline(operators=[mapmaker], detector_sets=["SINGLE"]).apply(sim.data)
    sims.assert_same_map(sim.data, "ml", "ref")
    for cache in ("disk", "recompute"):
        sim.map(pointing_cache=cache, tolerance=1e-4)
        sims.assert_same_map(sim.data, "ml", "ref")


def test_detectors_with_no_private_stream_keep_their_own_spectra():
    sim = sims.ground(seconds=40, knee=0.05, mode="I", n_pix=1)
    for ob in sim.data.obs:
        model = ob["noise_model"]
        a, b = dets = model.detectors
        freqs, psds = ({det: get(det) for det in dets} for get in (model.freq, model.psd))
        ob["noise_model"] = Noise(dets, freqs, psds, {a: {a: 1, b: 0.1}, b: {a: 0.1, b: 1}})
    np.testing.assert_array_equal(sim.map(), sim.map(correlated_noise=False))


def survey(comm=None, **options):
    return add_common_mode(sims.ground(comm, knee=0.05, **{"mode": "I", "seconds": 400} | options))


def error_variance(sim, **traits):
    """Of the map about the sky, weighted by hits, without the mean."""
    sky = sim.map(**traits)
    hits = sims.whole(sim.data["ml_hits"])[:, 0] * sky.all(axis=1)
    error = sky - sims.sky_values(np.arange(len(sky)), sky.shape[1])
    error[:, 0] -= np.average(error[:, 0], weights=hits)
    return np.average(error**2, axis=0, weights=hits)


def test_estimated_model_is_within_10_percent_of_the_true_one():
    sim = survey(nside=128, n_obs=4).observe()
    true = error_variance(sim)
    for ob in sim.data.obs:
        ob.detdata["signal"].data[:] += np.arange(6)[:, None]  # offsets of kelvins
        del ob["noise_model"]
    learned = error_variance(sim, noise_estimator=EstimateNoise())
    report = sim.data["ml_report"]
    assert learned < 1.1 * true
    assert report.converged and report.chi2_per_dof == pytest.approx(1, abs=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sky_as_noise = error_variance(sim, noise_estimator=EstimateNoise(), noise_rounds=1)
    assert sky_as_noise > 1.5 * learned


def saved_and_loaded(sim, folder):
    toast.ops.SaveHDF5(volume=str(folder)).apply(sim.data)
    data = toast.Data(sim.data.comm)
    toast.ops.LoadHDF5(volume=str(folder)).apply(data)
    return data


def contents(model):
    return {
        det: (
            model.detector_weight(det).value,
            {k: (w, model.psd(k).value.tolist()) for k, w in mix.items()},
        )
        for det, mix in model.mixing_matrix.items()
    }, model.freq(model.keys[0]).value.tolist()


def test_estimate_has_toast_s_units_cuts_dead_detectors_and_is_saved_whole(tmp_path):
    sim = survey(n_obs=1).observe(sky=0)
    (ob,) = sim.data.obs
    flagged, constant, *alive = ob.local_detectors
    ob.update_local_detector_flags({flagged: 1})
    ob.detdata["signal"][constant] = 3.0
    ob.detdata["signal"].data[:] *= 1e3
    ob.detdata["signal"].update_units(u.mK)
    before = ob.detdata["signal"].data.copy()
    EstimateNoise(out_model="found").apply(sim.data)
    np.testing.assert_array_equal(ob.detdata["signal"].data, before)
    model = ob["found"]
    assert model.detector_weight(flagged) == 0 == model.detector_weight(constant)
    for det in alive:
        white = np.median(model.psd(det)[model.freq(det) > 2 * u.Hz])
        assert float(white / ob["noise_model"].psd(det)[-1]) == pytest.approx(1, abs=0.15)
    loaded = saved_and_loaded(sim, tmp_path)
    assert "shared_mode_0" in model.keys and contents(loaded.obs[0]["found"]) == contents(model)
    toast.ops.SimNoise(noise_model="found", det_data="again").apply(loaded)


def test_estimation_refuses_what_it_cannot_do():
    sim = small()
    with pytest.raises(ValueError, match="by itself"):
        toast.ops.Pipeline(operators=[EstimateNoise()], detector_sets=["SINGLE"]).apply(sim.data)
    with pytest.raises(ValueError, match="must be an EstimateNoise"):
        sim.map(noise_estimator=toast.ops.DefaultNoiseModel())
    ob = sim.data.obs[1]
    ob.detdata["signal"]["D1A-150"] = np.nan
    with pytest.raises(ValueError, match=f"{ob.name}.*D1A-150.*NaN"):
        EstimateNoise().apply(sim.data)


def test_plate_data_maps_directly_and_after_demodulation():
    sim = survey(mode="IQU", hwp=True, nside=128, seconds=600).observe(sky=0)
    for ob, det, _, weights, _ in sim.streams():  # demodulation blurs any finer sky
        ob.detdata["signal"][det] += weights @ [0, 1e-3, -2e-3]

    def polarised_noise(sim):
        """The white noise of Q and U in the deep pixels, and their scatter over it."""
        sky = sim.map(noise_estimator=EstimateNoise())
        assert not sim.data["ml_report"].warnings
        assert sim.data["ml_report"].converged
        hits, (_, white) = sims.whole(sim.data["ml_hits"])[:, 0], sims.summary(sim.data)
        deep = hits > 0.2 * hits.max()
        scatter = np.std((sky[deep, 1:] - [1e-3, -2e-3]) / white[deep, 1:])
        return np.median(white[deep, 1:]), scatter

    direct, scatter = polarised_noise(sim)
    assert 0.9 < scatter < 1.3
    data = toast.ops.Demodulate(stokes_weights=sim.weights, nskip=3).apply(sim.data)
    demodulated = sims.Sim(data, sim.pixels, toast.ops.StokesWeightsDemod())
    white, scatter = polarised_noise(demodulated)
    assert white == pytest.approx(direct, rel=0.25)  # the roll-off has not collapsed τ
    assert 0.5 < scatter < 1.0  # its low-pass filter is wider than these pixels


def spread_cases(world, folder):
    warnings.simplefilter("ignore")
    comm, results = toast.Comm(world), {}
    results["draws"] = map_draws(small(comm), pickle.loads((folder / "draws").read_bytes()))
    sim = survey(comm, seconds=100, n_obs=1).observe()
    first = sim.data.obs[0].all_detectors[:2]  # all on one rank
    sim.mapmaker(tolerance=1e-4, noise_estimator=EstimateNoise(out_model="a")).apply(
        sim.data, first
    )
    results["few"] = sims.summary(sim.data)
    sim.mapmaker(tolerance=1e-4, noise_estimator=EstimateNoise(out_model="c", max_modes=0)).apply(
        sim.data, first
    )
    results["few, sharing nothing"] = sims.summary(sim.data)
    sim.map(solver="messenger", cooling="3x2", iter_max=7)
    results["messenger"] = sims.summary(sim.data)
    del sim.data.obs[0]["noise_model"]  # TOAST cannot save a model that every rank has whole
    EstimateNoise(out_model="found").apply(sim.data)
    loaded = saved_and_loaded(sim, folder / f"volume{comm.world_size}")
    assert contents(loaded.obs[0]["found"]) == contents(sim.data.obs[0]["found"])
    sim.map(noise_model="found", tolerance=1e-4)
    results["estimated"] = sims.summary(sim.data)
    sim.data.obs[0].redistribute(1, times="times", override_sample_sets=None)
    sim.map(noise_estimator=EstimateNoise(out_model="b"), noise_rounds=1, tolerance=1e-4)
    results["by sample"] = sims.summary(sim.data)
    if comm.world_rank == comm.world_size - 1:
        sim.data.obs[0].detdata["signal"].data[-1] = np.inf
    with pytest.raises(ValueError, match="infinite"):
        EstimateNoise().apply(sim.data)
    return results


def test_detectors_spread_over_two_ranks(gls, tmp_path):
    (tmp_path / "draws").write_bytes(pickle.dumps(gls[3]))
    alone = spread_cases(None, tmp_path)
    for results in mpi.run(2, spread_cases, tmp_path, timeout=100):
        assert excess_over_gls(results.pop("draws"), gls) < 0.05
        for name, (sky, _) in results.items():
            sims.assert_close(sky, alone[name], 0.01)


def test_the_estimator_keeps_the_callers_model_and_the_signal_it_was_given():
    sim = sims.ground(alpha=1.0, mode="I", seconds=60)
    model = sim.data.obs[0]["noise_model"]
    op = sim.mapmaker(noise_estimator=EstimateNoise(), noise_rounds=1, pattern=".*A-")
    toast.ops.Pipeline(operators=[op]).apply(sim.data)
    assert sim.data.obs[0]["noise_model"] is model and "estimated_noise" in sim.data.obs[0]
    with pytest.raises(ValueError, match="no longer as it was offered"):
        toast.ops.Pipeline(operators=[op, toast.ops.Reset(detdata=["signal"])]).apply(sim.data)
