"""Map a survey several times larger than a memory cap, and show that the peak stays flat.

It saves a simulated satellite survey as a TOAST volume, then runs toast_messenger_map on a tenth
of it and on all of it, in child processes whose heap is capped. Prints a Markdown table.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from datetime import datetime, timedelta, timezone
from pathlib import Path

import astropy.units as u
import toast
from astropy.utils import iers
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule_sim_satellite import create_satellite_schedule

START = datetime(2025, 1, 1, tzinfo=timezone.utc)
MAP = "import sys, toast_messenger.cli as cli; sys.exit(cli.main())"


def save_observation(index: int, minutes: float, volume: Path) -> None:
    """Noise seen by 74 detectors at 20 Hz behind a half-wave plate."""
    noise = {"psd_fknee": 0.02 * u.Hz, "psd_fmin": 1e-3 * u.Hz, "psd_alpha": 1.0}
    plane = fake_hexagon_focalplane(n_pix=37, width=5 * u.deg, sample_rate=20 * u.Hz, **noise)
    schedule = create_satellite_schedule(
        prefix=f"day{index:04d}_",
        mission_start=START + timedelta(days=6 * index),
        observation_time=minutes * u.minute,
        num_observations=1,
        prec_period=96.2 * u.minute,
        spin_period=3.1 * u.minute,
    )
    telescope = toast.Telescope("satellite", focalplane=plane, site=toast.SpaceSite("L2"))
    operators = [
        toast.ops.SimSatellite(
            telescope=telescope, schedule=schedule, hwp_rpm=46.0, hwp_angle="hwp_angle"
        ),
        toast.ops.DefaultNoiseModel(),
        toast.ops.SimNoise(),
        toast.ops.SaveHDF5(volume=str(volume), volume_index=None, detdata=["signal", "flags"]),
    ]
    data = toast.Data()
    for op in operators:
        op.apply(data)


def measure(volume: Path, cache: str, cap: float, out: Path) -> str:
    """One row of the table."""

    def limit() -> None:
        resource.setrlimit(resource.RLIMIT_DATA, (int(cap), int(cap)))

    options = [
        "--nside",
        "64",
        "--pointing_cache",
        cache,
        "--scratch_dir",
        out,
        "--output_dir",
        out,
    ]
    with open(out / "log.txt", "w") as log:
        command = [sys.executable, "-c", MAP, str(volume), *map(str, options)]
        child = subprocess.Popen(command, preexec_fn=limit, stdout=log, stderr=log)
        _, child.returncode, usage = os.wait4(child.pid, 0)
    files = list(volume.rglob("*.h5"))
    row = f"| {len(files)} | {sum(f.stat().st_size for f in files) / 1e9:.2f} | {cache} |"
    if child.returncode != 0:
        return f"{row} {(out / 'log.txt').read_text().splitlines()[-1]} | | |"
    report = json.loads((out / "ml_report.json").read_text())
    seconds = usage.ru_utime + usage.ru_stime
    return f"{row} {usage.ru_maxrss * 1024 / 1e6:.0f} | {report['passes']} | {seconds:.0f} |"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("large_out"), help="needs about 8 GB")
    parser.add_argument("--observations", type=int, default=60)
    parser.add_argument("--minutes", type=float, default=45.0, help="of each observation")
    parser.add_argument("--cap", type=float, default=0.8, help="on the heap, in GB")
    parser.add_argument("--caches", nargs="+", default=["memory", "disk", "recompute"])
    args = parser.parse_args(argv)

    iers.conf.auto_download = False
    whole = args.out / f"volume_{args.observations}x{args.minutes:g}"
    tenth = whole / "tenth"
    if not whole.exists():
        for index in range(args.observations):
            save_observation(index, args.minutes, whole if index % 10 else tenth)
    measure(tenth, "disk", 1e12, args.out)  # compiles the kernels, which takes memory of its own
    print("| observations | files [GB] | pointing_cache | peak [MB] | passes | CPU [s] |")
    print("|---|---|---|---|---|---|")
    for cache in args.caches:
        for volume in (tenth, whole):
            print(measure(volume, cache, 1e9 * args.cap, args.out), flush=True)


if __name__ == "__main__":
    main()
