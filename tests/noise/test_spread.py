"""Streams spread over ranks, with threads standing in for them so that many layouts are cheap."""

import threading
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import pytest

from tests.noise.test_correlated import bridged_weigh, random_case
from toast_messenger.noise.correlated import CorrelatedWeight
from toast_messenger.noise.estimate.spectra import estimate_noise


class Rank:
    """The part of a communicator that `ranks` uses here. Each pair of ranks has a queue."""

    def __init__(self, rank, size, queues):
        self.rank, self.size, self._queues = rank, size, queues

    def Send(self, array, to, _tag=0):
        self._queues[self.rank, to].put(array.copy())

    def Recv(self, array, source, _tag=0):
        array[...] = self._from(source)

    def Bcast(self, array, source):
        given = self._gathered(array)[source]
        if source != self.rank:
            array[...] = given

    def Allgather(self, array, out):
        out[...] = np.concatenate(self._gathered(array))

    def Allgatherv(self, array, out):
        self.Allgather(array, out[0])

    def Allreduce(self, array, out):
        out[...] = sum(self._gathered(array))

    def _gathered(self, array):
        for to in range(self.size):
            self.Send(array, to)
        return [self._from(source) for source in range(self.size)]

    def _from(self, source):
        if (array := self._queues[source, self.rank].get(timeout=120)) is None:
            raise threading.BrokenBarrierError
        return array


def on_ranks(edges, work):
    """work(rows, comm) for each run of streams."""
    size = len(edges) - 1
    queues = {pair: SimpleQueue() for pair in np.ndindex(size, size)}

    def run(rank):
        try:
            return work(slice(*edges[rank : rank + 2]), Rank(rank, size, queues))
        except threading.BrokenBarrierError:
            return None  # another rank holds the cause
        finally:
            for to in range(size):
                queues[rank, to].put(None)

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(run, range(size)))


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
