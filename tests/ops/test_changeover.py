"""Scripts and configs written for toast.ops.MapMaker, with only the class changed."""

import pytest
import toast
from toast.traits import TraitError

import toast_messenger as tm
from tests import sims


def test_a_pipeline_and_a_dumped_config_change_over_by_one_line(tmp_path):
    sim = sims.ground(alpha=1.0)
    sim.map(name="direct")
    binning = toast.ops.BinMap(
        name="binning", pixel_pointing=sim.pixels, stokes_weights=sim.weights
    )
    offset = toast.templates.Offset(name="offset")
    matrix = toast.ops.TemplateMatrix(name="matrix", templates=[offset])
    theirs = toast.ops.MapMaker(
        name="ml", binning=binning, template_matrix=matrix, output_dir=str(tmp_path)
    )
    parts = [offset, sim.pixels.detector_pointing, sim.pixels, sim.weights, binning, matrix, theirs]
    config = toast.config.build_config(parts)
    config["operators"]["ml"]["class"] = "toast_messenger.MessengerMapMaker"
    ours = toast.traits.create_from_config(config).operators.ml

    assert ours.det_mask == binning.det_mask > sim.pixels.detector_pointing.det_mask
    toast.ops.Pipeline(operators=[sim.pixels.detector_pointing, ours]).apply(sim.data)
    sims.assert_same_map(sim.data, "ml", "direct", 1e-9)

    config["operators"]["ml"]["tolerence"] = {"value": "0.1", "type": "float"}
    with pytest.raises(TraitError, match="Did you mean 'tolerance'"):
        toast.traits.create_from_config(config)


def test_shared_traits_have_toasts_defaults():
    ours = tm.MessengerMapMaker()
    for theirs in (toast.ops.MapMaker(), toast.ops.BinMap()):
        shared = set(theirs.trait_names()) & set(ours.trait_names()) - {"name"}
        assert len(shared) > 12
        assert {k: getattr(ours, k) for k in shared} == {k: getattr(theirs, k) for k in shared}


def test_every_trait_of_toasts_mapmaker_is_a_trait():
    assert set(toast.ops.MapMaker.class_trait_names()) <= set(tm.MessengerMapMaker().trait_names())


def test_the_mask_in_force_is_the_binnings_also_in_a_pipeline():
    sim = sims.ground(alpha=1.0, mode="I", seconds=30)
    for ob in sim.data.obs:
        ob.update_local_detector_flags(dict.fromkeys(ob.local_detectors[:2], 2))
    binning = toast.ops.BinMap(pixel_pointing=sim.pixels, stokes_weights=sim.weights, det_mask=1)
    ours = tm.MessengerMapMaker(name="ml", binning=binning, output_dir=None)
    assert ours.det_mask == 1 and type(ours.det_mask) is int
    assert tm.MessengerMapMaker().det_mask != 1
    ours.apply(sim.data)
    alone, seen = sim.data["ml_report"].good_samples, []

    class Counter(toast.ops.Delete):
        def _exec(self, data, detectors=None, **kwargs):
            seen.extend(detectors)

    toast.ops.Pipeline(operators=[ours, Counter()], detector_sets=["SINGLE"]).apply(sim.data)
    assert sim.data["ml_report"].good_samples == alone and len(seen) == 6
    ours.det_mask = 3
    with pytest.raises(RuntimeError, match="same mask value"):
        toast.ops.Pipeline(operators=[sim.pixels.detector_pointing, ours]).apply(sim.data)
