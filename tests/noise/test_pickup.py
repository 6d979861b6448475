"""Pickup against explicit matrices."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import block_diag

from tests import dense
from toast_messenger.noise.composite import CompositeNoise
from toast_messenger.noise.pickup import Bins, Harmonics, Pickup, Polynomials
from toast_messenger.solve.cooling import Stage


def functions(n):
    """Each basis, and its matrix from the definition. One bin is never hit."""
    x, angle, k = np.sin(np.arange(n) / 9.0), 0.83 * np.arange(n), np.arange(1, 4)
    index = np.array([0, 1, 3, 4])[np.arange(n) // 5 % 4]
    return [
        (Polynomials(x, 4), chebvander(x, 4)),
        (Harmonics(angle, 3), np.hstack([f(np.outer(angle, k)) for f in (np.cos, np.sin)])),
        (Bins(index, 4, False), np.eye(5)[index, :4]),
    ]


@pytest.mark.parametrize("which", range(3))
def test_a_basis_and_its_transpose_are_their_definition(which):
    n, rng = 1300, np.random.default_rng(0)
    basis, matrix = functions(n)[which]
    a, row, out = rng.normal(size=basis.size), rng.normal(size=n + 7), np.empty(basis.size)
    basis.project(row, out)
    np.testing.assert_allclose(out, matrix.T @ row[:n], atol=1e-10)
    expected = row + np.append(matrix @ a, np.zeros(7))
    basis.add(a, row)
    np.testing.assert_allclose(row, expected, atol=1e-12)


@pytest.mark.parametrize("solver", ["accelerated", "pcg", "messenger"])
def test_the_map_is_joint_gls_whatever_the_pickup(solver):
    toy = dense.Toy.make(n_pix=6, alpha=1.0, f_min=0.01)
    bases, matrices = zip(*functions(200), strict=True)
    f = block_diag(*(np.hstack(matrices)[good] for good in toy.good))
    tod = toy.data()[1]
    joint = dense.gls(np.hstack([toy.matrix(), f]), toy.bridged_weight(), tod[toy.good])
    tod[toy.good] += f @ np.random.default_rng(1).normal(0, 1000, f.shape[1])
    block = toy.block()
    block.terms.append(Pickup(block.weight, [bases] * 3))
    maps, state = dense.solve(block, tod, toy.n_pix, solver, [Stage(3.0, 2)], 1e-5)
    assert state.outcome == "converged"
    assert block.terms[0].n_free == np.linalg.matrix_rank(f) < f.shape[1]
    error = maps[-1] - joint[:18].reshape(6, 3)
    error[:, 0] -= error[:, 0].mean()
    assert np.abs(error).max() < 1e-4


def test_the_extra_fields_solve_for_pickup_too():
    toy = dense.Toy.make(n_stream=2, n_pix=6, alpha=1.0, f_min=0.01)
    basis, matrix = functions(200)[1]
    tod = (toy.data()[1] + 100 * matrix.sum(axis=1)) * toy.good
    maps = []
    for solver in ("messenger", "accelerated"):
        block = toy.block()
        block.terms += [
            CompositeNoise(block.weight, [0, 1]),
            Pickup(block.weight, [[basis], [basis]]),
        ]
        maps.append(dense.solve(block, tod, toy.n_pix, solver, tolerance=1e-4)[0][-1])
    np.testing.assert_allclose(*maps, atol=1e-4)
