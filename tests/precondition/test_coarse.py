"""The coarse term on awkward footprints, and the stopping rule with it against dense solutions."""

import warnings

import numpy as np
import pytest
import toast
from toast import qarray as qa

import toast_messenger as tm
from tests import mpi, scans, sims, telescopes
from toast_messenger.precondition.preconditioner import overshoot

ARRAY = {"rings": 2, "width": 1.0, "throw": 1.3, "seconds": 80, "rate": 12.0, "step": 0.115}


def move(ob, lon, lat):
    """Put an observation's patch elsewhere on the sky."""
    turn = qa.mult(qa.from_lonlat_angles(*np.radians([lon, lat]), 0.0), qa.inv(telescopes.FRAME))
    moved = qa.mult(turn, ob.shared["boresight_radec"].data)
    ob.shared["boresight_radec"].set(moved if ob.comm_col_rank == 0 else None, fromrank=0)


def footprint(kind, comm=None, **options):
    angles = (20.0, 110.0, 50.0, 140.0) if kind in ("islands", "uneven") else (20.0, 110.0)
    sim = telescopes.observe(comm, healpix=True, angles=angles, **ARRAY | options)
    for ob in sim.data.obs:
        if kind == "faces":
            move(ob, 0.0, 41.8)  # where three faces meet
        elif kind in ("islands", "uneven") and ob.name in ("scan2", "scan3"):
            move(ob, *((200.0, 10.0) if kind == "islands" else (41.5, -19.5)))
    for ob, det, pixels, _, _ in sim.streams() if kind == "holes" else []:
        ob.detdata["flags"][det][pixels // 16 % 11 == 0] = 1
    tm.EstimateNoise().apply(sim.data)
    return sim


def passes(sim, **traits):
    sim.map(noise_model="estimated_noise", iter_max=101, **traits)
    assert sim.data["ml_report"].converged
    return sim.data["ml_report"].passes


@pytest.mark.parametrize("kind", ["faces", "islands", "holes", "uneven"])
def test_passes_are_few_on_any_footprint(kind):
    sim = footprint(kind, mode="IQU")
    found = passes(sim, subpixel="nearest"), passes(sim, subpixel="slope")
    assert found[0] <= 40 and found[1] <= 60


@pytest.mark.parametrize(("subpixel", "seed"), [("nearest", 0), ("slope", 1), ("slope", 2)])
def test_converged_is_true_against_the_dense_solution(subpixel, seed):
    sim = footprint("plain", rings=1, throw=1.0, step=0.15 if seed else 0.115, seed=seed)
    sim.add(telescopes.blob(0.01 * seed, 1.0))
    sim.mapmaker(tm.BuildTemplates, noise_model="estimated_noise").apply(sim.data)
    ours = sim.map(kind=tm.SolveTemplates, templates="ml_templates", subpixel=subpixel)[:, 0]
    given = sim.data["ml_templates"].under(subpixel)
    system = given.prepared.system
    values, modes = np.linalg.eigh(scans.matrix(system.apply, (system.size,)))
    error = (
        modes.T @ ours[system.survey.index.pixels] - modes.T @ given.templates.vector(1.0) / values
    )
    for first in (0, 1, 10):  # without the noisiest modes too
        assert np.sum(error[first:] ** 2) < 0.01**2 * np.sum(1 / values[first:])
    assert np.sum(error**2 * values) < 0.1**2


def on_ranks(world, _folder):
    warnings.simplefilter("ignore")
    results = []
    for size in (1, 2):
        comm = toast.Comm(world, groupsize=size if world else 0)
        sim = footprint("plain", comm, rings=1)
        results.append((passes(sim, subpixel="slope", tolerance=1e-3), sims.summary(sim.data)))
    return results


def test_two_ranks_take_the_same_passes(tmp_path):
    alone = on_ranks(None, None)
    for results in mpi.run(2, on_ranks, tmp_path):
        for (count, (sky, _)), (expected, reference) in zip(results, alone, strict=True):
            assert abs(count - expected) <= 3
            sims.assert_close(sky, reference, 0.3)


def test_a_preconditioner_for_other_weights_is_found_out():
    sim = footprint("plain", rings=1)
    sim.mapmaker(tm.BuildTemplates, noise_model="estimated_noise").apply(sim.data)
    sim.map(kind=tm.SolveTemplates, templates="ml_templates", subpixel="slope")
    given = sim.data["ml_templates"].under("slope")
    (built,), system = given.prepared.preconditioners.values(), given.prepared.system
    b = given.templates.vector(1.0)
    assert 0.5 < overshoot(built, system, b) < 30
    sim.mapmaker(tm.BuildTemplates, name="other").apply(sim.data)  # knows of no atmosphere
    assert overshoot(built, sim.data["other_templates"].under("slope").prepared.system, b) > 100
