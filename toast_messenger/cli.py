"""toast_messenger_map: map a directory of TOAST HDF5 observations, reading each one once."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

import toast

from .ops.load_volume import LoadVolume
from .ops.mapmaker import MessengerMapMaker

_TRAITS: dict[str, type] = {
    "output_dir": str,
    "det_data": str,
    "noise_model": str,
    "solver": str,
    "cooling": str,
    "tolerance": float,
    "iter_max": int,
    "pointing_cache": str,
    "scratch_dir": str,
    "unreadable": str,
    "checkpoint_interval": int,
}


def _parser() -> argparse.ArgumentParser:
    status = "Exit status: 0 if the map converged, 3 if it was written unconverged, else 1 or 2."
    parser = argparse.ArgumentParser("toast_messenger_map", description=__doc__, epilog=status)
    parser.add_argument("volume", help="the directory that toast.ops.SaveHDF5 wrote")
    pixels = parser.add_mutually_exclusive_group(required=True)
    pixels.add_argument("--nside", type=int, help="make a HEALPix map, in NESTED order")
    pixels.add_argument("--wcs", metavar="FITS", help="make a map with this file's geometry")
    parser.add_argument("--mode", type=str.upper, choices=["I", "QU", "IQU"], default="IQU")
    parser.add_argument("--name", default="ml", help="the start of the file names (default: ml)")
    parser.add_argument("--group_size", type=int, default=1, help="ranks for each observation")
    for name, kind in _TRAITS.items():
        trait = MessengerMapMaker.class_traits()[name]
        text = f"{trait.help} (default: {trait.default_value})"
        parser.add_argument(f"--{name}", type=kind, default=trait.default_value, help=text)
    return parser


def _mapmaker(args: argparse.Namespace) -> Any:
    pointing = toast.ops.PointingDetectorSimple()
    if args.wcs is None:
        pixels = toast.ops.PixelsHealpix(nside_submap=min(args.nside, 16), nside=args.nside)
    else:
        pixels = toast.ops.PixelsWCS(fits_header=args.wcs)
    pixels.detector_pointing = pointing
    hwp = toast.observation.default_values.hwp_angle
    weights = toast.ops.StokesWeights(detector_pointing=pointing, mode=args.mode, hwp_angle=hwp)
    traits = {name: getattr(args, name) for name in _TRAITS}
    return MessengerMapMaker(
        name=args.name, pixel_pointing=pixels, stokes_weights=weights, **traits
    )


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.nside is not None and (args.nside < 1 or args.nside & (args.nside - 1)):
        parser.error("--nside must be a power of two")
    world, n_rank, rank = toast.mpi.get_world()
    try:
        mapmaker = _mapmaker(args)
        data = toast.Data(toast.Comm(world, min(args.group_size, n_rank)))
        LoadVolume(volume=args.volume, detdata=[args.det_data, mapmaker.det_flags]).apply(data)
        mapmaker.apply(data)
    except (ValueError, OSError, MemoryError, toast.traits.TraitError) as error:
        if rank == 0:  # every rank has the same error
            print(f"toast_messenger_map: {error}", file=sys.stderr)
        return 1
    return 0 if data[f"{args.name}_report"].converged else 3
