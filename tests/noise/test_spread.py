"""Streams spread over ranks, with threads standing in for them so that many layouts are cheap."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import add

import numpy as np
import pytest

from tests.noise.test_correlated import bridged_weigh, random_case
from toast_messenger.noise.correlated import CorrelatedWeight
from toast_messenger.noise.estimate.spectra import estimate_noise


class Rank:
    def __init__(self, rank, slots, barrier):
        self.rank, self.size, self._slots, self._barrier = rank, len(slots), slots, barrier

    def allgather(self, value):
        self._slots[self.rank] = value
        self._barrier.wait()
        values = copy.deepcopy(self._slots)
        self._barrier.wait()
        return values

    def allreduce(self, value):
        return reduce(add, self.allgather(value))

    def Allreduce(self, value, out):
        out[...] = self.allreduce(value)


def on_ranks(edges, work):
    """work(rows, comm) for each run of streams."""
    slots, barrier = [None] * (len(edges) - 1), threading.Barrier(len(edges) - 1, timeout=60)

    def run(rank):
        try:
            return work(slice(*edges[rank : rank + 2]), Rank(rank, slots, barrier))
        except threading.BrokenBarrierError:
            return None  # another rank holds the cause
        except Exception:
            barrier.abort()
            raise

    with ThreadPoolExecutor(len(slots)) as pool:
        return list(pool.map(run, range(len(slots))))


@pytest.mark.parametrize("edges", [(0, 3, 6), (0, 0, 1, 6), (0, 6, 6)])
@pytest.mark.parametrize("clustered", [False, True])
def test_weight_does_not_depend_on_the_layout(edges, clustered):
    private, coupling, shared, good = random_case(3, 6, 2, 100)
    if clustered:
        coupling = np.array([[1, 0], [2, 0], [0, 1], [0, 1], [0, 0], [0, 3.0]])
    x = np.random.default_rng(0).normal(size=good.shape)

    def work(rows, comm):
        weight = CorrelatedWeight(private[rows], coupling[rows], shared, good[rows], comm=comm)
        return bridged_weigh(weight, good[rows], x[rows][good[rows]])

    np.testing.assert_allclose(np.hstack(on_ranks(edges, work)), work(slice(6), None), atol=1e-8)


@pytest.mark.parametrize("edges", [(0, 3, 6), (0, 0, 1, 6)])
def test_estimate_does_not_depend_on_the_layout(edges):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 2000)).cumsum(1)
    signal += rng.normal(size=signal.shape)
    signal[5] += np.sin(np.arange(2000))
    good = rng.random(signal.shape) > 0.01

    def work(rows, comm):
        noise = estimate_noise(signal[rows], good[rows], 3, comm=comm).noise
        return np.hstack([noise.private, noise.coupling**2 @ noise.shared])

    np.testing.assert_allclose(np.vstack(on_ranks(edges, work)), work(slice(6), None), rtol=1e-3)
