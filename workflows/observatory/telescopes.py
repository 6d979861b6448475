"""Simulate a small Simons Observatory-style survey: rising and setting scans under atmosphere."""

import argparse
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np
import toast
from astropy import units as u
from astropy.utils import iers
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule import GroundScan, GroundSchedule

LATITUDE, LONGITUDE, ALTITUDE = -22.9606, -67.7876, 5188.0
RA, DEC, ELEVATION = 40.0, -50.0, 50.0
"""The patch's centre and the scans' elevation, in degrees."""
SIDEREAL_RATE = 360.98564736629 / 86400.0
"""Degrees a second."""
EPOCH = datetime(2025, 6, 1, tzinfo=timezone.utc)


@dataclass(frozen=True)
class Aperture:
    """What differs between the telescopes. Angles are in degrees."""

    name: str
    field_of_view: float
    beam: float
    """The FWHM. Those below are the Simons Observatory's near 90 GHz."""
    throw: float
    sample_rate: float
    minutes: float
    hwp_rpm: float | None
    wafer: tuple[str, str, str, int]
    """sotodlib's telescope, wafer slot and band, and the thinning of the wafer."""


SMALL = Aperture("small", 10.0, 0.5, 15.0, 40.0, 20.0, 120.0, ("SAT1", "w25", "SAT_f090", 24))
LARGE = Aperture("large", 1.0, 2.2 / 60, 4.0, 50.0, 15.0, None, ("LAT", "w13", "LAT_f090", 24))


def add_arguments(parser: argparse.ArgumentParser, aperture: Aperture) -> None:
    add = parser.add_argument
    add("--out_dir", default=f"out/{aperture.name}_aperture", help="The output directory")
    add("--pixels", type=int, default=19, help="Detector pairs in the hexagon: 7, 19, 37, 61, ...")
    add("--minutes", type=float, default=aperture.minutes, help="The length of each observation")
    add("--days", type=int, default=1, help="Days, each with a rising and a setting observation")
    add("--so_wafer", action="store_true", help="Observe with an SO wafer, from sotodlib")
    add("--thinfp", type=int, default=aperture.wafer[3], help="Keep one in this many of its pixels")


def simulators(aperture: Aperture) -> list[Any]:
    """The operators that make the data, for `toast.parse_config`."""
    ground = toast.ops.SimGround(
        name="sim_ground",
        weather="atacama",
        median_weather=True,
        detset_key="pixel",
        scan_accel_az=2.0 * u.degree / u.second**2,
        hwp_angle=None if aperture.hwp_rpm is None else "hwp_angle",
        hwp_rpm=aperture.hwp_rpm,
    )
    return [
        ground,
        # Eddies of kilometres give the common mode; those of metres differ across the array.
        _turbulence("sim_atmosphere_coarse", 300.0, 10000.0, 200.0, 2000.0, 6e-4, 1),
        _turbulence("sim_atmosphere", 0.001, 1.0, 12.0, 200.0, 1e-4, 0),
        toast.ops.SimNoise(name="sim_noise", noise_model="instrument_noise"),
    ]


def _turbulence(
    name: str, inner: float, outer: float, step: float, height: float, gain: float, layer: int
) -> Any:
    """Kolmogorov turbulence between two scales, on a grid of cubes. Lengths are in metres."""
    return toast.ops.SimAtmosphere(
        name=name,
        component=123456 + layer,
        add_loading=layer == 0,
        gain=gain,
        zmax=height * u.m,
        wind_dist=5.0 * height * u.m,
        nelem_sim_max=1000,
        lmin_center=inner * u.m,
        lmin_sigma=0.1 * inner * u.m,
        lmax_center=outer * u.m,
        lmax_sigma=0.1 * outer * u.m,
        **{f"{axis}step": step * u.m for axis in "xyz"},
    )


def telescope(aperture: Aperture, args: argparse.Namespace, comm: Any) -> Any:
    rate = aperture.sample_rate * u.Hz
    if args.so_wafer:
        return so_telescope(aperture, rate, args.thinfp, comm)
    focalplane = fake_hexagon_focalplane(
        n_pix=args.pixels,
        width=aperture.field_of_view * u.degree,
        sample_rate=rate,
        bandcenter=90.0 * u.GHz,
        psd_net=100.0 * u.uK * u.s**0.5,  # each detector stands for about ten
        psd_fknee=0.05 * u.Hz,
        psd_fmin=1e-4 * u.Hz,
    )
    site = toast.GroundSite("Atacama", LATITUDE * u.deg, LONGITUDE * u.deg, ALTITUDE * u.m)
    return toast.Telescope(aperture.name, focalplane=focalplane, site=site)


def so_telescope(aperture: Aperture, rate: u.Quantity, thinfp: int, comm: Any) -> Any:
    try:
        from sotodlib.toast import simulated_telescope
    except ImportError as error:
        raise SystemExit("--so_wafer needs sotodlib: pip install sotodlib") from error
    name, slot, band, _ = aperture.wafer
    return simulated_telescope(
        telescope_name=name,
        wafer_slots=slot,
        bands=band,
        thinfp=thinfp,
        sample_rate=rate,
        comm=comm,
    )


def schedule(aperture: Aperture, minutes: float, days: int) -> GroundSchedule:
    """Constant-elevation scans through which the patch's centre drifts at mid-observation."""
    lat, dec, el = np.radians([LATITUDE, DEC, ELEVATION])
    hour = np.degrees(
        np.arccos((np.sin(el) - np.sin(lat) * np.sin(dec)) / np.cos(lat) / np.cos(dec))
    )
    az = np.degrees(np.arccos((np.sin(dec) - np.sin(lat) * np.sin(el)) / np.cos(lat) / np.cos(el)))
    since_j2000 = (EPOCH - datetime(2000, 1, 1, 12, tzinfo=timezone.utc)).total_seconds()
    transit = (RA - 280.46061837 - SIDEREAL_RATE * since_j2000 - LONGITUDE) % 360.0
    half, reach = timedelta(minutes=minutes / 2), aperture.throw / 2 / np.cos(el)
    scans: list[GroundScan] = []
    for day in range(days):
        for angle, centre in [(-hour, az), (hour, 360.0 - az)]:
            middle = EPOCH + timedelta(seconds=round((transit + angle + 360 * day) / SIDEREAL_RATE))
            scan = GroundScan(
                name="patch",
                start=middle - half,
                stop=middle + half,
                az_min=(centre - reach) * u.deg,
                az_max=(centre + reach) * u.deg,
                el=ELEVATION * u.deg,
                scan_indx=len(scans),
            )
            scans.append(scan)
    return GroundSchedule(
        scans, "Atacama", aperture.name, LATITUDE * u.deg, LONGITUDE * u.deg, ALTITUDE * u.m
    )


def simulate_noise(ops: Any, data: toast.Data, out_dir: str) -> None:
    """Scan, and fill the signal with atmosphere and detector noise."""
    iers.conf.auto_download = False
    ops.sim_ground.apply(data)
    toast.ops.DefaultNoiseModel(noise_model=ops.sim_noise.noise_model).apply(data)
    azel = toast.ops.PointingDetectorSimple(boresight="boresight_azel", quats="quats_azel")
    for layer in (ops.sim_atmosphere_coarse, ops.sim_atmosphere):
        layer.output_dir, layer.detector_pointing = out_dir, azel
        layer.apply(data)
    ops.sim_noise.apply(data)
    toast.ops.Delete(detdata=["quats_azel"]).apply(data)
