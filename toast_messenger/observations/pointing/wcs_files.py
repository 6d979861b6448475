"""The WCS of a map on disk."""

import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import h5py
from astropy.io import fits
from astropy.wcs import WCS


def read_wcs(path: str) -> tuple[Any, tuple[int, int]]:
    """The celestial WCS of the file's first image, and its rows and columns."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no file {path!r} to take a WCS from. Check the path.")
    fault = "holds no image with a celestial WCS"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy remarks at length on what is no FITS file
            for header in _headers(path):
                if header.get("PIXTYPE") == "HEALPIX":
                    fault = f"is a HEALPix map, with no WCS: use nside {header['NSIDE']} instead"
                elif header.get("NAXIS", 0) >= 2 and (wcs := WCS(header)).has_celestial:
                    if (wcs.wcs.lng, wcs.wcs.lat) == (0, 1) and all(wcs.array_shape):
                        return wcs.celestial, wcs.celestial.array_shape
                    fault = "must have pixels, with longitude and latitude as its first two axes"
    except (OSError, ValueError, KeyError, EOFError, MemoryError) as error:
        fault = f"is no map with a WCS, in FITS or HDF5 ({str(error).strip().splitlines()[-1]})"
    raise ValueError(f"{path!r} {fault}.")


def _headers(path: str) -> Iterator[Any]:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            if "map" in file:
                yield {"PIXTYPE": "HEALPIX", "NSIDE": file["map"].attrs["NSIDE"]}
                return
            cards = {key: value[()] for key, value in file["wcs"].items()}
            rows, columns = file["data"].shape[-2:]
        header = fits.Header({"NAXIS": 2, "NAXIS1": columns, "NAXIS2": rows})
        header.update({k: v.decode() if isinstance(v, bytes) else v for k, v in cards.items()})
        yield header
        return
    with suppress(OSError, ValueError, EOFError), open(path, "rb") as bare:
        yield fits.Header.fromfile(bare)  # which needs no data to follow it
    with fits.open(path) as hdus:
        yield from (hdu.header for hdu in hdus)
