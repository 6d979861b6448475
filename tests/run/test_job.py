"""A job needs no operator."""

import pytest

import toast_messenger as tm
from tests import sims
from toast_messenger.observations.pointing.source import SingleBeam
from toast_messenger.observations.settings import ReadSettings
from toast_messenger.run.job import Job
from toast_messenger.run.settings import JobSettings, Learning


@pytest.mark.parametrize("learning", [None, Learning(noise_rounds=2)])
def test_a_job_makes_the_operators_map(learning):
    sim = sims.ground(alpha=1.0, mode="I", seconds=60)
    estimator = tm.EstimateNoise(out_model="learned") if learning else None
    sim.map(noise_estimator=estimator, noise_rounds=2, subpixel="nearest")
    model = "again" if learning else "noise_model"
    read = ReadSettings(SingleBeam(sim.pixels, sim.weights), ["signal"], noise_model=model)
    Job(JobSettings("job", read, learning=learning)).feed(sim.data).make_maps(sim.data)
    sims.assert_same_map(sim.data, "job", "ml", 1e-9)
