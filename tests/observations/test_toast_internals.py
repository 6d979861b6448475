"""What we rely on in TOAST beyond its public interface."""

import copy
import sys

import astropy.units as u
import numpy as np
import toast

from tests import sims
from toast_messenger.observations import toast_internals as internals


def test_a_selection_is_a_view():
    data = sims.stored().data
    assert internals.is_view(data.select(obs_index=0)) and not internals.is_view(data)


def test_auto_bounds_are_found_at_the_first_apply():
    sim = sims.ground(seconds=30, n_obs=1, n_pix=1)
    pixels = toast.ops.PixelsWCS(detector_pointing=sim.pixels.detector_pointing, auto_bounds=True)
    assert not internals.has_found_bounds(pixels)
    pixels.apply(sim.data)
    assert internals.has_found_bounds(pixels)


def test_a_detached_copy_has_its_own_timer_and_operators():
    sim = sims.stored()
    sim.pixels.apply(sim.data)
    twin, inner = copy.copy(sim.pixels), copy.copy(sim.pixels.detector_pointing)
    internals.detach_copy(twin, {"detector_pointing": inner})
    twin.apply(sim.data)
    assert twin.detector_pointing is inner is not sim.pixels.detector_pointing
    assert vars(twin)["_op_timer"] is not vars(sim.pixels)["_op_timer"]


def test_detector_data_moves_with_no_copy():
    source, target = sims.stored().data, sims.stored().data
    del target.obs[0].detdata["signal"]
    signal = source.obs[0].detdata["signal"]
    internals.move_detdata(source.obs[0], target.obs[0], "signal")
    assert target.obs[0].detdata["signal"] is signal and "signal" not in source.obs[0].detdata


def test_a_models_spectra_and_weights_can_be_replaced():
    data = sims.stored().data
    model, psd = data.obs[0]["noise_model"], np.ones(4) * u.Jy**2 * u.s
    assert internals.detector_weights(model)["a"] == model.detector_weight("a") > 0
    internals.replace_spectra(model, {"a": psd, "b": psd}, {"a": 2 / u.Jy**2})
    assert model.psd("a") is psd and model.detector_weight("a") == 2 / u.Jy**2


def test_a_pipeline_is_known_when_it_asks_for_the_mask():
    asked = []

    class Watched(toast.ops.Delete):
        @property
        def det_mask(self):
            asked.append(internals.is_pipeline(sys._getframe(1)))
            return 1

    toast.ops.Pipeline(operators=[op := Watched()]).apply(sims.stored().data)
    assert asked and all(asked)
    assert op.det_mask and not asked[-1]
