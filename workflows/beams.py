"""Deconvolve an elliptical beam, and interpolate between pixels, on the paper's raster.

    python -m workflows.beams

It writes beams.png, and prints each map's figure of merit.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import toast
from astropy import units as u
from scipy.optimize import curve_fit
from toast import qarray as qa

import toast_messenger as tm
from toast_messenger.plots import image, plot_map_sequence

from .simulations.raster import SIDE, Raster, simulate_raster

MAJOR, MINOR, ANGLE = 15.0 * u.arcmin, 10.0 * u.arcmin, 30.0 * u.degree
PEAK = 3e-3  # K
FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def elongated_source(size: int) -> Raster:
    """A point source in the middle of the map, through an elliptical beam, and 1/f noise.

    Only detectors that lie within 25° of one direction on the sky are kept: all nine together
    would average the ellipse round.
    """
    raster = simulate_raster(size, sky=lambda x, y: np.zeros((x.size, 3)))
    raster.weights.mode = "I"
    lon, lat = raster.pixels.wcs.wcs_pix2world((size - 1) / 2, (size - 1) / 2, 0)
    source = qa.rotate(qa.from_lonlat_angles(np.radians(lon), np.radians(lat), 0.0), [0, 0, 1.0])
    for ob in raster.data.obs:
        for det in ob.local_detectors:
            quats = qa.mult(ob.shared["boresight_radec"].data, ob.telescope.focalplane[det]["quat"])
            if abs(np.sin(qa.to_lonlat_angles(quats[0])[2])) > np.sin(np.radians(25.0)):
                ob.update_local_detector_flags({det: 1})
            x, y, _ = qa.rotate(qa.inv(quats), source).T * u.rad.to(u.arcmin)
            widths = (MAJOR.value, MINOR.value, ANGLE.to_value(u.rad))
            ob.detdata["signal"][det] += _gaussian((x, y), PEAK, 0.0, *widths)
    return raster


def deconvolution(size: int) -> dict[str, np.ndarray]:
    """The source's map in µK, with a pencil beam and with the ellipse in the pointing."""
    raster = elongated_source(size)
    margin = size // 5  # the beam reaches beyond the scanned square
    raster.pixels.dimensions = (size + 2 * margin,) * 2
    beam = tm.DeconvolvingPointing(
        pixel_pointing=raster.pixels,
        stokes_weights=raster.weights,
        fwhm_major=MAJOR,
        fwhm_minor=MINOR,
        angle=ANGLE,
        bilinear=True,
        regularization=1e-4,
    )
    maps = {"pencil beam": _map(raster), "deconvolved": _map(raster, beam)}
    return {name: sky[margin:-margin, margin:-margin] for name, sky in maps.items()}


def widths(picture: np.ndarray) -> tuple[float, float]:
    """The major and minor FWHM, in arcmin, of a Gaussian fitted to the middle of the map."""
    at = (np.indices(picture.shape) - (len(picture) - 1) / 2) * SIDE / len(picture)
    used = np.isfinite(picture) & (np.hypot(*at) < 30.0)
    fit, _ = curve_fit(_gaussian, at[:, used], picture[used], (1e6 * PEAK, 0.0, 15.0, 12.0, 0.5))
    return float(np.abs(fit[2:4]).max()), float(np.abs(fit[2:4]).min())


def subpixel_bias(size: int) -> dict[str, np.ndarray]:
    """Noiseless maps of the paper's sources, minus the sky at the pixel centres, in µK.

    The two outermost rows are left out: samples barely touch some of those pixels, and their
    interpolated values are wrong by up to a millikelvin.
    """
    raster = simulate_raster(size, noise=False)
    smooth = tm.BilinearPointing(
        pixel_pointing=raster.pixels, stokes_weights=raster.weights, rim_weight=0.01
    )
    maps = {"nearest pixel": _map(raster), "bilinear": _map(raster, smooth)}
    errors = {name: (sky - 1e6 * raster.sky[..., 0])[2:-2, 2:-2] for name, sky in maps.items()}
    return {name: error - np.nanmedian(error) for name, error in errors.items()}


def _map(raster: Raster, composite: Any = None) -> np.ndarray:
    single = {
        "pixel_pointing": raster.pixels,
        "stokes_weights": raster.weights,
        "subpixel": "nearest",
    }
    pointing = single if composite is None else {"composite": composite}
    with warnings.catch_warnings():
        # A wrong beam, or no noise at all, is the point here. So is the bias of nearest pixels.
        warnings.filterwarnings("ignore", ".*per degree of freedom")
        warnings.filterwarnings("ignore", ".*the sky varies within pixels")
        tm.MessengerMapMaker(name="ml", output_dir=None, iter_max=5000, **pointing).apply(
            raster.data
        )
    sky = 1e6 * image(raster.data["ml_map"])
    return sky - np.nanmedian(sky)


def _gaussian(
    at: Any, peak: float, offset: float, major: float, minor: float, angle: float
) -> np.ndarray:
    turned = FWHM_PER_SIGMA * (at[0] + 1j * at[1]) * np.exp(-1j * angle)
    return offset + peak * np.exp(-0.5 * ((turned.real / major) ** 2 + (turned.imag / minor) ** 2))


def main(arguments: Sequence[str] | None = None) -> dict[str, Any]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=100, help="pixels across the map")
    parser.add_argument("--out", type=Path, default=Path("out/beams"), help="output folder")
    args = parser.parse_args(arguments)
    sources, biases = deconvolution(args.size), subpixel_bias(args.size)
    found: dict[str, Any] = {name: widths(sky) for name, sky in sources.items()}
    found |= {name: (np.nanmedian(np.abs(bias)), np.nanstd(bias)) for name, bias in biases.items()}
    if toast.get_world()[2] == 0:
        args.out.mkdir(parents=True, exist_ok=True)
        figure = plot_map_sequence([sources, biases], [4500, 100], ["map", "bias"], "µK")
        figure.savefig(args.out / "beams.png")
        for name in sources:
            print("{}: the source is {:.2f}′ × {:.2f}′".format(name, *found[name]))
        for name in biases:
            print("{}: the bias has median {:.2f} µK, rms {:.1f} µK".format(name, *found[name]))
    return found


if __name__ == "__main__":
    main()
