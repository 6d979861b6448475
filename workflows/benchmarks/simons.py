"""sotodlib's MLMapmaker, given the true noise model so that it solves our equation.

It needs the `peers` extra. It makes only WCS maps, computes its own pointing, ignores TOAST's
sample flags and takes each stream as periodic, so `flat_ground` is the ground workload cut to fit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import so3g
import toast
from astropy import units as u
from astropy.wcs import WCS
from pixell import enmap, fft, utils
from sotodlib import mapmaking
from sotodlib.toast.ops import MLMapmaker
from toast.observation import default_values as defaults

from ..simulations.workloads import Workload, ground
from .messenger import without_products
from .one_pass import our_preconditioner
from .race import GOAL, Watcher, rms

_BINS = 150
"""Of the spectrum. It loops over them in Python, so one for each mode would slow it unfairly."""


def flat_ground(scale: float, folder: Path) -> Workload:
    """The ground scans with sotodlib's pointing, CAR pixels, no flags and periodic noise."""
    survey = ground(scale)
    survey.data.obs[:] = map(_plain_copy, survey.data.obs)
    shape, wcs = _geometry(survey)
    enmap.write_map(str(folder / "area.fits"), enmap.zeros(shape, wcs, np.float32))
    pixels = toast.ops.PixelsWCS(
        detector_pointing=survey.pixels.detector_pointing,
        fits_header=str(folder / "area.fits"),
        auto_bounds=False,
    )
    dec, ra = enmap.posmap(shape, wcs).reshape(2, -1)
    sky = survey.sky[:, hp.ang2pix(survey.pixels.nside, np.pi / 2 - dec, ra, nest=True)]
    flat = Workload(survey.data, pixels, survey.weights, sky)
    _observe(flat)
    return flat


class Contender:
    """A `Code` that keeps its last linear system, to time a pass and to solve it outright."""

    def __init__(self, survey: Workload, pixels: np.ndarray, folder: Path) -> None:
        self._survey, self._pixels, self._folder = survey, pixels, folder
        self._mapmaker: Any = None
        for ob in survey.data.obs:
            mapmaking.write_nmat(str(folder / f"nmat_{ob.name}.hdf"), noise_matrix(ob))

    def one_pass(self) -> None:
        self._mapmaker.A(self._rhs())

    def converged(self, all_stokes: bool) -> np.ndarray:
        """The solution of sotodlib's own A x = b, found quickly with our preconditioner.

        Its solver holds Q and U at zero in ill-conditioned pixels; `all_stokes` frees them.
        """
        if self._mapmaker is None:
            self(1, lambda *_: None)
        hit, precondition = our_preconditioner(self._survey)
        free = np.einsum("iip->ip", self._mapmaker.signals[1].idiv.reshape(3, 3, -1))[:, hit] != 0
        free |= all_stokes

        def approximate_inverse(r: np.ndarray) -> np.ndarray:
            z = np.zeros_like(r).reshape(3, -1)
            z[:, hit] = free * precondition((free * r.reshape(3, -1)[:, hit]).T.copy()).T
            return z.ravel()

        solver = utils.CG(self._mapmaker.A, self._rhs(), M=approximate_inverse)
        sky, last = self._survey.sky.T[self._pixels], 0.0
        for _ in range(20):
            for _ in range(10):
                solver.step()
            now = solver.x.reshape(3, -1).T[self._pixels]
            if rms(now - last) < 0.1 * GOAL * rms(now - sky):
                return now
            last = now
        raise RuntimeError("sotodlib's equation did not converge in 200 passes.")

    def _rhs(self) -> np.ndarray:
        return self._mapmaker.dof.zip(*(signal.rhs for signal in self._mapmaker.signals))

    def __call__(self, iter_max: int, watcher: Watcher) -> None:
        def keep(mapmaker: Any) -> None:
            self._mapmaker = mapmaker

        def show(step: Any) -> None:
            watcher(step.i, partial(_at_pixels, step.x[1], self._pixels))

        class Watched(MLMapmaker):
            def _apply_mapmaker(self, mapmaker: Any, *args: Any) -> Any:
                keep(mapmaker)
                return super()._apply_mapmaker(_Shown(mapmaker, show), *args)

        Watched(
            name="sotodlib",
            area=self._survey.pixels.fits_header,
            out_dir=str(self._folder),
            nmat_dir=str(self._folder),
            nmat_mode="load",
            nmat_type="NmatUncorr",
            deslope=False,
            truncate_tod=False,
            tiled=False,
            maxiter=[iter_max],
            maxerr=1e-300,
            write_iter_map=0,
            write_rhs=False,
            verbose=0,
        ).apply(without_products(self._survey.data))


@dataclass
class _Shown:
    """sotodlib's solver, showing each of its steps."""

    mapmaker: Any
    show: Callable[[Any], None]

    def solve(self, **options: Any) -> Iterator[Any]:
        for step in self.mapmaker.solve(**options):
            self.show(step)
            yield step

    def __getattr__(self, name: str) -> Any:
        return getattr(self.mapmaker, name)


def _at_pixels(sky: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return np.asarray(sky).reshape(3, -1).T[pixels]


def _plain_copy(ob: Any) -> toast.Observation:
    """Cut to a length that sotodlib's FFT likes, with nothing flagged and no signal."""
    n = fft.fft_len(ob.n_local_samples)
    shared = {key: ob.shared[key].data for key in (defaults.times, defaults.boresight_azel)}
    shared[defaults.boresight_radec] = _boresight(ob)
    shared[defaults.shared_flags] = np.zeros(n, np.uint8)
    copy = toast.Observation(ob.comm, ob.telescope, n, name=ob.name)
    for key, values in shared.items():
        copy.shared.create_column(key, values[:n].shape, values.dtype)
        copy.shared[key].set(values[:n], fromrank=0)
    copy.detdata.create(defaults.det_data, units=u.K)
    copy.detdata.create(defaults.det_flags, dtype=np.uint8)
    copy[defaults.noise_model] = ob[defaults.noise_model]
    return copy


def _boresight(ob: Any) -> np.ndarray:
    theta, phi, roll = toast.qarray.to_iso_angles(ob.shared[defaults.boresight_azel].data)
    times = np.array(ob.shared[defaults.times].data)
    sight = so3g.proj.CelestialSightLine.az_el(
        times, 2 * np.pi - phi, np.pi / 2 - theta, roll, site="so", weather="toco"
    )
    return np.roll(np.array(sight.Q), -1, axis=1)


def _geometry(survey: Workload) -> tuple[tuple[int, int], Any]:
    """The scans and a margin for the focal plane, in pixels as large as the HEALPix ones."""
    quats = np.concatenate([ob.shared[defaults.boresight_radec].data for ob in survey.data.obs])
    ra, dec, _ = toast.qarray.to_lonlat_angles(quats)
    ra = (ra - ra[0] + np.pi) % (2 * np.pi) - np.pi + ra[0]
    ra, dec = np.degrees(ra), np.degrees(dec)
    side = hp.nside2resol(survey.pixels.nside, arcmin=True) / 60
    width = side / np.cos(np.radians(dec.mean()))
    shape = (int((np.ptp(dec) + 4) / side), int((np.ptp(ra) + 8) / width))
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-width, side]
    wcs.wcs.crval = [(ra.min() + ra.max()) / 2, 0.0]
    wcs.wcs.crpix = [shape[1] // 2, round((2 - dec.min()) / side)]
    return shape, wcs


def _spectrum(ob: Any, det: str) -> np.ndarray:
    """The variance of each Fourier mode of a stream."""
    rate = ob.telescope.focalplane.sample_rate.to_value(u.Hz)
    model, n = ob[defaults.noise_model], ob.n_local_samples
    freq = np.maximum(np.arange(n // 2 + 1), 0.25) * rate / n  # the middle of the zeroth mode's bin
    table = np.log([model.freq(det).to_value(u.Hz), model.psd(det).to_value(u.K**2 * u.s)])
    return rate * np.exp(np.interp(np.log(freq), *table))


def _observe(survey: Workload) -> None:
    rng, pixels, weights = np.random.default_rng(3), survey.pixels, survey.weights
    data = without_products(survey.data)
    pixels.apply(data)
    weights.apply(data)
    for ob in data.obs:
        for det in ob.local_detectors:
            modes = np.fft.rfft(rng.normal(size=ob.n_local_samples)) * _spectrum(ob, det) ** 0.5
            seen = survey.sky[:, ob.detdata[pixels.pixels][det]]
            signal = np.einsum("st,ts->t", seen, ob.detdata[weights.weights][det])
            ob.detdata[defaults.det_data][det] = signal + np.fft.irfft(modes, signal.size)
        for key in (pixels.pixels, weights.weights, pixels.detector_pointing.quats):
            del ob.detdata[key]


def noise_matrix(ob: Any) -> Any:
    inverse = 1.0 / np.array([_spectrum(ob, det) for det in ob.local_detectors])
    edges = np.unique(np.append(0, np.geomspace(1, inverse.shape[1], _BINS).round().astype(int)))
    binned = np.add.reduceat(inverse, edges[:-1], axis=1) / np.diff(edges)
    return mapmaking.NmatUncorr(
        bins=np.stack([edges[:-1], edges[1:]], axis=1),
        ips_binned=binned.astype(np.float32),
        ivar=inverse.mean(axis=1).astype(np.float32),
        window=0,
        nwin=0,
    )
