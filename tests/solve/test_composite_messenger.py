"""The composite iterates against the paper's appendix B, with a messenger field for each beam."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from tests import dense
from toast_messenger.noise.fourier import FourierWeight
from toast_messenger.pointing.compact import PointingBuilder
from toast_messenger.solve.cooling import Stage
from toast_messenger.system.block import Block


@pytest.mark.parametrize(
    ("gains", "split", "shares"),
    [
        ([1.0, -1.0], None, [0.5, 0.5]),
        ([1.0, -1.0], [0.8, 0.2], [0.8, 0.2]),
        ([1.0, -0.5, 0.5], None, [0.5, 0.25, 0.25]),
    ],
)
def test_iterates_equal_the_papers_equations(gains, split, shares):
    n, n_pix, lams = 90, 6, [30.0, 30.0, 4.0, 1.5]
    toys = [dense.Toy.make(c, n_stream=1, n=n, n_pix=n_pix, flagged=0) for c in range(len(gains))]
    builder = PointingBuilder(n_pix, 1, len(gains), n, 3)
    beams = [(toy.pixels[0], gain * toy.weights[0]) for toy, gain in zip(toys, gains, strict=True)]
    builder.add(beams, toys[0].good[0])
    weight = FourierWeight(toys[0].spectra, toys[0].good)
    block = Block("toy", ["d"], builder.finish(split and np.array(split)), weight)
    tod = toys[0].data()[1]
    maps, _ = dense.solve(block, tod, n_pix, "messenger", [Stage(x, 1) for x in lams], iter_max=4)

    # On the padded stream, the pointing and the data are those that the bridge G has filled in.
    g = dense.matrix_of(weight.bridges[0].apply, weight.n_fft)[:, :n]
    p = [dense.pointing_matrix(*beam, n_pix) for beam in beams]
    tau, eye, d = weight.tau[0], np.eye(weight.n_fft), g @ tod[0]
    n_bar = dense.circulant_covariance(weight, 0) - tau * eye
    edges = np.diag(weight.step_weight(0))
    m_step = sum(p_c.T @ edges @ p_c / share for p_c, share in zip(p, shares, strict=True))
    m_bin = sum(p_c.T @ p_c / (share * tau) for p_c, share in zip(p, shares, strict=True))
    m = np.linalg.solve(m_bin, sum(p).T @ tod[0] / tau)
    for lam, found in zip([*lams, None], maps, strict=True):
        np.testing.assert_allclose(found.ravel(), m, atol=1e-6 * np.abs(m).max())
        if lam is None:
            break
        # N̄ (λT_c)⁻¹ (t_c − P_c m) = d − Σ t, for all the messenger fields t_c at once.
        pull = block_diag(*(n_bar / (lam * share * tau) for share in shares))
        model = np.concatenate([g @ p_c @ m for p_c in p])
        fields = np.linalg.solve(
            pull + np.kron(np.ones((len(p), len(p))), eye), np.tile(d, len(p)) + pull @ model
        )
        moves = (fields - model).reshape(len(p), -1)
        binned = sum(
            (g @ p_c).T @ t / (s * tau) for p_c, t, s in zip(p, moves, shares, strict=True)
        )
        m = m + np.linalg.solve(m_step, binned)
