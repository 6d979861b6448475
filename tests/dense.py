"""Small random problems without TOAST, and the explicit matrices to check them against."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, circulant, toeplitz

from toast_messenger.noise.fourier import FourierWeight
from toast_messenger.noise.spectrum import Spectrum
from toast_messenger.pointing.compact import PointingBuilder
from toast_messenger.precondition import choices
from toast_messenger.solve import driver
from toast_messenger.solve.driver import Solver
from toast_messenger.solve.state import Problem
from toast_messenger.system.block import Block
from toast_messenger.system.exchange import Exchange
from toast_messenger.system.survey import Survey
from toast_messenger.system.system import System
from toast_messenger.system.templates import Templates


def red(sigma=1.0, knee=0.02, alpha=2.0, f_min=1e-3):
    freq = np.geomspace(1e-7, 0.5, 400)
    return Spectrum(freq, sigma**2 * (freq**alpha + knee**alpha) / (freq**alpha + f_min**alpha))


def toeplitz_covariance(spectrum, n):
    """The covariance of n samples of an endless stationary stream."""
    length = 64 * n
    freq = np.maximum(np.fft.rfftfreq(length), 0.25 / length)
    return toeplitz(np.fft.irfft(spectrum.at(freq), length)[:n])


def circulant_covariance(weight, s):
    """The padded covariance that a weight stands for."""
    return circulant(np.fft.irfft(weight.spectrum[s].astype(float) * weight.tau[s], weight.n_fft))


def matrix_of(function, n):
    """The matrix of a function that changes a vector in place."""
    columns = np.eye(n)
    for column in columns:
        function(column)
    return columns.T


def pointing_matrix(pixels, weights, n_pix):
    weights = weights.reshape(pixels.size, -1)
    matrix = np.zeros((pixels.size, n_pix, weights.shape[1]))
    matrix[np.arange(pixels.size), pixels] = weights
    return matrix.reshape(pixels.size, -1)


@dataclass
class Toy:
    """Streams that wander over a ring of pixels."""

    n_pix: int
    pixels: np.ndarray
    weights: np.ndarray
    good: np.ndarray
    spectra: list
    tau: list | None = None

    @classmethod
    def make(cls, seed=0, n_stream=3, n=200, n_pix=12, nnz=3, flagged=0.1, **noise):
        rng = np.random.default_rng(seed)
        speed = rng.uniform(0.2, 0.6, (n_stream, 1)) * rng.choice([-1, 1], (n_stream, 1))
        pixels = np.floor(np.cumsum(speed + rng.normal(0, 0.2, (n_stream, n)), 1)).astype(int)
        angle = np.cumsum(rng.normal(0, 0.3, (n_stream, n)), 1) + np.arange(n_stream)[:, None]
        iqu = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], 2)
        good = np.ones((n_stream, n), bool)
        for row in good:
            for start in rng.integers(0, n, int(flagged * n / 4)):
                row[start : start + rng.integers(1, 8)] = False
            row[n // 2] = True
        weights = iqu[..., {1: slice(1), 2: slice(1, 3), 3: slice(3)}[nnz]]
        spectra = [red(sigma=1 + s / 2, **noise) for s in range(n_stream)]
        return cls(n_pix, pixels % n_pix, weights, good, spectra)

    @property
    def nnz(self):
        return self.weights.shape[2]

    def block(self):
        builder = PointingBuilder(self.n_pix, len(self.good), 1, self.good.shape[1], self.nnz)
        for pixels, weights, good in zip(self.pixels, self.weights, self.good, strict=True):
            builder.add([(pixels, weights)], good)
        weight = FourierWeight(self.spectra, self.good, self.tau)
        return Block("toy", [f"d{s}" for s in range(len(self.good))], builder.finish(), weight)

    def matrix(self):
        """P, with a row for each good sample."""
        return pointing_matrix(self.pixels[self.good], self.weights[self.good], self.n_pix)

    def covariance(self):
        """Toeplitz N, with the flagged rows and columns deleted."""
        pairs = zip(self.spectra, self.good, strict=True)
        return block_diag(*(toeplitz_covariance(s, g.size)[np.ix_(g, g)] for s, g in pairs))

    def bridged_weight(self, lam=1.0):
        """GᵀW(λ)G on the good samples, by explicit inversion."""
        weight, parts = self.block().at(lam).weight, []
        for s, good in enumerate(self.good):
            g = matrix_of(weight.bridges[s].apply, weight.n_fft)[:, np.flatnonzero(good)]
            t = weight.tau[s] * np.eye(weight.n_fft)
            parts.append(g.T @ np.linalg.inv((circulant_covariance(weight, s) - t) / lam + t) @ g)
        return block_diag(*parts)

    def data(self, seed=0, noise=1.0):
        """A sky, and its timestreams with Toeplitz noise, zero where flagged."""
        rng = np.random.default_rng(seed)
        sky = rng.normal(0, 10, (self.n_pix, self.nnz))
        draw = np.linalg.cholesky(self.covariance()) @ rng.normal(size=self.good.sum())
        tod = np.zeros(self.good.shape)
        tod[self.good] = self.matrix() @ sky.ravel() + noise * draw
        return sky, tod


def system_of(blocks, tods, n_pix, levels=(), threads=1):
    nnz = blocks[0].pointing.nnz
    survey, templates = Survey(n_pix, nnz, threads), Templates(levels, nnz)
    for block, tod in zip(blocks, tods, strict=True):
        survey.add(block)
        templates.add(survey, block, lambda s, out, tod=tod: np.copyto(out, tod[s]))
    pixels = survey.index.pixels
    return System(survey, Exchange(None, pixels, np.zeros_like(pixels))), templates


def full_map(system, x, n_pix):
    sky = np.zeros((n_pix, system.shape[1]))
    sky[system.survey.index.pixels] = system.sky(x)
    return sky


def solve(block, tod, n_pix, solver="accelerated", stages=(), tolerance=1e-7, iter_max=2000):
    """Every iterate as a full map, and the last state."""
    solver = Solver(solver)
    system, templates = system_of([block], [tod], n_pix, [stage.lam for stage in stages])
    plain = solver is Solver.MESSENGER
    chosen = choices.messenger_step(system) if plain else choices.binned(system)
    problem = Problem(system, templates, chosen, list(stages), tolerance, iter_max)
    maps = []
    state = driver.first_state(solver, problem)
    driver.run(solver, problem, state, lambda now: maps.append(full_map(system, now.x, n_pix)))
    return maps, state


def gls(p, weight, d):
    return np.linalg.pinv(p.T @ weight @ p, 1e-13, hermitian=True) @ (p.T @ weight @ d)


def excess_variance(p, weight, covariance):
    """The variance of the estimator that uses `weight`, over that of GLS, less one.

    It is averaged over the map's modes: in pixel space red noise in the mean would hide the rest.
    """
    estimator = np.linalg.solve(p.T @ weight @ p, p.T @ weight)
    ours = estimator @ covariance @ estimator.T
    best = np.linalg.inv(p.T @ np.linalg.solve(covariance, p))
    return np.trace(np.linalg.solve(best, ours)) / len(best) - 1
