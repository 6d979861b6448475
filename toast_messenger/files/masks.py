"""A mask from a map on disk."""

import os
from typing import Any

import h5py
import healpy as hp
import numpy as np
from astropy.io import fits
from toast.pixels import PixelData

from .. import ranks
from ..observations.pointing.geometry import Geometry, local_rows
from ..observations.pointing.wcs_files import read_wcs


def read_mask(path: str, geometry: Geometry, frame: str, comm: ranks.Comm) -> Any:
    """PixelData that is 1 where the file's first map is neither zero nor blank. Collective."""
    with ranks.together(comm):
        pixels = _masked(path, geometry, frame) if ranks.rank(comm) == 0 else np.empty(0, int)
    submaps = np.union1d(pixels // geometry.submap_size, [0])
    mask = PixelData(geometry.distribution(submaps, comm), np.uint8)
    mask.data.reshape(-1)[local_rows(mask.distribution, pixels)] = 1
    return mask


def _masked(path: str, geometry: Geometry, frame: str) -> np.ndarray:
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no mask {path!r}. Check the path.")
    if geometry.wcs is None:
        values, found, own_frame = _healpix(path)
        same = found.nside == geometry.nside
        if own_frame not in ("", frame):
            raise ValueError(
                f"The mask {path!r} is in the frame {own_frame}, and the map in {frame}. Rotate it."
            )
    else:
        found = Geometry.flat(*read_wcs(path))
        values, same = _image(path, found.shape), found.describe() == geometry.describe()
    if not same:
        raise ValueError(
            f"The mask {path!r} has the pixels {found.describe()}, but the map has "
            f"{geometry.describe()}. Give a mask with the map's pixels."
        )
    pixels = np.flatnonzero(np.isfinite(values) & (values != 0) & (values > hp.UNSEEN / 2))
    if found.nest != geometry.nest:
        return (hp.ring2nest if geometry.nest else hp.nest2ring)(geometry.nside, pixels)
    return pixels


def _healpix(path: str) -> tuple[np.ndarray, Geometry, str]:
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                values, header = file["map"][0], dict(file["map"].attrs)
        else:
            header = fits.getheader(path, 1)
            values = hp.read_map(path, nest=None, dtype=np.float32)
        geometry = Geometry.healpix(hp.npix2nside(values.size), "NEST" in header["ORDERING"])
    except (OSError, ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"The mask {path!r} is no HEALPix map ({error}), as the map is.") from None
    frame = str(header.get("COORDSYS", "")).upper()
    return values, geometry, "C" if frame.startswith(("Q", "EQ")) else frame[:1]


def _image(path: str, shape: tuple[int, int]) -> np.ndarray:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return file["data"][...].ravel()[: shape[0] * shape[1]]
    with fits.open(path, memmap=False) as hdus:
        image = next(hdu.data for hdu in hdus if hdu.is_image and hdu.shape[-2:] == shape)
    return image.ravel()[: shape[0] * shape[1]]
