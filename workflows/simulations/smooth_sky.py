"""Skies that vary within pixels: what each sample sees of one, and what a map of it should hold.

A sky that is scanned from a map at the map's own pixels hides the power that a mapmaker loses to
structure within them (Næss & Louis, arXiv:2210.02243).
"""

from collections.abc import Callable
from typing import Any

import ducc0
import healpy as hp
import numpy as np
import toast
from astropy.wcs import WCS
from toast.observation import default_values as defaults

Sky = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""I, Q and U in K, of shape (n, 3), at longitudes and latitudes in degrees."""
POINTS = 4
"""Along each side of a pixel, for its mean. Four get 15/16 of the mean's offset from the centre."""


def from_alm(alm: np.ndarray) -> Sky:
    """The sky with these T, E and B coefficients, in healpy's order."""
    l_max = hp.Alm.getlmax(alm.shape[1])

    def sky(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        at = np.radians(np.column_stack([90.0 - lat, lon % 360.0]))
        parts = [
            ducc0.sht.synthesis_general(alm=part, spin=spin, lmax=l_max, loc=at, epsilon=1e-7)
            for part, spin in [(alm[:1], 0), (alm[1:], 2)]
        ]
        return np.concatenate(parts).T

    return sky


def observe(data: toast.Data, sky: Sky, weights: Any) -> None:
    """Add to the signal the sky at each sample's true position. No pointing is left cached."""
    quats = weights.detector_pointing.quats
    for ob in data.obs:
        weights.apply(data.select(obs_uid=ob.uid))
        if detectors := ob.detdata[weights.weights].detectors:
            lon, lat, _ = toast.qarray.to_lonlat_angles(ob.detdata[quats].data.reshape(-1, 4))
            seen = sky(np.degrees(lon), np.degrees(lat)).reshape(len(detectors), -1, 3)
            for det, iqu in zip(detectors, seen, strict=True):
                signal = np.einsum("ts,ts->t", iqu, ob.detdata[weights.weights][det])
                ob.detdata[defaults.det_data][det] += signal
        del ob.detdata[weights.weights], ob.detdata[quats]


def healpix_means(sky: Sky, nside: int, index: np.ndarray, nest: bool = True) -> np.ndarray:
    """The sky's mean over each of the pixels `index`."""
    nested = index if nest else hp.ring2nest(nside, index)
    children = nested[:, None] * POINTS**2 + np.arange(POINTS**2)
    values = sky(*hp.pix2ang(nside * POINTS, children.ravel(), nest=True, lonlat=True))
    return values.reshape(len(index), -1, 3).mean(axis=1)


def wcs_means(sky: Sky, wcs: WCS, shape: tuple[int, int], index: np.ndarray) -> np.ndarray:
    """The sky's mean over each of the pixels `index`, which count along the image's rows."""
    row, column = np.unravel_index(index, shape)
    down, across = (np.indices((POINTS, POINTS)).reshape(2, -1) + 0.5) / POINTS - 0.5
    at = wcs.wcs_pix2world((column[:, None] + across).ravel(), (row[:, None] + down).ravel(), 0)
    return sky(*at).reshape(len(index), -1, 3).mean(axis=1)
