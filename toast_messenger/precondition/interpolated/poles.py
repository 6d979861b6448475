"""The noise that a scan meets on a sky wave of k radians a pixel, as a sum of a few poles."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

WAVENUMBERS = np.geomspace(1e-6, math.pi, 79)
_GOOD_FIT = 4.0
"""Another pole costs a factorisation, and is not worth it once the misfit spans less than this."""
_WORTH = 1.5
"""Nor is it worth it for lowering the misfit by less than this factor."""
_MOST = 4


@dataclass(frozen=True)
class Poles:
    """N/τ ≈ white + Σ_j (first_j u_j + second_j u_j²), with u_j = 1 / (1 + (k / k_j)²)."""

    at: list[int]
    """The place of each k_j in `WAVENUMBERS`."""
    white: float
    first: np.ndarray
    second: np.ndarray
    ratio: np.ndarray
    """The fit over the truth, at each wavenumber."""

    @classmethod
    def fit(cls, noise: np.ndarray) -> "Poles":
        """The fewest poles that follow N/τ, given at `WAVENUMBERS`, well enough."""
        fits = [cls._through(noise, [])]
        while fits[-1].misfit > _GOOD_FIT and len(fits) <= _MOST:
            found = fits[-1]
            for kept in [0] + [1] * len(found.at):  # add a pole, then move each of the others
                places = ([*found.at[kept:], k] for k in range(0, noise.size, 3))
                trials = (cls._through(noise, at) for at in places)
                found = min(trials, key=lambda trial: np.var(np.log(trial.ratio)))
            fits.append(found)
        enough = max(_GOOD_FIT, _WORTH * min(fit.misfit for fit in fits))
        return next(fit for fit in fits if fit.misfit <= enough)

    @classmethod
    def _through(cls, noise: np.ndarray, at: list[int]) -> "Poles":
        u = 1.0 / (1.0 + (WAVENUMBERS[:, None] / WAVENUMBERS[at]) ** 2)
        basis = np.column_stack([np.ones(noise.size), u, u**2]) / noise[:, None]
        norm, ratio = basis.max(axis=0), np.ones(noise.size)
        for _ in range(3):  # reweighted, so that too little counts as much as too much
            weight = ratio**-0.5
            c = nnls(weight[:, None] * basis / norm, weight, maxiter=1000)[0] / norm
            c[0] = max(c[0], 1.0)
            ratio = basis @ c
        return cls(at, float(c[0]), c[1 : 1 + len(at)], c[1 + len(at) :], ratio)

    @property
    def misfit(self) -> float:
        return float(self.ratio.max() / self.ratio.min())
