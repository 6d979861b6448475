"""Maps to disk, in TOAST's FITS and HDF5 layouts.

HEALPix files are written submap by submap. TOAST's own writer would build each full-sky column
on rank 0, which for a small patch takes longer than the solve.
"""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import healpy
import numpy as np
import toast
from astropy.io import fits
from toast.io import have_hdf5_parallel

from .. import ranks
from .files import atomically, partial_path, write_on_root

Submaps = Iterator[tuple[int, np.ndarray]]
Header = dict[str, tuple[Any, str]]


def write_map(sky: Any, path: Path, header: Header, float64: bool, serial: bool = True) -> None:
    """Write PixelData atomically, as HDF5 if the path ends in .h5. Collective."""
    dist, hdf5 = sky.distribution, path.suffix == ".h5"
    if hasattr(dist, "wcs") or (hdf5 and not serial and have_hdf5_parallel()):
        _write_with_toast(sky, path, header, float64)
        return
    header = header | {
        "CREATED": (time.time(), "Creation time [UTC]"),
        "VERSION": (toast.__version__, "TOAST version"),
    }
    dtype = np.dtype(f"{sky.dtype.kind}{8 if float64 else 4}")
    write = partial(_write_hdf5 if hdf5 else _write_fits, sky, header, dtype)
    write_on_root(path, _submaps(sky, dtype, _writers(dist)), write, dist.comm)


def _write_with_toast(sky: Any, path: Path, header: Header, float64: bool) -> None:
    comm, options = sky.distribution.comm, {"single_precision": not float64, "force_serial": False}
    with ranks.together(comm):  # TOAST's collectives are over before it opens a WCS file
        if ranks.rank(comm) == 0:
            with atomically(path) as target:
                sky.write(str(target), extra_header=dict(header), **options)
        else:
            sky.write(str(partial_path(path)), extra_header=dict(header), **options)


def _writers(dist: Any) -> np.ndarray:
    """For each submap, the lowest rank that holds it: its owner need not."""
    writers = np.full(dist.n_submap, ranks.size(dist.comm), np.int32)
    writers[dist.local_submaps] = ranks.rank(dist.comm)
    if dist.comm is not None:
        dist.comm.Allreduce(writers.copy(), writers, op=toast.mpi.MPI.MIN)
    return writers


def _submaps(sky: Any, dtype: np.dtype, writers: np.ndarray) -> Submaps:
    dist = sky.distribution
    for values, submap in zip(sky.data, dist.local_submaps, strict=True):
        if writers[submap] == ranks.rank(dist.comm):
            yield int(submap) * dist.n_pix_submap, values.astype(dtype)


def _write_fits(sky: Any, extra: Header, dtype: np.dtype, path: Path, submaps: Submaps) -> None:
    dist, row_bytes = sky.distribution, sky.n_value * dtype.itemsize
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # healpy's headers, for nside 1
        model, unit = f"{folder}/model.fits", str(sky.units)
        columns = list(np.zeros((sky.n_value, 12), dtype))
        healpy.write_map(model, columns, dist.nest, [dtype] * sky.n_value, False, column_units=unit)
        primary, table = fits.getheader(model, 0), fits.getheader(model, 1)
    table.update(NAXIS2=dist.n_pix, NSIDE=healpy.npix2nside(dist.n_pix), LASTPIX=dist.n_pix - 1)
    table.update(extra)
    with open(path, "wb") as file:
        start = file.write((primary.tostring() + table.tostring()).encode("ascii"))
        for first, values in submaps:
            file.seek(start + first * row_bytes)
            file.write(values.astype(dtype.newbyteorder(">")).tobytes())
        file.truncate(start - (-dist.n_pix * row_bytes // 2880) * 2880)


def _write_hdf5(sky: Any, extra: Header, dtype: np.dtype, path: Path, submaps: Submaps) -> None:
    dist = sky.distribution
    with open(path, "w+b") as raw, h5py.File(raw, "w") as file:
        shape, chunks = (sky.n_value, dist.n_pix), (sky.n_value, dist.n_pix_submap)
        table = file.create_dataset("map", shape, dtype, chunks=chunks)
        table.attrs.update({key: value for key, (value, _) in extra.items()})
        table.attrs["ORDERING"] = "NESTED" if dist.nest else "RING"
        table.attrs.update(NSIDE=healpy.npix2nside(dist.n_pix), UNITS=str(sky.units))
        for first, values in submaps:
            table[:, first : first + len(values)] = values.T
