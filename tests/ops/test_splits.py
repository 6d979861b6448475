"""Several maps from one trip through the data, and many from one pointing."""

import copy

import astropy.units as u
import numpy as np
import pytest
import toast

from tests import sims
from toast_messenger.observations.survey import builder

TIGHT = {"tolerance": 1e-4}


def test_splits_equal_maps_of_the_subsets_on_one_geometry():
    sim = sims.ground(alpha=1.0, hwp=True)
    for ob in sim.data.obs:
        ob.telescope.focalplane.detector_data["pol"] = [det[2] for det in ob.all_detectors]
    sim.mapmaker(
        observation_splits={"rise": "scan0", "set": "scan1"}, focalplane_key="pol", **TIGHT
    ).apply(sim.data)
    sim.mapmaker(name="d", detector_splits={"A": ".*A-", "all": ".*"}, **TIGHT).apply(sim.data)
    a = [det for det in sim.data.obs[0].local_detectors if "A-" in det]
    sim.mapmaker(name="one", **TIGHT).apply(sim.data.select(obs_index=1), detectors=a)
    sim.map(name="a", pattern=".*A-", **TIGHT)
    sims.assert_same_map(sim.data, "ml_set_A", "one")
    sims.assert_same_map(sim.data, "d_A", "a")
    hits = sum(sim.data[f"ml_{ob}_{pol}_hits"].data for ob in ("rise", "set") for pol in "AB")
    np.testing.assert_array_equal(hits, sim.data["d_all_hits"].data)
    with pytest.raises(ValueError, match="no good sample in split 'C'"):
        sim.map(detector_splits={"C": ".*C-"})


@pytest.mark.parametrize("cache", ["memory", "disk"])
def test_monte_carlo_reuses_the_pointing_and_weights(cache, monkeypatch, tmp_path):
    sim, built = sims.ground(alpha=1.0, hwp=True), []
    make_block = builder.make_block
    monkeypatch.setattr(builder, "make_block", lambda *a: built.append(1) or make_block(*a))
    op = sim.mapmaker(name="mc", mc_mode=True, output_dir=tmp_path, pointing_cache=cache, **TIGHT)
    for op.mc_index in range(3):
        toast.ops.Reset(detdata=["signal"]).apply(sim.data)
        toast.ops.SimNoise(realization=op.mc_index).apply(sim.data)
        op.apply(sim.data)
    assert len(built) == 2
    assert sorted(p.name for p in tmp_path.glob("*_map.fits")) == [
        f"mc_0000{i}_map.fits" for i in range(3)
    ]
    sim.map(**TIGHT)
    sims.assert_same_map(sim.data, "mc", "ml")

    sim.pixels.nside = 32
    op.apply(sim.data)
    assert sim.data["mc_map"].distribution.n_pix == 12 * 32**2
    sim.data.obs[1].detdata["flags"][0, 500] ^= 1
    with pytest.raises(ValueError, match="observation 'scan1-0-0' changed"):
        op.apply(sim.data)
    op.apply(sim.data)
    sim.data.obs[0].telescope.focalplane.detector_data["gamma"][0] += 0.05 * u.rad
    with pytest.raises(ValueError, match="observation 'scan0-0-0' changed"):
        op.apply(sim.data)


def test_a_focalplane_value_that_comes_late_is_not_dropped():
    sim = sims.ground(seconds=30)
    for i, ob in enumerate(sim.data.obs):
        ob._telescope = copy.deepcopy(ob.telescope)
        ob.telescope.focalplane.detector_data["wafer"] = [f"w{i}"] * 6
    with pytest.raises(ValueError, match="'scan1-0-0'.*'wafer'.*detector_splits"):
        toast.ops.Pipeline(operators=[sim.mapmaker(focalplane_key="wafer")]).load_apply(sim.data)


def test_several_keys_share_one_trip():
    sim = sims.ground(alpha=1.0)
    for ob in sim.data.obs:
        ob.detdata.create("milli", units=u.mK)
        ob.detdata["milli"][:] = -1e3 * ob.detdata["signal"].data
    sim.map(extra_det_data=["milli"], **TIGHT)
    sims.assert_close(-sims.whole(sim.data["ml_milli_map"]), sims.summary(sim.data))
