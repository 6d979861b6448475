"""Simulate a WMAP-like differential satellite with SimSatellite, and map the whole sky.

    python -m workflows.satellite_differential
    mpiexec -n 2 python -m workflows.satellite_differential --nside 64 --hours 96

It writes the maps, their report and differential.png.
"""

import argparse
from collections.abc import Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import toast
from astropy import units as u
from astropy.utils import iers
from toast import qarray as qa
from toast.instrument_sim import fake_hexagon_focalplane
from toast.mpi import exception_guard
from toast.pixels import PixelData, PixelDistribution
from toast.schedule_sim_satellite import create_satellite_schedule

import toast_messenger as tm
from toast_messenger.plots import image, plot_map_sequence

SPIN_ANGLE = 70.5 * u.degree


def observe(nside: int, hours: int) -> toast.Data:
    """Hour-long observations by two detectors, spread over half a year, with 1/f noise."""
    iers.conf.auto_download = False
    schedule = create_satellite_schedule(
        prefix="hour_",
        mission_start=datetime(2025, 1, 1, tzinfo=timezone.utc),
        observation_time=1 * u.hour,
        gap_time=max(183 * 24 / hours - 1, 0) * u.hour,
        num_observations=hours,
        prec_period=1 * u.hour,
        spin_period=129.0 * u.second,
    )
    focalplane = fake_hexagon_focalplane(
        n_pix=7,
        width=2.0 * u.degree,
        sample_rate=nside / 16 * u.Hz,  # more than one sample a pixel
        psd_net=200e-6 * u.K * u.s**0.5,
        psd_fknee=0.02 * u.Hz,
        psd_fmin=1e-5 * u.Hz,
        psd_alpha=1.0,
    )
    focalplane = toast.Focalplane(focalplane.detector_data[:2], sample_rate=focalplane.sample_rate)
    data = toast.Data(toast.Comm(groupsize=1))
    toast.ops.SimSatellite(
        telescope=toast.Telescope("satellite", focalplane=focalplane, site=toast.SpaceSite("L2")),
        schedule=schedule,
        spin_angle=SPIN_ANGLE,
        prec_angle=22.5 * u.degree,
    ).apply(data)
    toast.ops.DefaultNoiseModel().apply(data)
    toast.ops.SimNoise().apply(data)
    return data


def two_sides(nside: int, imbalance: float) -> tm.DifferentialPointing:
    """Beam B is beam A after half a turn about the spin axis, 141° away."""
    pointing = toast.ops.PointingDetectorSimple()
    # SimSatellite's spin axis lies in the x–z plane of the boresight frame.
    spin_axis = np.array([np.sin(SPIN_ANGLE).value, 0.0, np.cos(SPIN_ANGLE).value])
    return tm.DifferentialPointing(
        pixel_pointing=toast.ops.PixelsHealpix(
            detector_pointing=pointing, nside_submap=min(nside, 16), nside=nside
        ),
        stokes_weights=toast.ops.StokesWeights(detector_pointing=pointing, mode="I"),
        rotation=qa.rotation(spin_axis, np.pi),
        gains=[1.0 + imbalance, -1.0 + imbalance],
    )


def random_sky(nside: int, comm: Any) -> PixelData:
    """A smooth random sky of 100 µK rms, and a bright band for a galaxy."""
    rng, lmax = np.random.default_rng(0), 2 * nside
    degree, _ = hp.Alm.getlm(lmax)
    alm = (rng.normal(size=degree.size) + 1j * rng.normal(size=degree.size)) / (degree + 1.0)
    values = hp.reorder(hp.alm2map(alm * (degree > 1), nside), r2n=True)
    height = np.dot([0.0, 0.8, 0.6], hp.pix2vec(nside, np.arange(values.size), nest=True))
    distribution = PixelDistribution(values.size, 1, np.arange(1), comm)
    distribution.nest = True
    sky = PixelData(distribution, np.float64, 1, u.K)
    sky.data[0, :, 0] = 1e-4 * values / values.std() + 1e-3 * np.exp(-((height / 0.08) ** 2))
    return sky


def main(arguments: Sequence[str] | None = None) -> dict[str, Any]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--nside", type=int, default=32, help="HEALPix resolution")
    parser.add_argument("--hours", type=int, default=48, help="hours of data")
    parser.add_argument("--imbalance", type=float, default=0.0, help="x in the gains 1 + x, x − 1")
    parser.add_argument("--out", type=Path, default=Path("out/differential"), help="output folder")
    args = parser.parse_args(arguments)
    data, sides = observe(args.nside, args.hours), two_sides(args.nside, args.imbalance)
    data["sky"] = random_sky(args.nside, data.comm.comm_world)
    tm.ScanComposite(composite=sides, map_key="sky").apply(data)
    tm.MessengerMapMaker(name="ml", composite=sides, output_dir=args.out, iter_max=500).apply(data)

    sky, first, solved = (1e6 * image(data[key]) for key in ("sky", "ml_binmap", "ml_map"))
    sky -= np.nanmean(sky - solved)
    error, report = float(np.nanstd(solved - sky)), data["ml_report"]
    if data.comm.world_rank == 0:
        rows = [{"input": sky, "first step": first}, {"solution": solved, "error": solved - sky}]
        plot_map_sequence(rows, 400, unit="µK").savefig(args.out / "differential.png")
        print(f"The error is {error:.1f} µK rms. Unconstrained: {report.unconstrained}.")
    return {"report": report, "error_uK": error}


if __name__ == "__main__":
    with exception_guard(toast.get_world()[0]):
        main()
