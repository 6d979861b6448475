"""What telescopes see: a sky that varies within pixels, flags, unequal detectors, atmosphere.

Everything is made in a plane and with numpy alone, so it shares no code with the mapmaker.
"""

from dataclasses import dataclass

import astropy.units as u
import healpy as hp
import numpy as np
import toast
from astropy.table import QTable
from scipy import ndimage
from toast import qarray as qa

from tests import sims

CENTRE = np.radians([40.0, -20.0])
FRAME = qa.from_lonlat_angles(*CENTRE, 0.0)


def on_sphere(x, y, angle=0.0):
    """Quaternions, in the frame of the patch's centre, of places in degrees on its plane."""
    radius, phi = np.radians(np.hypot(x, y)), np.arctan2(y, x)
    return qa.from_iso_angles(radius, phi, angle - phi)


def on_plane(vectors):
    """The inverse of `on_sphere`, from directions on the sky."""
    x, y, z = qa.rotate(qa.inv(FRAME), vectors).T
    scale = np.degrees(np.arctan2(np.hypot(x, y), z)) / np.maximum(np.hypot(x, y), 1e-300)
    return x * scale, y * scale


class Field:
    """A periodic Gaussian field of unit rms, with a given amplitude at each cycle a degree."""

    def __init__(self, amplitude, width, n=512, seed=0):
        freq = np.fft.fftfreq(n, width / n)
        size = np.hypot(freq[:, None], freq)
        modes = np.fft.fft2(np.random.default_rng(seed).normal(size=(n, n))) * (size > 0)
        values = np.fft.ifft2(modes * amplitude(np.maximum(size, 1 / width))).real
        self.spline = ndimage.spline_filter(values / values.std(), mode="grid-wrap")
        self.step = width / n

    def __call__(self, x, y):
        at = np.array([x, y]) / self.step
        return ndimage.map_coordinates(self.spline, at, mode="grid-wrap", prefilter=False)


def band(wavelength, seed=0):
    """A sky of waves within about a quarter of one length, in degrees."""

    def amplitude(f):
        return np.exp(-0.5 * (np.log(f * wavelength) / 0.2) ** 2)

    return Field(amplitude, 16 * wavelength, 256, seed)


def blob(height, fwhm, x0=0.0, y0=0.0):
    return lambda x, y: height * 0.5 ** (4 * ((x - x0) ** 2 + (y - y0) ** 2) / fwhm**2)


@dataclass
class Telescope(sims.Sim):
    step: float = 0.0
    """The side of a pixel, in degrees."""

    def add(self, sky, key="signal", stokes=(1.0, 0.0, 0.0)):
        """Add a function of the plane, as each detector sees it, to a detdata key."""
        for ob, det, _, weights, _ in self.streams():
            ob.detdata.ensure(key, create_units=u.K)
            row = ob.telescope.focalplane[det]
            quats = qa.mult(ob.shared["boresight_radec"].data, row["quat"])
            response = row["gain"] * weights @ np.array(stokes)[: weights.shape[1]]
            ob.detdata[key][det] += response * sky(*on_plane(qa.rotate(quats, [0.0, 0.0, 1.0])))
        return self

    def places(self, pixels, dx=0.0, dy=0.0):
        """The pixels' centres on the plane, moved by fractions of a pixel."""
        if self.pixels.has_trait("nside"):
            vectors = hp.pix2vec(self.pixels.nside, pixels, self.pixels.nest)
        else:
            self.pixels.set_wcs()
            row, column = np.divmod(pixels, self.pixels.wcs_shape[1])
            vectors = hp.ang2vec(*self.pixels.wcs.wcs_pix2world(column, row, 0), lonlat=True).T
        x, y = on_plane(np.transpose(vectors))
        return x + dx * self.step, y + dy * self.step

    def truth(self, sky, pixels):
        """The sky's mean over each pixel."""
        nodes = (np.arange(4) - 1.5) / 4
        return np.mean([sky(*self.places(pixels, a, b)) for a in nodes for b in nodes], axis=0)

    def deep(self, name="ml"):
        """The pixels with a fair share of the hits."""
        hits = sims.whole(self.data[f"{name}_hits"])[:, 0]
        kept = sims.whole(self.data[f"{name}_rcond"])[:, 0] > 0.01
        return np.flatnonzero(kept & (hits > 0.3 * np.median(hits[hits > 0])))

    def kept(self, sky, name, stokes=0):
        """The regression of a map on the sky, without their means."""
        deep = self.deep(name)
        true = self.truth(sky, deep)
        return np.polyfit(true, sims.whole(self.data[f"{name}_map"])[deep, stokes], 1)[0]


def observe(
    comm=None,
    rings=2,
    width=1.3,
    throw=3.0,
    seconds=240,
    rate=25.0,
    step=0.05,
    net=3e-4,
    knee=0.05,
    alpha=1.0,
    atmosphere=0.1,
    gain_error=0.0,
    mode="I",
    healpix=False,
    hwp=False,
    angles=(20.0, 110.0),
    drift=None,
    seed=0,
):
    """Crossed scans of ±`throw` degrees by a hexagon of pairs, under a wind-blown layer.

    The timestreams hold noise alone. `noise_model` is true but for the atmosphere.
    """
    rng, n = np.random.default_rng(seed), int(seconds * rate)
    plane = _focalplane(rings, width, rate, net, knee, alpha, gain_error, rng)
    telescope = toast.Telescope("t", focalplane=plane, site=toast.SpaceSite("s"))
    data, t = toast.Data(comm or toast.Comm()), np.arange(n) / rate
    layer = Field(lambda f: f ** (-11 / 6) * np.exp(-((f / 3) ** 2)), 80.0, 1024, seed)
    for index, angle in enumerate(angles):
        if index % data.comm.ngroups != data.comm.group:
            continue
        rng = np.random.default_rng([seed, index])
        phase = np.sin(np.pi / 2 * t / throw + index)  # about a degree a second
        along = throw * np.arcsin(0.995 * phase) / np.arcsin(0.995)
        across = (drift or 2 * throw) * (t / seconds - 0.5)
        turn = qa.mult(FRAME, qa.rotation([0.0, 0.0, 1.0], np.radians(angle)))
        ob = toast.Observation(data.comm, telescope, n, name=f"scan{index}")
        shared = {
            "times": 1e9 + 1e5 * index + t,
            "flags": np.uint8(np.abs(phase) > 0.99),
            "boresight_radec": qa.mult(turn, on_sphere(along, across)),
            "azimuth": np.radians(180.0 + along),
            "hwp_angle": 2 * np.pi * (rate / 13.7 * t % 1.0),
        }
        for key, value in shared.items():
            ob.shared.create_column(key, value.shape, value.dtype)
            ob.shared[key].set(value if ob.comm_col_rank == 0 else None, fromrank=0)
        ob.detdata.create("flags", dtype=np.uint8)
        ob.detdata.create("signal", units=u.K)
        for row in plane.detector_data:
            signal, glitches = _noise(row, rate, n, rng), rng.integers(0, n, (3, 1))
            if row["name"] in ob.local_detectors:
                air = layer(along + row["x"] + 0.35 * t, row["y"] + 0.11 * t + 30 * index)
                ob.detdata["signal"][row["name"]] = signal + atmosphere * row["gain"] * air
                glitches = (glitches + np.arange(int(rate / 3))).clip(max=n - 1)
                ob.detdata["flags"][row["name"]][glitches] = 1
                ob.detdata["signal"][row["name"]][glitches] += 5.0
        data.obs.append(ob)
    toast.ops.DefaultNoiseModel().apply(data)
    return _pointed(
        data, step, 2 * np.hypot(throw, (drift or 2 * throw) / 2) + width, mode, healpix, hwp
    )


def raster(**options):
    """A single dish: two detectors on one beam, with 7 mK of white noise and no atmosphere."""
    dish = {"rings": 0, "throw": 1.0, "seconds": 500, "net": 1.4e-3, "knee": 1e-6}
    return observe(**dish | {"atmosphere": 0.0, "angles": (0.0, 90.0)} | options)


def _focalplane(rings, width, rate, net, knee, alpha, gain_error, rng):
    span = range(-rings, rings + 1)
    places = [a + b * np.exp(1j * np.pi / 3) for a in span for b in span if abs(a + b) <= rings]
    places = np.repeat(places, 2) * np.exp(0.2j) * width / max(2 * rings, 1)
    number = np.arange(places.size)
    gamma = np.pi / 2 * (number % 2) + np.pi / 6 * (number // 2 % 3)
    gains = 1.0 + gain_error * rng.normal(size=places.size)
    table = QTable(
        {
            "name": [f"D{i:03d}" for i in number],
            "quat": on_sphere(places.real, places.imag, gamma),
            "gamma": gamma * u.rad,
            "x": places.real,
            "y": places.imag,
            "gain": gains / gains.mean(),
            "psd_net": net * 1.5 ** rng.uniform(-0.5, 0.5, places.size) * u.K * u.s**0.5,
            "psd_fknee": knee * np.ones(places.size) * u.Hz,
            "psd_fmin": min(2e-3, knee / 10) * np.ones(places.size) * u.Hz,
            "psd_alpha": alpha * np.ones(places.size),
        }
    )
    return toast.Focalplane(table, sample_rate=rate * u.Hz, field_of_view=1.1 * width * u.deg)


def _noise(row, rate, n, rng):
    freq, alpha = np.fft.rfftfreq(2 * n, 1 / rate), row["psd_alpha"]
    knee, f_min = (row[key].value ** alpha for key in ("psd_fknee", "psd_fmin"))
    power = row["psd_net"].value ** 2 * rate * (freq**alpha + knee) / (freq**alpha + f_min)
    return np.fft.irfft(np.fft.rfft(rng.normal(size=2 * n)) * np.sqrt(power))[:n]


def _pointed(data, step, size, mode, healpix, hwp):
    pointing = toast.ops.PointingDetectorSimple()
    if healpix:
        nside = 2 ** round(np.log2(58.6 / step))
        step = hp.nside2resol(nside, arcmin=True) / 60
        pixels = toast.ops.PixelsHealpix(detector_pointing=pointing, nside=nside)
    else:
        pixels = toast.ops.PixelsWCS(
            detector_pointing=pointing,
            projection="TAN",
            center=tuple(CENTRE * u.rad),
            resolution=(step * u.deg,) * 2,
            dimensions=(2 * int(0.52 * size / step) + 4,) * 2,
            auto_bounds=False,
        )
    weights = toast.ops.StokesWeights(
        detector_pointing=pointing, mode=mode, hwp_angle="hwp_angle" if hwp else None
    )
    return Telescope(data, pixels, weights, step)
