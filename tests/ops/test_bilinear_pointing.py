"""Bilinear maps of crossed scans whose edges lie inside the map, with the default settings."""

import numpy as np
import toast

import toast_messenger as tm
from tests import mpi, sims


def maps(world, _folder=None, group_size=1):
    sim = sims.ground(toast.Comm(world, groupsize=group_size), nside=128, knee=1.0, alpha=3.0)
    sim.observe(sky=0.0)
    smooth = tm.BilinearPointing(pixel_pointing=sim.pixels, stokes_weights=sim.weights)
    sky = sim.map(composite=smooth, pixel_pointing=None, stokes_weights=None, iter_max=100)
    return sky, sim.data["ml_report"].converged, sim.data["ml_report"].preconditioner


def test_a_healpix_map_converges_alike_on_one_and_two_ranks(tmp_path):
    expected, converged, preconditioner = maps(toast.mpi.MPI and toast.mpi.MPI.COMM_SELF)
    assert converged and preconditioner == "split"
    for sky, converged, _ in mpi.run(2, maps, tmp_path):
        assert converged
        assert np.std(sky - expected) < 0.01 * np.std(expected)
