"""Measure how much of the sky a map keeps, by injecting a known sky into the data.

    python -m workflows.transfer_function                       # a small simulation
    python -m workflows.transfer_function VOLUME --nside 512    # what toast.ops.SaveHDF5 wrote
    python -m workflows.transfer_function VOLUME --wcs map.fits

It writes transfer.png and transfer.json. The file stands alone: copy it, and call `measure` with
your own data and mapmaker. It works on a copy of the data, which must fit in memory.
"""

import argparse
import json
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import toast
from astropy import units as u
from astropy.wcs.utils import proj_plane_pixel_area
from matplotlib.figure import Figure

import toast_messenger as tm

ARCMIN = np.radians(1 / 60)
SHORTEST = 3.0
"""The shortest wavelength, in pixels. Below two, waves alias."""
WAVES = 12
"""In each band. Each costs a cosine for every sample."""
POINTS = 4
"""Along each side of a pixel, for its mean. Four get 15/16 of the mean's offset from the centre."""
BOOST = 10.0
"""For the sky that is mapped alone, so that the solver's tolerance is small beside it."""


@dataclass
class Transfer:
    """The share of the injected sky's pixel means that the map keeps, in each band."""

    stokes: str
    subpixel: str
    amplitude: float
    """The injected sky's rms, in the map's units."""
    wavelength_arcmin: list[float]
    fixed: list[float]
    """With the weights of the data as they are."""
    relearned: list[float] | None
    """With the noise learned again from the data and the injected sky; None for a given model."""
    estimate: dict[str, list[float]]
    """The report's `transfer`, which is for intensity."""


class Waves:
    """A smooth sky of unit rms, with equal power in bands of wavelength.

    Each wave is a set of rings about a random pole, so it has one wavelength all over the sphere.
    """

    def __init__(self, shortest: float, longest: float, bands: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        edges = np.geomspace(shortest, longest, bands + 1)
        self.wavelengths = np.sqrt(edges[1:] * edges[:-1])
        self._poles = rng.normal(size=(WAVES, 3))
        self._poles /= np.linalg.norm(self._poles, axis=1, keepdims=True)
        lengths = np.exp(rng.uniform(np.log(edges[:-1]), np.log(edges[1:]), (WAVES, bands)))
        self._numbers = (2 * np.pi / lengths)[..., None]
        self._phases = rng.uniform(0, 2 * np.pi, (WAVES, bands, 1))

    def at(self, directions: np.ndarray) -> np.ndarray:
        """Each band's part, (band, n), at unit vectors (n, 3)."""
        parts = np.zeros((self.wavelengths.size, len(directions)))
        for pole, numbers, phases in zip(self._poles, self._numbers, self._phases, strict=True):
            parts += np.cos(numbers * np.arccos((directions @ pole).clip(-1, 1)) + phases)
        return parts * np.sqrt(2 / self._phases.size)


class Footprint:
    """The mapped pixels that this rank owns, weighted by their white noise in one parameter."""

    def __init__(self, cov: Any, column: int) -> None:
        self._dist, self._column = cov.distribution, column
        dist, nnz = self._dist, int(np.sqrt(2 * cov.n_value))
        variance = cov.data[..., column * nnz - column * (column - 1) // 2]
        self._used = (variance > 0) & np.isin(dist.local_submaps, dist.owned_submaps)[:, None]
        self._weight = 1.0 / variance[self._used]
        row, offset = np.nonzero(self._used)
        self._pixels = np.asarray(dist.local_submaps)[row] * dist.n_pix_submap + offset
        if hasattr(dist, "wcs"):
            self.pixel_size = np.radians(np.sqrt(proj_plane_pixel_area(dist.wcs)))
        else:
            self.pixel_size = np.sqrt(4 * np.pi / dist.n_pix)
        self.width = self.pixel_size * np.sqrt(self._total(self._pixels.size))

    def values(self, sky: Any) -> np.ndarray:
        return sky.data[..., self._column][self._used]

    def rms(self, values: np.ndarray) -> float:
        sums = self._total(np.vander(values, 3).T @ self._weight)
        return float(np.sqrt(sums[0] / sums[2] - (sums[1] / sums[2]) ** 2))

    def means(self, waves: Waves) -> np.ndarray:
        """Each band's mean over each pixel."""
        return np.sum([waves.at(directions) for directions in self._points()], axis=0) / POINTS**2

    def fit(self, templates: np.ndarray, values: np.ndarray) -> list[float]:
        """The amplitude of each template in `values`, by least squares, beside a free offset."""
        design = np.vstack([templates, np.ones(values.size)])
        weighted = design * self._weight
        normal, right = self._total(weighted @ design.T), self._total(weighted @ values)
        return np.linalg.solve(normal, right)[:-1].tolist()

    def _points(self) -> Iterator[np.ndarray]:
        """Unit vectors: for each point of a grid within a pixel, that point of every pixel."""
        dist = self._dist
        for point in range(POINTS**2):
            if hasattr(dist, "wcs"):
                row, column = np.unravel_index(self._pixels, dist.wcs_shape)
                down, across = (np.array(divmod(point, POINTS)) + 0.5) / POINTS - 0.5
                lon, lat = dist.wcs.wcs_pix2world(column + across, row + down, 0)
                yield hp.ang2vec(lon, lat, lonlat=True)
            else:
                nside = hp.npix2nside(dist.n_pix)
                nested = self._pixels if dist.nest else hp.ring2nest(nside, self._pixels)
                yield np.transpose(hp.pix2vec(nside * POINTS, nested * POINTS**2 + point, True))

    def _total(self, value: Any) -> Any:
        return value if self._dist.comm is None else self._dist.comm.allreduce(value)


def measure(
    data: toast.Data,
    mapmaker: tm.MessengerMapMaker,
    stokes: str = "I",
    amplitude: float | None = None,
    bands: int = 6,
    seed: int = 0,
) -> Transfer:
    """Inject waves into one Stokes parameter, and find them again in `mapmaker`'s map.

    `amplitude` is their rms in the map's units; by default that of the data's own map. Neither
    the data nor the mapmaker is changed, and no file is written. Collective.
    """
    pixels, weights = _pointing(mapmaker)
    if len(stokes) != 1 or stokes not in weights.mode:
        raise ValueError(f"stokes={stokes!r} is not one of the map's {weights.mode!r}.")
    if bands < 1 or not (amplitude is None or 0 < amplitude < np.inf):
        raise ValueError(f"bands={bands} and amplitude={amplitude} must be positive.")
    copy, column = _copy_of(data, mapmaker), weights.mode.index(stokes)

    report = _map(copy, mapmaker, "plain")
    footprint = Footprint(copy["plain_cov"], column)
    if footprint.width < 3 * SHORTEST * footprint.pixel_size:
        raise ValueError(f"The map is under {3 * SHORTEST:g} pixels across. Use smaller pixels.")
    plain = footprint.values(copy["plain_map"])
    amplitude = amplitude or footprint.rms(plain)
    waves = Waves(SHORTEST * footprint.pixel_size, footprint.width, bands, seed)
    truth = amplitude * footprint.means(waves)
    strength = BOOST * max(amplitude, footprint.rms(plain))
    _scan(copy, waves, strength * copy["plain_map"].units, pixels, weights, column)

    _map(copy, mapmaker, "fixed", subpixel=report.subpixel, extra_det_data=["injected"])
    alone = footprint.values(copy["fixed_injected_map"]) * amplitude / strength
    fixed, relearned = footprint.fit(truth, alone), None
    if mapmaker.noise_estimator is not None:
        for ob in copy.obs:
            signal, sky = ob.detdata[mapmaker.det_data], ob.detdata["injected"]
            for det in signal.detectors:
                signal[det] += sky[det] * sky.units.to(signal.units) * amplitude / strength
        _map(copy, mapmaker, "both", subpixel=report.subpixel)
        relearned = footprint.fit(truth, footprint.values(copy["both_map"]) - plain)
    wavelengths = (waves.wavelengths / ARCMIN).tolist()
    return Transfer(
        stokes, report.subpixel, amplitude, wavelengths, fixed, relearned, report.transfer
    )


def _pointing(mapmaker: Any) -> tuple[Any, Any]:
    pixels, weights = (
        getattr(mapmaker, name) or getattr(mapmaker.binning, name, None)
        for name in ("pixel_pointing", "stokes_weights")
    )
    if pixels is None or weights is None:
        raise ValueError("The mapmaker needs pixel_pointing and stokes_weights, not a composite.")
    if getattr(pixels, "center_offset", None) or getattr(pixels, "coord_frame", "") == "AZEL":
        raise ValueError("The map must be fixed on the sky: drop center_offset or the AZEL frame.")
    return pixels, weights


def _like(op: Any, **changes: Any) -> Any:
    """A new operator with the traits of `op`."""
    return type(op)(**op.trait_values() | changes)


def _copy_of(data: toast.Data, mapmaker: Any) -> toast.Data:
    """The observations, in memory, without any pointing that was cached in them."""
    pixels, weights = _pointing(mapmaker)
    cached = {pixels.pixels, weights.weights, pixels.detector_pointing.quats}
    copy = toast.Data(data.comm)
    for key, value in data.items():  # such as a mask, or the list of unreadable files
        copy[key] = value
    for ob in data.obs:
        loader = getattr(ob, "loader", None)
        if loader is not None:
            loader.load(ob)
        others = [name for name in vars(ob) if name != "loader"]
        kept = list(set(ob.detdata) - cached)
        twin = ob.duplicate(mapmaker.times, attr=others, detdata=kept, intervals=[])
        for key in set(ob.intervals) - set(twin.intervals):  # TOAST's copy, by time, loses samples
            spans = [(span.first, span.last) for span in ob.intervals[key]]
            twin.intervals[key] = toast.IntervalList(twin.shared[mapmaker.times], samplespans=spans)
        copy.obs.append(twin)
        if loader is not None:
            loader.unload(ob)
    return copy


def _map(data: toast.Data, mapmaker: Any, name: str, **changes: Any) -> tm.Report:
    """Make `{name}_map` of all the data, and no other product of the mapmaker's."""
    bare: dict[str, Any] = {
        "output_dir": None,
        "checkpoint_interval": 0,
        "mc_mode": False,
        "extra_det_data": [],
        "observation_splits": {},
        "detector_splits": {},
        "focalplane_key": None,
        "callback": None,
        "diagnostics": [],
        "gap_filled": None,
        "start_map": None,
    }
    with warnings.catch_warnings():
        if name != "plain":  # they would repeat, or be about a sky without noise
            warnings.simplefilter("ignore", RuntimeWarning)
        _like(mapmaker, name=name, **bare | changes).apply(data)
    for key in [name, *(f"{name}_{extra}" for extra in changes.get("extra_det_data", []))]:
        if not data[f"{key}_report"].converged:
            raise ValueError(f"The map {key!r} is {data[f'{key}_report']}. Raise iter_max.")
    return data[f"{name}_report"]


def _scan(
    data: toast.Data, waves: Waves, rms: u.Quantity, pixels: Any, weights: Any, column: int
) -> None:
    """Fill the detdata `injected` with the waves at each sample's true position."""
    pointing = pixels.detector_pointing
    for ob in data.obs:
        one = data.select(obs_uid=ob.uid)
        ob.detdata.ensure("injected", create_units=rms.unit)
        for det in ob.select_local_detectors(flagmask=pointing.det_mask):
            pointing.apply(one, detectors=[det])
            weights.apply(one, detectors=[det])
            quats = np.array(ob.detdata[pointing.quats][det])
            quats[~quats.any(axis=1), 3] = 1.0  # samples outside the view
            sky = waves.at(toast.qarray.rotate(quats, [0.0, 0.0, 1.0])).sum(axis=0)
            response = ob.detdata[weights.weights][det].reshape(sky.size, -1)[:, column]
            ob.detdata["injected"][det] = rms.value * sky * response
        toast.ops.Delete(detdata=[pointing.quats, weights.weights]).apply(one)


def plot(found: Transfer) -> Figure:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.subplots()
    ax.axhline(1.0, color="0.8")
    if found.stokes == "I" and found.estimate:
        estimate = (found.estimate[key] for key in ("wavelength_arcmin", "kept"))
        ax.plot(*estimate, "k--", label="report.transfer")
    ax.plot(found.wavelength_arcmin, found.fixed, "o-", label="injected, weights held fixed")
    if found.relearned is not None:
        ax.plot(found.wavelength_arcmin, found.relearned, "s-", label="injected, noise relearned")
    title = f'{found.stokes}, subpixel="{found.subpixel}"'
    ax.set(xscale="log", xlabel="wavelength [arcmin]", ylabel="share of the sky kept", title=title)
    ax.set_ylim(min(0.8, ax.get_ylim()[0]), max(1.1, ax.get_ylim()[1]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(fontsize=9)
    return figure


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, pixels = parser.add_argument, parser.add_mutually_exclusive_group()
    add("volume", nargs="?", help="a directory of observations; by default a simulated raster")
    pixels.add_argument("--nside", type=int, help="make HEALPix maps")
    pixels.add_argument("--wcs", metavar="FITS", help="make maps with this file's geometry")
    add("--pattern", default=r".*\.h5$", help="take the volume's files that match this regex")
    add("--mode", type=str.upper, choices=["I", "QU", "IQU"], default="IQU")
    add("--stokes", type=str.upper, choices=["I", "Q", "U"], default="I", help="where to inject")
    add("--noise_model", help="the key of a given noise model; by default the noise is learned")
    add("--subpixel", choices=["auto", "slope", "nearest"], default="auto")
    add("--iter_max", type=int, default=1000)
    add("--amplitude", type=float, help="the injected rms in K; by default the map's own")
    add("--bands", type=int, default=6, help="of wavelength, from three pixels to the map's width")
    add("--seed", type=int, default=0, help="of the injected sky")
    add("--size", type=int, default=80, help="pixels across the simulated map")
    add("--out", type=Path, default=Path("out/transfer"), help="the output folder")
    return parser


def _job(args: argparse.Namespace) -> tuple[toast.Data, tm.MessengerMapMaker]:
    data, pointing = toast.Data(toast.Comm(groupsize=1)), toast.ops.PointingDetectorSimple()
    if args.volume is None:
        tm.SimRaster(size=args.size).apply(data)
        toast.ops.SimNoise().apply(data)
    else:
        tm.LoadVolume(volume=args.volume, pattern=args.pattern).apply(data)
    if args.nside is not None:
        pixels = toast.ops.PixelsHealpix(nside_submap=min(args.nside, 16), nside=args.nside)
    elif args.wcs is not None:
        pixels = toast.ops.PixelsWCS(fits_header=args.wcs, auto_bounds=False)
    else:
        pixels = toast.ops.PixelsWCS(
            center=(30 * u.deg, 0 * u.deg),
            resolution=(2 / args.size * u.deg,) * 2,
            dimensions=(args.size + 4,) * 2,
            auto_bounds=False,
        )
    pixels.detector_pointing = pointing
    hwp = toast.observation.default_values.hwp_angle
    weights = toast.ops.StokesWeights(detector_pointing=pointing, mode=args.mode, hwp_angle=hwp)
    mapmaker = tm.MessengerMapMaker(
        pixel_pointing=pixels,
        stokes_weights=weights,
        subpixel=args.subpixel,
        iter_max=args.iter_max,
    )
    if args.noise_model is None:
        mapmaker.noise_estimator = tm.EstimateNoise()
    else:
        mapmaker.noise_model = args.noise_model
    return data, mapmaker


def main(argv: Sequence[str] | None = None) -> Transfer:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.volume is not None and args.nside is None and args.wcs is None:
        parser.error("a volume needs --nside or --wcs")
    try:
        data, mapmaker = _job(args)
        found = measure(data, mapmaker, args.stokes, args.amplitude, args.bands, args.seed)
    except (ValueError, OSError, toast.traits.TraitError) as error:
        sys.exit(f"transfer_function: {error}")
    if data.comm.world_rank == 0:
        args.out.mkdir(parents=True, exist_ok=True)
        plot(found).savefig(args.out / "transfer.png", dpi=90)
        (args.out / "transfer.json").write_text(json.dumps(asdict(found), indent=1) + "\n")
        rows = {"arcmin": found.wavelength_arcmin, "fixed": found.fixed}
        for label, row in (rows | {"relearned": found.relearned or []}).items():
            if row:
                print(f"{label:10}", *(f"{value:8.3f}" for value in row))
        print(f"Wrote transfer.png and transfer.json in {args.out}")
    return found


if __name__ == "__main__":
    with toast.mpi.exception_guard(comm=toast.get_world()[0]):
        main()
