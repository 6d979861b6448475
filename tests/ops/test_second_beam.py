import numpy as np
import pytest
import toast
import traitlets
from toast import qarray as qa

from toast_messenger.ops.second_beam import PointingSecondBeam
from toast_messenger.ops.sim_raster import SimRaster

TURN = qa.rotation(np.array([0.6, 0.8, 0.0]), 2.4)


def simulate(experiment):
    data = toast.Data(toast.Comm())
    SimRaster(size=8, experiment=experiment).apply(data)
    return data


def test_rotation_turns_the_whole_focalplane_however_often_it_is_applied():
    data = simulate("single")
    beam = PointingSecondBeam(rotation=TURN.tolist(), quats="quats")
    toast.ops.PointingDetectorSimple().apply(data)
    beam.apply(data)
    beam.apply(data)
    ob = data.obs[1]
    for det in ob.local_detectors:
        turned = qa.mult(ob.shared["boresight_radec"].data, TURN)
        expected = qa.mult(turned, ob.telescope.focalplane[det]["quat"])
        np.testing.assert_allclose(ob.detdata["quats"][det], expected, atol=1e-14)


def test_column_replaces_the_detector_quaternion():
    data = simulate("differential")
    beam = PointingSecondBeam(fp_column="quat_b")
    beam.apply(data)
    ob = data.obs[3]
    expected = qa.mult(ob.shared["boresight_radec"].data, ob.telescope.focalplane["D0"]["quat_b"])
    np.testing.assert_allclose(ob.detdata[beam.quats]["D0"], expected, atol=1e-14)


@pytest.mark.parametrize(
    ("traits", "message"),
    [
        ({}, "exactly one"),
        ({"fp_column": "quat_b", "rotation": TURN.tolist()}, "exactly one"),
        ({"fp_column": "quat_c"}, "raster_differential_000 has no column 'quat_c'"),
        ({"fp_column": "psd_alpha"}, "unit quaternions"),
    ],
)
def test_an_undefined_beam_is_refused(traits, message):
    with pytest.raises(RuntimeError, match=message):
        PointingSecondBeam(**traits).apply(simulate("differential"))


def test_rotation_must_be_a_unit_quaternion():
    with pytest.raises(traitlets.TraitError, match="unit quaternion"):
        PointingSecondBeam(rotation=[0.0, 141.0, 0.0])
