"""Fit N(f) = D(f) + V E(f) Vᵀ to Fourier transforms by maximum likelihood.

Modes are added while the likelihood gains more than chance would give. Every step is linear in
the number of detectors, which may be spread over the ranks of `comm`.
"""

import numpy as np

from ... import ranks
from ..woodbury import Covariance, Woodbury, summed
from .bins import Bins

SEARCHED = 256  # Fourier modes of each bin that are used to find V
STEPS = 4  # refinements after each addition of modes
KRYLOV_DEPTH = 4


def fit_covariance(
    ft: np.ndarray, bins: Bins, max_modes: int, comm: ranks.Comm = None
) -> Covariance:
    """The binned covariance of ft[detectors, Fourier modes], with at most `max_modes` modes."""
    n_detectors = ranks.total(comm, len(ft))
    # More modes than this could not be told from private noise.
    max_modes = min(max_modes, n_detectors // 2)
    few_bins, few = bins.thinned(ft, SEARCHED)
    private = few_bins.smooth(few_bins.power(few))
    noise = Covariance(private, np.zeros((len(ft), 0)), np.zeros((0, bins.counts.size)))
    passed = _passband(private, bins, comm)
    while noise.n_modes < max_modes:
        count = min(max(1, noise.n_modes), max_modes - noise.n_modes)
        richer = _add_modes(Woodbury(noise, few_bins.edges, comm), few, few_bins, passed, count)
        if richer.n_modes == noise.n_modes:
            break
        noise = richer
        for _ in range(STEPS):
            noise = _refine(Woodbury(noise, few_bins.edges, comm), few, few_bins)
    for _ in range(2):
        noise = _refine(Woodbury(noise, bins.edges, comm), ft, bins)
    return noise


def _passband(private: np.ndarray, bins: Bins, comm: ranks.Comm) -> np.ndarray:
    """The bins that no filter has emptied. In the others, what leaks from gaps looks shared."""
    floors = 0.1 * bins.white(private)
    return summed(comm, np.sign(private - floors[:, None]).sum(axis=0)) > 0


def _refine(model: Woodbury, ft: np.ndarray, bins: Bins) -> Covariance:
    """One step towards the likelihood's maximum.

    Each spectrum becomes the power of its part of the data, a or x − V a, over the fraction of
    that part that the data determine. Each row of V is the regression of its detector on a.
    """
    noise, posterior = model.noise, model.posterior()
    amplitudes = model.amplitudes(ft)
    residual = model.residual(ft, amplitudes)
    private = bins.power(residual) / np.maximum(1.0 - model.leverage(), 1e-3)
    determined = 1.0 - np.einsum("bmm->mb", posterior) / noise.shared
    shared = bins.power(amplitudes) / np.maximum(determined, 1e-9)
    coupling = noise.coupling + _coupling_step(model, residual, amplitudes, bins)
    private = _guard(bins.smooth(private), bins, noise.n_modes)
    least = _faintest(private, coupling, model.comm)
    return Covariance(private, coupling, np.maximum(shared, least))


def _coupling_step(
    model: Woodbury, residual: np.ndarray, amplitudes: np.ndarray, bins: Bins
) -> np.ndarray:
    """The expectation-maximisation step in V."""
    coupling, weights = model.noise.coupling, model.inverse
    a, r = amplitudes.view(np.float64), residual.view(np.float64)
    errors = model.posterior() * bins.counts[:, None, None]
    spans = [slice(2 * i, 2 * j) for i, j in zip(bins.edges[:-1], bins.edges[1:], strict=True)]
    cross = np.stack([r[:, span] @ a[:, span].T for span in spans]) - coupling @ errors
    moments = np.stack([a[:, span] @ a[:, span].T for span in spans]) + errors
    gradient = np.einsum("db,bdm->dm", weights, cross)
    return np.linalg.solve(np.tensordot(weights, moments, 1), gradient[:, :, None])[:, :, 0]


def _guard(private: np.ndarray, bins: Bins, n_modes: int) -> np.ndarray:
    """Keep D from falling in the lowest bins, where V alone could fit the few Fourier modes."""
    low = np.flatnonzero(~bins.is_line & (bins.centres < 16 * n_modes))[::-1]
    private[:, low] = np.maximum.accumulate(private[:, low], axis=1)
    return private


def _faintest(private: np.ndarray, coupling: np.ndarray, comm: ranks.Comm) -> np.ndarray:
    """A power for each mode and bin that changes no weight, from which the fit can grow it."""
    return 1e-3 / summed(comm, coupling.T**2 @ (1.0 / private))


def _add_modes(
    model: Woodbury, ft: np.ndarray, bins: Bins, passed: np.ndarray, count: int
) -> Covariance:
    """Try the `count` strongest patterns left in the data, and keep the significant ones."""
    noise, comm = model.noise, model.comm
    weighted, root = model.solve(ft), np.sqrt(noise.private)
    # This weight gives each octave the same sampling error, so that a red mode is not drowned.
    whitened = weighted * bins.spread(
        passed * root * np.minimum(bins.centres, 4 * SEARCHED) ** -0.25
    )
    patterns = _leading_vectors(whitened.view(np.float64), count, comm)
    # Undo the whitening with D at the frequencies where each pattern is seen.
    seen = bins.power(_project(patterns, whitened, comm)) ** 2 * bins.counts
    trial = patterns * np.exp(np.log(root) @ (seen / seen.sum(axis=1, keepdims=True)).T)
    expected = _response(model, trial)
    excess = np.maximum(bins.power(_project(trial, weighted, comm)) / expected - 1.0, 0.0)
    # By chance, the best of all patterns gains about one in ln L for each detector.
    chance = 1.5 * ranks.total(comm, len(ft)) + bins.counts.size
    keep = (excess - np.log1p(excess)) @ (passed * bins.counts) > chance
    shared = np.vstack([noise.shared, ((excess + 0.1) / expected)[keep]])
    return Covariance(noise.private, np.hstack([noise.coupling, trial[:, keep]]), shared)


def _project(vectors: np.ndarray, ft: np.ndarray, comm: ranks.Comm) -> np.ndarray:
    return summed(comm, vectors.T @ ft.view(np.float64)).view(np.complex128)


def _response(model: Woodbury, trial: np.ndarray) -> np.ndarray:
    """vᵀN⁻¹v for each trial mode v and bin: the variance of vᵀN⁻¹x if v is absent."""
    whole = summed(model.comm, trial.T**2 @ model.inverse)
    overlap = np.stack([(model.noise.coupling.T * column) @ trial for column in model.inverse.T])
    explained = np.sum((model.factor @ summed(model.comm, overlap)) ** 2, axis=1).T
    return np.maximum(whole - explained, 1e-9 * whole)


def _leading_vectors(z: np.ndarray, count: int, comm: ranks.Comm) -> np.ndarray:
    """This rank's rows of the leading eigenvectors of z zᵀ, from a block Krylov space."""

    def gathered(rows: np.ndarray) -> np.ndarray:
        return np.vstack(ranks.everyone(comm, rows))

    first = sum(ranks.everyone(comm, len(z))[: ranks.rank(comm)])
    mine, width = slice(first, first + len(z)), count + 2
    start = np.random.default_rng(0).standard_normal((z.shape[1], width))
    basis = np.linalg.qr(gathered(z @ start))[0]
    for _ in range(KRYLOV_DEPTH):
        image = z @ summed(comm, basis[mine, -width:].T @ z).T
        basis = np.linalg.qr(np.hstack([basis, gathered(image)]))[0]
    projected = summed(comm, basis[mine].T @ z)
    return basis[mine] @ np.linalg.eigh(projected @ projected.T)[1][:, : -count - 1 : -1]
