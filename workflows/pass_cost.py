"""The cost of one pass through the timestreams, beside the bare float64 FFT pair.

python -m workflows.pass_cost                # one thread and two
mpiexec -n 2 python -m workflows.pass_cost   # one rank and two
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import ducc0
import numpy as np
import toast
from toast.mpi import MPI

import toast_messenger as tm
from toast_messenger import ranks
from toast_messenger.solve.system import System

from .surveys import SURVEYS
from .tables import markdown

Clock = Callable[[], float]


def system_of(survey: Any) -> System:
    """The linear system of a simulated survey."""
    build = tm.BuildTemplates(
        name="cost", pixel_pointing=survey.pixels, stokes_weights=survey.weights, cooling="none"
    )
    build.apply(survey.data)
    return survey.data.pop("cost_templates").mapping.system


def sample_count(data: toast.Data) -> int:
    """All detectors' samples on all ranks, flagged or not."""
    own = sum(len(ob.local_detectors) * ob.n_local_samples for ob in data.obs)
    return ranks.total(data.comm.comm_world, own)


def timed(jobs: Sequence[Callable[[], Any]], repeats: int, clock: Clock) -> np.ndarray:
    """Seconds (repeat, job) after one warm-up. The jobs take turns, to meet the same load."""
    seconds = np.empty((repeats + 1, len(jobs)))
    for row in seconds:
        for i, job in enumerate(jobs):
            began = clock()
            job()
            row[i] = clock() - began
    return seconds[1:]


def beside_fft(
    system: System, jobs: Sequence[Callable[[], Any]], repeats: int, clock: Clock
) -> list[float]:
    """The median seconds of ducc0's FFT pair on every padded stream, and then of each job."""
    streams: Counter[int] = Counter()
    for block in system.survey.blocks:
        streams[block.weight.n_fft] += len(block.detectors)
    pairs = [_fft_pair(n_fft, count, clock) for n_fft, count in streams.items()]
    seconds = np.median(timed([*jobs, *(job for job, _ in pairs)], repeats, clock), axis=0)
    return [float(seconds[len(jobs) :] @ [scale for _, scale in pairs]), *seconds[: len(jobs)]]


def _fft_pair(n_fft: int, count: int, clock: Clock) -> tuple[Callable[[], Any], float]:
    """The fastest way to transform about `count` streams, and what scales it to exactly those."""
    batches = (1, 2, 4, 8)
    tod = np.random.default_rng(0).normal(size=(max(batches), n_fft))
    out, modes = np.empty_like(tod), np.empty((len(tod), n_fft // 2 + 1), complex)

    def by_complex_modes(n: int) -> None:
        ducc0.fft.r2c(tod[:n], axes=(1,), out=modes[:n])
        ducc0.fft.c2r(
            modes[:n], (1,), n_fft, forward=False, out=out[:n], allow_overwriting_input=True
        )

    def by_packed_modes(n: int) -> None:
        ducc0.fft.r2r_fftpack(tod[:n], (1,), True, True, out=out[:n])
        ducc0.fft.r2r_fftpack(out[:n], (1,), False, False, out=out[:n])

    jobs = [partial(way, n) for way in (by_complex_modes, by_packed_modes) for n in batches]
    best = int(np.argmin(timed(jobs, 9, clock).min(axis=0) / (2 * batches)))
    batch = batches[best % len(batches)]
    calls = max(1, count // batch)
    return lambda: [jobs[best]() for _ in range(calls)], count / (calls * batch)


def pass_job(system: System, threads: int = 1) -> Callable[[], Any]:
    x = np.ones(system.size)

    def job() -> None:
        system.survey.threads = threads
        system.apply(x)

    return job


def on_threads(name: str, scale: float, repeats: int, clock: Clock) -> list[str]:
    survey = SURVEYS[name](scale, None)
    system, ns = system_of(survey), 1e9 / sample_count(survey.data)
    fft, one, two = beside_fft(system, [pass_job(system, 1), pass_job(system, 2)], repeats, clock)
    cells = [fft * ns, one * ns, one / fft, two * ns, one / two]
    return [name, f"{1e3 / ns:.1f}", *(f"{cell:.2f}" for cell in cells)]


def on_ranks(name: str, scale: float, repeats: int, clock: Clock) -> list[str]:
    """Rank 0 takes the whole survey while the others sleep; then all share it."""
    world = MPI.COMM_WORLD
    alone = None
    if world.rank == 0:
        alone = system_of(SURVEYS[name](scale, toast.Comm(world=MPI.COMM_SELF)))
    survey = SURVEYS[name](scale, toast.Comm(world=world, groupsize=1))
    shared, ns = pass_job(system_of(survey)), 1e9 / sample_count(survey.data)
    turns = []
    for _ in range(max(1, repeats // 3)):
        one = np.nan if alone is None else np.median(timed([pass_job(alone)], 3, clock))
        waiting = world.Ibarrier()
        while not waiting.Test():
            time.sleep(0.002)
        turns.append((one, np.median(timed([shared], 3, clock))))
    one, many = np.median(turns, axis=0)
    return [name, f"{1e3 / ns:.1f}", *(f"{x:.2f}" for x in (one * ns, many * ns, one / many))]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--workloads", nargs="+", choices=SURVEYS, default=["ground", "satellite"])
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the samples")
    parser.add_argument("--repeats", type=int, default=45, help="the median of so many counts")
    parser.add_argument(
        "--cpu-time", action="store_true", help="for a busy machine; speed-ups then mean nothing"
    )
    args = parser.parse_args(argv)
    clock = time.process_time if args.cpu_time else time.perf_counter
    world = None if MPI is None else MPI.COMM_WORLD
    if ranks.size(world) == 1:
        columns = ["FFT pair, ns", "pass, ns", "pass / FFT", "2 threads, ns", "speed-up"]
        measure = on_threads
    else:
        columns, measure = ["1 rank, ns", f"{ranks.size(world)} ranks, ns", "speed-up"], on_ranks
    rows = [measure(name, args.scale, args.repeats, clock) for name in args.workloads]
    if ranks.rank(world) == 0:
        print(markdown(["workload", "million samples", *columns], rows))


if __name__ == "__main__":
    main()
