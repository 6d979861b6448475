"""Each composite form on a small satellite, with its explicit P from TOAST and healpy alone."""

import astropy.units as u
import healpy as hp
import numpy as np
import toast
from scipy.linalg import cho_solve
from scipy.spatial.transform import Rotation
from toast import qarray as qa
from toast.pixels import PixelData, PixelDistribution

from tests import dense, sims
from toast_messenger.ops.bilinear_pointing import BilinearPointing
from toast_messenger.ops.composite_pointing import CompositePointing
from toast_messenger.ops.deconvolving_pointing import DeconvolvingPointing
from toast_messenger.ops.differential_pointing import DifferentialPointing

N_PIX = 48
TURN = qa.rotation(np.array([0.6, 0.8, 0.0]), np.radians(141.0))
OFFSETS = [(0.0, 0.0), (14.0, 3.0), (-5.0, -11.0)]
FORMS = ("differential", "unequal", "three", "deconvolving", "bilinear")


def satellite(comm=None, mode="IQU"):
    sim = sims.satellite(comm, mode=mode, seconds=120, n_pix=1, n_obs=3)
    for ob in sim.data.obs:
        turned = qa.mult(ob.shared["boresight_radec"].data, TURN)
        for key, quats in {"second": turned, "third": qa.mult(turned, TURN)}.items():
            ob.shared.create_column(key, quats.shape, np.float64)
            ob.shared[key].set(quats if ob.comm_col_rank == 0 else None, fromrank=0)
    return sim


def beam(sim, boresight):
    """Operators that share all their cache keys with `sim`'s."""
    pointing = toast.ops.PointingDetectorSimple(name=f"{boresight}_pointing", boresight=boresight)
    pixels = toast.ops.PixelsHealpix(
        name=f"{boresight}_pixels", detector_pointing=pointing, nside_submap=2, nside=2
    )
    weights = toast.ops.StokesWeights(
        name=f"{boresight}_weights",
        detector_pointing=pointing,
        mode=sim.weights.mode,
        hwp_angle="hwp_angle",
    )
    return pixels, weights


def operator(sim, form, **traits):
    one = {"name": form, "pixel_pointing": sim.pixels, "stokes_weights": sim.weights, **traits}
    if form == "differential":
        return DifferentialPointing(**one, rotation=TURN)
    if form == "bilinear":
        return BilinearPointing(**one)
    if form == "deconvolving":
        offsets = [(x * u.deg, y * u.deg) for x, y in OFFSETS]
        return DeconvolvingPointing(**one, offsets=offsets, gains=[0.6, 0.3, 0.1])
    keys, gains = _listed(form)
    pixels, weights = map(list, zip(*(beam(sim, key) for key in keys), strict=True))
    return CompositePointing(
        name=form, pixel_pointing=pixels, stokes_weights=weights, gains=gains, **traits
    )


def matrices(sim, form):
    """For each stream: observation, detector, each component's P over all samples, good."""
    streams = list(sim.streams())
    if form == "bilinear":
        parts = [_bilinear(ob, det, weights) for ob, det, _, weights, _ in streams]
    elif form == "deconvolving":
        each = [_displaced(sim, *at, g) for at, g in zip(OFFSETS, [0.6, 0.3, 0.1], strict=True)]
        parts = zip(*each, strict=True)
    else:
        pairs = zip(*_listed(form), strict=True)
        parts = zip(*(_pencil(sims.Sim(sim.data, *beam(sim, k)), g) for k, g in pairs), strict=True)
    return [(s[0], s[1], np.array(p), s[4]) for s, p in zip(streams, parts, strict=True)]


def gls(streams, keys=("signal",)):
    """PᵀN⁻¹P and a map for each key, with Toeplitz N. Keys after the first get noise."""
    rng, a, b = np.random.default_rng(0), 0.0, 0.0
    for ob, det, parts, good in streams:
        root = np.linalg.cholesky(sims.toeplitz_noise(ob, det)[np.ix_(good, good)])
        for key in keys[1:]:
            ob.detdata.ensure(key, create_units=u.K)
            ob.detdata[key][det][good] = root @ rng.normal(size=len(root))
        p = parts.sum(axis=0)[good]
        weighted = cho_solve((root, True), p)
        a = a + p.T @ weighted
        b = b + weighted.T @ np.stack([ob.detdata[key][det][good] for key in keys], axis=1)
    return a, (np.linalg.pinv(a, 1e-12, hermitian=True) @ b).T


def put_sky(sim, key="sky"):
    """`sims.sky_values` on the whole sphere, as PixelData in mK. Returns them in K."""
    values = sims.sky_values(np.arange(N_PIX), len(sim.weights.mode))
    dist = PixelDistribution(N_PIX, 1, np.arange(1), sim.data.comm.comm_world)
    dist.nest = True
    sim.data[key] = PixelData(dist, np.float64, values.shape[1], u.mK)
    sim.data[key].data[0] = 1e3 * values
    return values


def make_map(sim, composite, **traits):
    return sim.map(composite=composite, pixel_pointing=None, stokes_weights=None, **traits)


def _listed(form):
    gains = {"differential": [1.0, -1.0], "unequal": [1.1, -0.8], "three": [1.0, -0.5, 0.25]}[form]
    return ["boresight_radec", "second", "third"][: len(gains)], gains


def _pencil(sim, gain):
    return [gain * dense.pointing_matrix(p, w, N_PIX) for _, _, p, w, _ in sim.streams()]


def _displaced(sim, x, y, gain):
    turn = Rotation.from_rotvec([-y, x, 0.0], degrees=True).as_quat()
    column = sim.data.obs[0].telescope.focalplane.detector_data["quat"]
    original = np.array(column)
    column[:] = qa.mult(original, turn)
    result = _pencil(sim, gain)
    column[:] = original
    return result


def _bilinear(ob, det, weights):
    quats = qa.mult(ob.shared["boresight_radec"].data, ob.telescope.focalplane[det]["quat"])
    angles = hp.vec2ang(Rotation.from_quat(quats).apply([0, 0, 1]))
    corners = zip(*hp.get_interp_weights(2, *angles, nest=True), strict=True)
    return [dense.pointing_matrix(at, share[:, None] * weights, N_PIX) for at, share in corners]
