import ctypes

import numpy as np
import pytest

from tests import scans
from tests.precondition.test_links import full
from toast_messenger.precondition.links import TooLarge
from toast_messenger.precondition.multigrid import Multigrid


def grid(side, width):
    """A Laplacian with uneven links and a tiny mass, as `Links` holds it."""
    rng, nodes = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    rows = np.append(nodes[1:], nodes[:, 1:])
    columns = np.append(nodes[:-1], nodes[:, :-1])
    weights = rng.normal(size=(rows.size, width, 12))
    pull = weights @ weights.transpose(0, 2, 1) * 10 ** rng.uniform(-1, 1, (rows.size, 1, 1))
    diagonal = np.tile(1e-6 * np.eye(width), (nodes.size, 1, 1))
    np.add.at(diagonal, rows, pull)
    np.add.at(diagonal, columns, pull)
    ends = np.stack([np.append(rows, nodes), np.append(columns, nodes)], axis=1)
    return ends, np.concatenate([-pull, diagonal / 2])


@pytest.mark.parametrize("side, width", [(5, 3), (16, 3), (30, 1)])
def test_cycle_is_symmetric_and_close_to_the_inverse(side, width):
    ends, blocks = grid(side, width)
    cycle = scans.matrix(Multigrid(ends, blocks, side**2, 10**6).solve, (side**2, width))
    root = np.linalg.cholesky(full(ends, blocks, side**2))
    product = root.T @ cycle @ root
    np.testing.assert_allclose(product, product.T, atol=1e-6)
    values = np.linalg.eigvalsh(product)
    assert values[0] > 0.4 and values[-1] < 1.0001


def test_gains_shape_the_inverse_and_keep_it_positive():
    ends, blocks = grid(24, 1)
    multigrid = Multigrid(ends, blocks, 24**2, 10**6)
    multigrid.calibrate(np.ones((24**2, 1)), lambda mu: mu**-0.5)
    mu, modes = np.linalg.eigh(full(ends, blocks, 24**2))
    modes *= mu**0.75
    values = np.linalg.eigvalsh(modes.T @ scans.matrix(multigrid.solve, (24**2, 1)) @ modes)
    assert values[0] > 0.3 and values[-1] < 15


def test_levels_keep_to_their_limit():
    ends, blocks = grid(16, 1)
    with pytest.raises(TooLarge):
        Multigrid(ends, blocks, 256, len(ends) + 100)


def test_tiny_units_print_nothing(capfd):
    ends, blocks = grid(24, 1)
    Multigrid(ends, 1e18 * blocks, 24**2, 10**6)
    ctypes.CDLL(None).fflush(None)
    assert not capfd.readouterr().out
