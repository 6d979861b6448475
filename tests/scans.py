"""Crossed scans of a small square, with enough pixels for several multigrid levels."""

import numpy as np

from tests import dense
from toast_messenger.noise.fourier import FourierWeight
from toast_messenger.pointing.compact import PointingBuilder
from toast_messenger.solve import driver, plan
from toast_messenger.system.block import Block


def crossed(
    side=12, nnz=3, n_stream=3, dwell=2.3, plate=False, beam=((0, 0, 1.0),), seed=0, **noise
):
    """Two blocks with gaps, and their timestreams: a sky plus noise.

    `beam` lists the components as (column offset, row offset, gain).
    """
    rng = np.random.default_rng(seed)
    n = int(1.5 * side * side * dwell)
    sky = rng.normal(0, 3, (side * side, nnz)) + 10
    blocks, tods = [], []
    for direction in range(2):
        builder = PointingBuilder(side * side, n_stream, len(beam), n, nnz)
        good, tod = np.ones((n_stream, n), bool), np.zeros((n_stream, n))
        spectra = [dense.red(1 + s / 2, **noise) for s in range(n_stream)]
        for s, spectrum in enumerate(spectra):
            time = np.arange(n) + rng.uniform(0, side)
            along = np.abs(time / dwell % (2 * side) - side)
            place = np.array([along, side * np.arange(n) / n])[:: 1 - 2 * direction]
            angle = 2 * np.pi * s / n_stream + direction + (1.9 if plate else 0.01 / dwell) * time
            iqu = np.stack([np.ones(n), np.cos(angle), np.sin(angle)], 1)
            weights = iqu[:, {1: slice(1), 2: slice(1, 3), 3: slice(3)}[nnz]]
            for start in rng.integers(0, n, 4):
                good[s, start : start + rng.integers(1, n // 30 + 2)] = False
            components = []
            for *offset, gain in beam:
                column, row = (place.astype(int) + np.array(offset)[:, None]).clip(0, side - 1)
                components.append((row * side + column, gain * weights))
                tod[s] += np.einsum("ti,ti->t", sky[components[-1][0]], components[-1][1])
            builder.add(components, good[s])
            modes = np.fft.rfft(rng.normal(size=4 * n)) * np.sqrt(spectrum.modes(4 * n))
            tod[s] += np.fft.irfft(modes)[:n]
        names = [f"d{s}" for s in range(n_stream)]
        blocks.append(
            Block(f"scan{direction}", names, builder.finish(), FourierWeight(spectra, good))
        )
        tods.append(tod * good)
    return blocks, tods


def system(side=12, levels=(), **scan):
    return dense.system_of(*crossed(side, **scan), side * side, levels)


def matrix(function, shape):
    """The matrix of a linear function of arrays."""
    return np.array([function(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))]).T


def solve(system, templates, **options):
    """The problem, the last state and every iterate."""
    options = plan.Options(**{"iter_max": 1000, **options})
    problem, iterates = plan.make_problem(system, templates, options, system.peak, {}), []
    state = driver.first_state(options.solver, problem)
    driver.run(options.solver, problem, state, lambda now: iterates.append(now.x.copy()))
    return problem, state, iterates
