"""A large survey's workflow on four ranks: volumes, template files and checkpoints."""

import warnings

import h5py
import numpy as np
import pytest
import toast

import toast_messenger as tm
from tests import mpi, sims

SOLVE = {"solver": "pcg", "tolerance": 1e-3, "write_float64": True}


def survey(comm=None):
    return sims.satellite(comm, nside=8, knee=0.01, seconds=100, n_pix=1, n_obs=3)


def four_ranks(world, folder):
    warnings.simplefilter("ignore")
    maps, sim = {}, survey(toast.Comm(toast.mpi.MPI.COMM_SELF))
    for size in (1, 4):  # a group with no observation; then two ranks with no detector
        sim.data = toast.Data(toast.Comm(world, size))
        tm.LoadVolume(volume=folder / "volume", volume_index=None).apply(sim.data)
        cache = "recompute" if size == 4 else "disk"
        traits = {"pointing_cache": cache, "unreadable": "skip", "scratch_dir": folder}
        sim.mapmaker(
            tm.BuildTemplates, name="t", template_file=folder / f"{size}.h5", **traits
        ).apply(sim.data)
        traits = SOLVE | {"output_dir": folder, "write_hdf5": True, "checkpoint_interval": 2}
        traits["iter_max"] = 3 if size == 1 else 100  # the second layout resumes the first's solve
        seen = []
        tm.SolveTemplates(name="ml", templates="t_templates", callback=seen.append, **traits).apply(
            sim.data
        )
        maps[size] = seen[0].iteration, sim.data["ml_report"]
    try:
        sim.map()
    except OSError as error:
        return maps, str(error)


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_four_ranks_stream_write_and_resume(tmp_path):
    sim = survey()
    toast.ops.SaveHDF5(volume=str(tmp_path / "volume"), detdata=["signal", "flags"]).apply(sim.data)
    (tmp_path / "volume" / "broken.h5").write_text("no HDF5")
    sim.map(**SOLVE)
    expected = sims.summary(sim.data)
    for maps, error in mpi.run(4, four_ranks, tmp_path):
        assert (maps[1][0], maps[4][0]) == (0, 4)
        assert maps[4][1].converged and not maps[1][1].converged
        assert maps[4][1].chi2 == pytest.approx(sim.data["ml_report"].chi2, rel=1e-5)
        assert "broken.h5' cannot be read" in error
    with h5py.File(tmp_path / "ml_map.h5") as file:
        sims.assert_close(np.transpose(file["map"]), expected, 1e-2)
    for size in (1, 4):
        files = {"template_files": [tmp_path / f"{size}.h5"]}
        sim.mapmaker(tm.SolveTemplates, name="read", **files, **SOLVE).apply(sim.data)
        sims.assert_same_map(sim.data, "read", "ml", 1e-2)
