"""Simulated data for the two experiments of Huffenberger & Næss (arXiv:1705.01893)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import toast
from astropy import units as u
from toast import qarray as qa
from toast.observation import default_values as defaults

from toast_messenger import DifferentialPointing, PointingSecondBeam, SimRaster

SIDE = 120.0  # arcmin
CENTER = (30.0 * u.degree, 0.0 * u.degree)

# Gaussian sources: x and y in the image and σ, in arcmin; peak in µK; radial polarisation.
SOURCES = [
    (-12.0, -14.0, 1.0, 3000.0, 0.0),
    (20.0, 22.0, 0.8, -2000.0, 0.2),
    (31.0, -9.0, 1.2, 1500.0, -0.2),
    (-30.0, 27.0, 0.7, 1200.0, 0.0),
    (6.0, -35.0, 1.5, -900.0, 0.3),
    (-37.0, -30.0, 2.0, 700.0, 0.0),
    (2.0, 8.0, 3.0, -600.0, 0.3),
    (-22.0, 12.0, 6.0, 800.0, -0.2),
    (24.0, -26.0, 8.0, 500.0, 0.2),
    (10.0, 32.0, 10.0, 400.0, 0.0),
    (-16.0, -30.0, 12.0, -400.0, 0.2),
    (30.0, 8.0, 15.0, -300.0, 0.0),
]

# I, Q and U in K, of shape (n, 3), at image coordinates x and y in arcmin from the centre.
Sky = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass
class Raster:
    """Simulated observations, the operators that point them, and the sky that went in.

    `sky` is in K at the pixel centres, of shape (size, size, nnz). `composite` is the
    differential experiment's pointing, of which `pixels` and `weights` are the first beam.
    """

    data: toast.Data
    sky: np.ndarray
    pixels: toast.ops.PixelsWCS
    weights: toast.ops.StokesWeights
    composite: DifferentialPointing | None = None


def source_sky(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Compact and extended axisymmetric sources, some of them polarised."""
    iqu = np.zeros((x.size, 3))
    for x0, y0, sigma, peak, polarisation in SOURCES:
        near = np.flatnonzero((np.abs(x - x0) < 6 * sigma) & (np.abs(y - y0) < 6 * sigma))
        dx, dy = (x[near] - x0) / sigma, (y[near] - y0) / sigma
        intensity = 1e-6 * peak * np.exp(-0.5 * (dx**2 + dy**2))
        iqu[near, 0] += intensity
        if polarisation:
            iqu[near, 1] += polarisation * intensity * (dy**2 - dx**2)
            iqu[near, 2] -= polarisation * intensity * 2 * dx * dy
    return iqu


def simulate_raster(
    size: int = 600,
    *,
    subpixel: bool = True,
    noise: bool = True,
    sky: Sky = source_sky,
    comm: toast.Comm | None = None,
) -> Raster:
    """Nine polarised detectors on two crossed rasters, for a size × size IQU map.

    Without `subpixel`, all detectors lie on the boresight and see the pixel centres' values.
    """
    scan = SimRaster(size=size) if subpixel else SimRaster(size=size, detector_offset=0 * u.arcmin)
    pixels, weights = _pointing(toast.ops.PointingDetectorSimple(name="beam"), size, "IQU")
    data = _observe(scan, pixels, noise, comm or toast.Comm())
    _add_sky(data, sky, pixels, weights, subpixel=subpixel)
    return Raster(data, sky_image(sky, size), pixels, weights)


def simulate_differential(
    size: int = 600,
    *,
    scan_size: int | None = None,
    separation: u.Quantity = 18.0 * u.arcmin,
    noise: bool = True,
    sky: Sky = source_sky,
    comm: toast.Comm | None = None,
) -> Raster:
    """One differential detector on nine rasters, for a size × size temperature map.

    The sky has no sub-pixel structure. `scan_size` keeps the scan and noise of another size.
    """
    scan = SimRaster(experiment="differential", size=scan_size or size, beam_separation=separation)
    side_a = _pointing(toast.ops.PointingDetectorSimple(name="beam_a"), size, "I")
    side_b = _pointing(PointingSecondBeam(name="beam_b", fp_column="quat_b"), size, "I")
    data = _observe(scan, side_a[0], noise, comm or toast.Comm(groupsize=1))
    _add_sky(data, sky, *side_a)
    _add_sky(data, sky, *side_b, gain=-1.0)
    pixels, weights = side_a
    sides = DifferentialPointing(pixel_pointing=pixels, stokes_weights=weights, fp_column="quat_b")
    return Raster(data, sky_image(sky, size)[..., :1], pixels, weights, sides)


def sky_image(sky: Sky, size: int) -> np.ndarray:
    """The sky at the pixel centres, of shape (size, size, 3)."""
    centres = _arcmin(np.arange(size), size)
    x, y = np.meshgrid(centres, centres)
    return sky(x.ravel(), y.ravel()).reshape(size, size, 3)


def _observe(
    scan: SimRaster, pixels: toast.ops.PixelsWCS, noise: bool, comm: toast.Comm
) -> toast.Data:
    # PixelsWCS puts its `center` a pixel away from the middle of the image.
    middle = (pixels.n_col - 1) / 2
    scan.center_lon, scan.center_lat = pixels.wcs.wcs_pix2world([[middle] * 2], 0)[0] * u.degree
    data = toast.Data(comm)
    scan.apply(data)
    if noise:
        toast.ops.SimNoise().apply(data)
    return data


def _pointing(
    beam: toast.ops.Operator, size: int, mode: str
) -> tuple[toast.ops.PixelsWCS, toast.ops.StokesWeights]:
    pixels = toast.ops.PixelsWCS(
        name=f"{beam.name}_pixels",
        detector_pointing=beam,
        center=CENTER,
        resolution=(SIDE / size * u.arcmin,) * 2,
        dimensions=(size, size),
        auto_bounds=False,
    )
    pixels.set_wcs()
    weights = toast.ops.StokesWeights(
        name=f"{beam.name}_weights", detector_pointing=beam, mode=mode
    )
    return pixels, weights


def _add_sky(
    data: toast.Data,
    sky: Sky,
    pixels: toast.ops.PixelsWCS,
    weights: toast.ops.StokesWeights,
    subpixel: bool = False,
    gain: float = 1.0,
) -> None:
    """Add the sky where each sample points (`subpixel`), or at the centre of its pixel."""
    quats, size = weights.detector_pointing.quats, pixels.n_col
    image = sky_image(sky, size)
    weights.apply(data)
    for ob in data.obs:
        for det in ob.local_detectors:
            lon, lat, _ = qa.to_lonlat_angles(ob.detdata[quats][det])
            column, row = pixels.wcs.wcs_world2pix(np.degrees(lon), np.degrees(lat), 0)
            if subpixel:
                iqu = sky(_arcmin(column, size), _arcmin(row, size))
            else:
                iqu = image[np.rint(row).astype(int), np.rint(column).astype(int)]
            stokes = ob.detdata[weights.weights][det].reshape(len(lon), -1)
            signal = np.einsum("ij,ij->i", stokes, iqu[:, : stokes.shape[1]])
            ob.detdata[defaults.det_data][det] += gain * signal
    toast.ops.Delete(detdata=[quats, weights.weights]).apply(data)


def _arcmin(index: np.ndarray, size: int) -> np.ndarray:
    """A column or row as a distance from the middle of the image."""
    return (index - (size - 1) / 2) * SIDE / size
