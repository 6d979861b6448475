"""The benchmark's surveys, made with TOAST's own simulators.

Each function returns a `Workload`: sky plus noise in TOAST's default keys, seen by 14 unequal
detectors, with no pointing cached. Nothing is downloaded. The sky is scanned from the map's own
pixels, so that every mapmaker solves one equation, unless `ground` is asked for a smooth one.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Any

import astropy.units as u
import healpy as hp
import numpy as np
import toast
from astropy.utils import iers
from toast.instrument_sim import fake_hexagon_focalplane
from toast.observation import default_values as defaults
from toast.schedule import GroundScan, GroundSchedule
from toast.schedule_sim_satellite import create_satellite_schedule

from . import smooth_sky

START = datetime(2025, 1, 1, 6, tzinfo=timezone.utc)
SIDEREAL_DAY = timedelta(seconds=86164.1)
LATITUDE, LONGITUDE, ALTITUDE = -22.958 * u.deg, -67.786 * u.deg, 5200 * u.m
DECLINATION, ELEVATION = -45 * u.deg, 50 * u.deg


@dataclass
class Workload:
    """Simulated data, the operators that point it, and the IQU sky (3, n_pix; NEST; K) in it."""

    data: toast.Data
    pixels: toast.ops.PixelsHealpix
    weights: toast.ops.StokesWeights
    sky: np.ndarray


def ground(
    scale: float = 1.0,
    comm: toast.Comm | None = None,
    nside: int = 512,
    knee: float = 1.0,
    alpha: float = 3.0,
    smooth: bool = False,
    **options: Any,
) -> Workload:
    """Rising and setting scans of one patch: 3 million samples times `scale`.

    Turnarounds are flagged and there is no half-wave plate. The patch grows with `scale`, so
    that the depth stays about the same. `knee` is in Hz; `options` go to `SimGround`.
    With `smooth`, each sample sees the sky at its true position, and the workload's `sky` holds
    the means over the pixels that are hit.
    """
    iers.conf.auto_download = False
    site = toast.GroundSite("Atacama", LATITUDE, LONGITUDE, ALTITUDE)
    focalplane = _focalplane(rate=50.0, width=2.0, knee=knee, alpha=alpha, f_min=1e-3)
    data = toast.Data(comm or toast.Comm())
    toast.ops.SimGround(
        telescope=toast.Telescope("ground", focalplane=focalplane, site=site),
        schedule=_ground_schedule(scale),
        detset_key="pixel",
        **options,
    ).apply(data)
    return _observe(data, nside, hwp="hwp_rpm" in options, smooth=smooth)


def large_ground(scale: float = 1.0, comm: toast.Comm | None = None) -> Workload:
    """`ground` with ten times the samples and ten times the pixels."""
    return ground(10 * scale, comm)


def satellite(scale: float = 1.0, comm: toast.Comm | None = None, nside: int = 64) -> Workload:
    """A spinning, precessing satellite with a half-wave plate: 6 million samples times `scale`."""
    iers.conf.auto_download = False
    focalplane = _focalplane(rate=20.0, width=5.0, knee=0.05, alpha=1.0, f_min=1e-5)
    n_obs = max(2, round(6 * scale))
    schedule = create_satellite_schedule(
        prefix="satellite_",
        mission_start=START,
        observation_time=6 * scale / n_obs * u.hour,
        num_observations=n_obs,
        prec_period=96.2 * u.minute,
        spin_period=3.1 * u.minute,
    )
    data = toast.Data(comm or toast.Comm())
    toast.ops.SimSatellite(
        telescope=toast.Telescope("satellite", focalplane=focalplane, site=toast.SpaceSite("L2")),
        schedule=schedule,
        spin_angle=50 * u.deg,
        prec_angle=45 * u.deg,
        hwp_rpm=46.0,
        hwp_angle=defaults.hwp_angle,
        detset_key="pixel",
    ).apply(data)
    return _observe(data, nside, hwp=True)


def _focalplane(
    rate: float, width: float, knee: float, alpha: float, f_min: float
) -> toast.Focalplane:
    """Seven pairs of detectors, whose NETs span a factor of 2 and whose knees a factor of 1.5."""
    focalplane = fake_hexagon_focalplane(
        n_pix=7,
        width=width * u.deg,
        sample_rate=rate * u.Hz,
        psd_net=100e-6 * u.K * u.s**0.5,
        psd_fmin=f_min * u.Hz,
        psd_alpha=alpha,
        psd_fknee=knee * u.Hz,
    )
    table, rng = focalplane.detector_data, np.random.default_rng(1)
    spread = np.linspace(-0.5, 0.5, len(table))
    table["psd_net"] *= 2.0 ** rng.permutation(spread)
    table["psd_fknee"] *= 1.5 ** rng.permutation(spread)
    return focalplane


def _ground_schedule(scale: float) -> GroundSchedule:
    """Scans centred on the two moments of each day when the patch crosses `ELEVATION`."""
    sin, cos = np.sin, np.cos
    hour_angle = np.arccos(
        (sin(ELEVATION) - sin(LATITUDE) * sin(DECLINATION)) / (cos(LATITUDE) * cos(DECLINATION))
    )
    azimuth = np.arccos(
        (sin(DECLINATION) - sin(LATITUDE) * sin(ELEVATION)) / (cos(LATITUDE) * cos(ELEVATION))
    ).to(u.deg)
    n_days = max(1, round(scale**0.5))
    duration = timedelta(minutes=36 * scale / n_days)
    throw = 15 * u.deg * scale**0.63  # the focal plane's width adds less to a larger patch
    scans = []
    for day in range(n_days):
        for name, sign in (("rising", -1), ("setting", 1)):
            turns = day + sign * hour_angle.to_value(u.cycle)
            start = START + turns * SIDEREAL_DAY - duration / 2
            centre = (-sign * azimuth) % (360 * u.deg)
            scans.append(
                GroundScan(
                    name=name,
                    start=start,
                    stop=start + duration,
                    az_min=centre - throw / 2,
                    az_max=centre + throw / 2,
                    el=ELEVATION,
                    scan_indx=day,
                )
            )
    return GroundSchedule(
        scans, "Atacama", "ground", site_lat=LATITUDE, site_lon=LONGITUDE, site_alt=ALTITUDE
    )


def _observe(data: toast.Data, nside: int, hwp: bool, smooth: bool = False) -> Workload:
    """Fill the timestreams with noise and the sky."""
    pointing = toast.ops.PointingDetectorSimple()
    pixels = toast.ops.PixelsHealpix(
        detector_pointing=pointing, nside=nside, nside_submap=min(nside, 16)
    )
    weights = toast.ops.StokesWeights(
        detector_pointing=pointing, mode="IQU", hwp_angle=defaults.hwp_angle if hwp else None
    )
    toast.ops.DefaultNoiseModel().apply(data)
    toast.ops.SimNoise().apply(data)
    alm = _sky_alm(min(2 * nside, 400))
    if smooth:
        return Workload(data, pixels, weights, _scan_smooth(data, alm, pixels, weights))
    return Workload(data, pixels, weights, _scan_pixels(data, alm, pixels, weights))


def _scan_smooth(data: toast.Data, alm: np.ndarray, pixels: Any, weights: Any) -> np.ndarray:
    sky, means = smooth_sky.from_alm(alm), np.zeros((3, 12 * pixels.nside**2))
    pixels.apply(data)
    seen = np.zeros(means.shape[1] + 1, bool)  # the last is for TOAST's pixel −1
    for ob in data.obs:
        seen[ob.detdata[pixels.pixels].data] = True
        del ob.detdata[pixels.pixels]
    hit, world = np.flatnonzero(seen[:-1]), data.comm.comm_world
    hit = hit if world is None else np.unique(np.concatenate(world.allgather(hit)))
    means[:, hit] = smooth_sky.healpix_means(sky, pixels.nside, hit).T
    smooth_sky.observe(data, sky, weights)
    return means


def _scan_pixels(data: toast.Data, alm: np.ndarray, pixels: Any, weights: Any) -> np.ndarray:
    sky = hp.reorder(hp.alm2map(alm, pixels.nside), r2n=True)
    for ob in data.obs:
        one = data.select(obs_uid=ob.uid)
        pixels.apply(one)
        weights.apply(one)
        for det in ob.local_detectors:
            seen = sky[:, ob.detdata[pixels.pixels][det]]
            signal = np.einsum("st,ts->t", seen, ob.detdata[weights.weights][det])
            ob.detdata[defaults.det_data][det] += signal
        for key in (pixels.pixels, weights.weights, pixels.detector_pointing.quats):
            del ob.detdata[key]
    return sky


def _sky_alm(l_max: int) -> np.ndarray:
    """A Gaussian sky with flat ℓ(ℓ+1)C_ℓ, of about 100 µK in I and 10 µK in Q and U."""
    ell = hp.Alm.getlm(l_max)[0]
    real, imaginary = np.random.default_rng(2).normal(size=(2, 3, len(ell)))
    alm = (real + 1j * imaginary) * (ell >= 2) / np.sqrt(ell * (ell + 1) + 1)
    return alm * (8e-5 * np.array([[1.0], [0.14], [0.03]]))
