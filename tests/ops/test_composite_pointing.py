import astropy.units as u
import numpy as np
import pytest
import toast
from toast.config import build_config, dump_yaml, load_config
from toast.traits import create_from_config

from tests import composites, mpi, sims
from tests.composites import FORMS, make_map
from toast_messenger.ops.brute_force import BruteForceMapMaker
from toast_messenger.ops.chi2_per_mode import Chi2PerMode
from toast_messenger.ops.composite_pointing import CompositePointing
from toast_messenger.ops.deconvolving_pointing import DeconvolvingPointing
from toast_messenger.ops.differential_pointing import DifferentialPointing
from toast_messenger.ops.scan_composite import ScanComposite
from workflows.raster import simulate_raster

pytestmark = pytest.mark.filterwarnings("ignore:.*(not converged|χ² per degree)")


@pytest.fixture(scope="module")
def sim():
    return composites.satellite()


def scanned(sim, composite, key="scanned", **traits):
    ScanComposite(composite=composite, map_key="sky", det_data=key, zero=True, **traits).apply(
        sim.data
    )
    return np.array([ob.detdata[key][det] for ob in sim.data.obs for det in ob.local_detectors])


@pytest.mark.parametrize("form", FORMS)
def test_scanning_is_the_explicit_matrix(sim, form):
    sky = composites.put_sky(sim).ravel()
    expected = np.array([p.sum(axis=0) @ sky for _, _, p, _ in composites.matrices(sim, form)])
    composite = composites.operator(sim, form)
    np.testing.assert_allclose(scanned(sim, composite), expected, atol=1e-14)
    np.testing.assert_allclose(scanned(sim, composite, subtract=True), -expected, atol=1e-14)


@pytest.mark.parametrize("form", FORMS)
def test_default_map_is_within_three_percent_in_variance_of_dense_gls(sim, form):
    draws = [f"draw{i}" for i in range(4)]
    a, best = composites.gls(composites.matrices(sim, form), ["signal", *draws])
    make_map(sim, composites.operator(sim, form), extra_det_data=draws, map_rcond_threshold=0.0)
    errors = [sims.whole(sim.data[f"ml_{key}_map"]).ravel() for key in draws] - best[1:]
    assert np.mean([e @ a @ e for e in errors]) / np.linalg.matrix_rank(a) < 0.03
    report = sim.data["ml_draw0_report"]
    assert report.converged
    assert report.chi2_per_dof == pytest.approx(1.0, abs=0.1)
    assert report.unconstrained == (["I mean"] if form == "differential" else [])


@pytest.mark.parametrize("solver", ["accelerated", "pcg", "messenger"])
@pytest.mark.parametrize("mode", ["I", "QU"])
def test_every_solver_returns_a_noiseless_differential_sky(solver, mode):
    sim = composites.satellite(mode=mode)
    sky, sides = composites.put_sky(sim), composites.operator(sim, "differential")
    scanned(sim, sides, "signal")
    found = make_map(sim, sides, solver=solver)
    assert sim.data["ml_report"].converged
    hit = found.any(axis=1)
    mean = sky[hit].mean() if mode == "I" else 0.0
    assert hit.sum() > 40
    np.testing.assert_allclose(found[hit], sky[hit] - mean, atol=1e-3 * sky.max())


def test_one_component_is_the_single_beam(sim):
    one = CompositePointing(pixel_pointing=[sim.pixels], stokes_weights=[sim.weights])
    settings = {"solver": "messenger", "cooling": "3x2", "iter_max": 6}
    np.testing.assert_array_equal(make_map(sim, one, **settings), sim.map(**settings))


def test_a_missing_plate_angle_means_no_plate():
    sim = sims.ground(seconds=30)
    without = sim.map()
    sim.weights.hwp_angle = "absent"
    np.testing.assert_array_equal(sim.map(), without)


def test_split_changes_the_first_step_and_not_the_solution(sim):
    make_map(sim, composites.operator(sim, "unequal"), name="even", tolerance=1e-4)
    make_map(sim, composites.operator(sim, "unequal", split=[9, 1]), name="odd", tolerance=1e-4)
    sims.assert_same_map(sim.data, "odd", "even", 1e-2)
    even, odd = (sims.whole(sim.data[f"{name}_binmap"]) for name in ("even", "odd"))
    assert np.abs(even - odd).max() > 0.1 * np.abs(even).max()


def test_stale_pointing_is_neither_used_nor_changed():
    sim = composites.satellite(mode="I")
    sides = composites.operator(sim, "unequal")
    clean = make_map(sim, sides)
    sim.pixels.apply(sim.data)
    before = sim.data.obs[0].detdata["pixels"].data.copy()
    np.testing.assert_array_equal(make_map(sim, sides), clean)
    np.testing.assert_array_equal(sim.data.obs[0].detdata["pixels"].data, before)
    make_map(sim, composites.operator(sim, "deconvolving"))
    assert type(sim.pixels.detector_pointing) is toast.ops.PointingDetectorSimple


@pytest.mark.parametrize("form", FORMS)
def test_config_round_trip(sim, form, tmp_path):
    composites.put_sky(sim)
    composite = composites.operator(sim, form)
    parts = np.ravel([composite.pixel_pointing, composite.stokes_weights]).tolist()
    beams = {op.detector_pointing.name: op.detector_pointing for op in parts}
    dump_yaml(str(tmp_path / "c.yml"), build_config([*beams.values(), *parts, composite]))
    loaded = getattr(create_from_config(load_config(str(tmp_path / "c.yml"))).operators, form)
    np.testing.assert_allclose(scanned(sim, loaded), scanned(sim, composite), atol=1e-14)


def test_regulariser_adds_the_variance_under_the_beam(sim):
    def matrix(strength):
        beam = composites.operator(sim, "deconvolving", regularization=strength)
        BruteForceMapMaker(name="dense", composite=beam).apply(sim.data)
        return sim.data["dense_solution"]

    expected = 0.0
    for ob, det, parts, good in composites.matrices(sim, "deconvolving"):
        model = ob["noise_model"]
        tau = (model.psd(det).min() * model.rate(det)).to_value(u.K**2)
        parts, mean = parts[:, good], parts[:, good].sum(axis=0)
        for gain, part in zip([0.6, 0.3, 0.1], parts, strict=True):
            expected += gain * (part / gain - mean).T @ (part / gain - mean) / tau
    plain, damped = matrix(0.0), matrix(0.3)
    hit = (3 * plain.pixels[:, None] + np.arange(3)).ravel()
    expected = 0.3 * expected[np.ix_(hit, hit)]
    np.testing.assert_allclose(damped.matrix - plain.matrix, expected, atol=1e-4 * expected.max())


def test_mismatched_components_are_named(sim):
    def refused(message, change=None, **traits):
        pixels, weights = composites.beam(sim, "second")
        for key, value in (change or {}).items():
            setattr(weights if weights.has_trait(key) else pixels, key, value)
        given = {"pixel_pointing": [sim.pixels, pixels], "stokes_weights": [sim.weights, weights]}
        with pytest.raises(ValueError, match=f"'sides': .*{message}"):
            make_map(sim, CompositePointing(name="sides", **given | traits))

    refused('pixelisation.*"nside": 2.*number 1.*"nside": 4', {"nside": 4})
    refused("pixelisation.*NESTED.*RING", {"nest": False})
    refused("Stokes mode: number 0 has IQU, and number 1 has I", {"mode": "I"})
    refused("length 2 and stokes_weights has length 1", stokes_weights=[sim.weights])
    refused("gains has length 3", gains=[1.0, 1.0, 1.0])
    refused("finite", gains=[1.0, np.nan])
    refused("positive", split=[1.0, 0.0])
    refused("pixel_pointing has a StokesWeights", pixel_pointing=[sim.pixels, sim.weights])


def test_incomplete_forms_are_refused(sim):
    one = {"pixel_pointing": sim.pixels, "stokes_weights": sim.weights}
    with pytest.raises(ValueError, match="exactly one of rotation and fp_column"):
        DifferentialPointing(**one).apply(sim.data)
    with pytest.raises(ValueError, match="either offsets and gains, or fwhm_major"):
        DeconvolvingPointing(**one, fwhm_major=1 * u.deg).apply(sim.data)
    with pytest.raises(ValueError, match="pairs of angles"):
        DeconvolvingPointing(**one, offsets=[(0.0, 1.0)], gains=[1.0]).apply(sim.data)
    with pytest.raises(ValueError, match="fwhm_minor ≤ fwhm_major"):
        DeconvolvingPointing(**one, fwhm_major=1 * u.deg, fwhm_minor=2 * u.deg).apply(sim.data)


def test_scanning_refuses_another_kind_of_map(sim):
    composites.put_sky(sim)
    sim.data["sky"].distribution.nest = False
    with pytest.raises(ValueError, match="RING.*but the pointing has.*NESTED"):
        scanned(sim, composites.operator(sim, "bilinear"))


def everything(world, folder, group_size=None, by_sample=False):
    sim = composites.satellite(toast.Comm(world, groupsize=group_size or 0))
    for ob in sim.data.obs if by_sample else []:
        ob.redistribute(1, times="times", override_sample_sets=None)
    composites.put_sky(sim)
    beam = composites.operator(sim, "deconvolving", regularization=0.1)
    ScanComposite(composite=beam, map_key="sky").apply(sim.data)
    modes = Chi2PerMode(detectors=[sim.data.obs[0].all_detectors[1]], iterations=[2])
    sky = make_map(sim, beam, solver="messenger", iter_max=8, diagnostics=[modes])
    sides = composites.operator(sim, "differential")
    BruteForceMapMaker(name="dense", composite=sides).apply(sim.data)
    chi2 = [stream.chi2[2] for stream in sim.data["ml_chi2_per_mode"].values()]
    raster = simulate_raster(12, comm=toast.Comm(world, groupsize=group_size or 0))
    crossed = sims.Sim(raster.data, raster.pixels, raster.weights).map(tolerance=1e-4)
    one = sims.Sim(raster.data, raster.pixels, raster.weights)
    smooth = make_map(one, composites.operator(one, "bilinear", rim_weight=0.01), tolerance=1e-5)
    assert raster.data["ml_report"].converged and raster.data["ml_report"].passes < 60
    return sky, np.array(chi2), sims.whole(sim.data["dense_map"]), crossed, smooth


def on_two_ranks(world, folder):
    return [everything(world, folder, *case) for case in [(1,), (2,), (2, True)]]


def test_two_ranks_agree_with_one(tmp_path):
    expected = everything(toast.mpi.MPI and toast.mpi.MPI.COMM_SELF, tmp_path)
    for cases in mpi.run(2, on_two_ranks, tmp_path):
        for case in cases:
            for found, wanted in zip(case, expected, strict=True):
                np.testing.assert_allclose(found, wanted, atol=1e-6 * np.abs(wanted).max())
