import numpy as np
import pytest
from scipy.linalg import eigvalsh

from tests import dense, scans
from tests.dense import Toy
from tests.precondition.test_links import full
from toast_messenger.precondition.laplacian import Laplacian
from toast_messenger.precondition.walk import Walk


def assemble(blocks, width, limit=10**6):
    laplacian = Laplacian(width, limit)
    for block in blocks:
        laplacian.add_block(block, block.pointing.pixels)
    return laplacian


@pytest.mark.parametrize("nnz, width", [(1, 1), (2, 2), (3, 3), (3, 1)])
def test_assembly_equals_the_explicit_differences(nnz, width):
    toy = Toy.make(nnz=nnz, n=5000, n_pix=30, knee=0.03, f_min=3e-3)
    block, expected = toy.block(), 0.0
    for s, good in enumerate(toy.good):
        walk, times = Walk.of(block, s), np.flatnonzero(good)
        p = dense.pointing_matrix(toy.pixels[s, good], toy.weights[s, good, :width], 30)
        difference = np.roll(p, -walk.lag, axis=0) - p
        distance = (np.roll(times, -walk.lag) - times) % block.weight.n_fft
        tau = toy.spectra[s].tau
        assert distance.max() > walk.memory > 10 * walk.lag  # only the pad is that long
        weight = walk.lag / distance.clip(max=walk.memory) / (tau * (walk.lag * walk.knee) ** 2)
        assert walk.lag > 1 and walk.knee == pytest.approx(2 * np.pi * 0.03, rel=0.03)
        expected += difference.T * weight @ difference
        expected += p.T @ p / toy.spectra[s].modes(block.weight.n_fft)[0]
    links = assemble([block], width).links
    np.testing.assert_allclose(full(links.ends, links.blocks, 30), expected, rtol=1e-5, atol=1e-5)


def test_cells_hold_the_sums_over_their_pixels():
    blocks, _ = scans.crossed(knee=0.1)  # a lag of one sample on any cells
    fine, coarse = assemble(blocks, 3), assemble(blocks, 3, limit=70)
    assert fine.level == 0 < coarse.level and coarse.links.size <= 70
    merge = np.kron(np.eye(144)[np.arange(144) >> 2 * coarse.level], np.eye(3))
    expected = merge.T @ full(fine.links.ends, fine.links.blocks, 144) @ merge
    np.testing.assert_allclose(
        full(coarse.links.ends, coarse.links.blocks, 144), expected, atol=1e-7
    )


def test_a_beam_split_in_two_gives_the_same_matrix():
    one = assemble(scans.crossed()[0], 3).links
    two = assemble(scans.crossed(beam=[(0, 0, 0.7), (0, 0, 0.3)])[0], 3).links
    np.testing.assert_allclose(
        full(two.ends, two.blocks, 144), full(one.ends, one.blocks, 144), atol=1e-5
    )


def test_skipping_samples_changes_little_on_large_cells():
    blocks, _ = scans.crossed(24, nnz=1, dwell=9.0, knee=0.002)
    laplacian, expected = Laplacian(1, 10**6), np.zeros((36, 36))
    laplacian.level = 2
    for block in blocks:
        laplacian.add_block(block, block.pointing.pixels)
        for s in range(3):
            walk = Walk.of(block, s, 4)
            p = np.eye(36)[block.pointing.pixels[block.pointing.pixel[s, 0, walk.times]] >> 4]
            difference = np.roll(p, -walk.lag, axis=0) - p
            distance = (np.roll(walk.times, -walk.lag) - walk.times) % block.weight.n_fft
            expected += difference.T * (walk.stiffness * walk.lag / distance) @ difference
            expected += walk.mass * p.T @ p
            assert walk.stride > 1
    found = full(laplacian.links.ends, laplacian.links.blocks, 36)
    np.testing.assert_allclose(eigvalsh(found, expected), 1.0, atol=0.2)
