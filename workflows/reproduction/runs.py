"""The solves behind the figures and claims of Huffenberger & Næss (arXiv:1705.01893)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u

import toast_messenger as tm
from toast_messenger.plots import image

from ..simulations.raster import SIDE, SOURCES, Raster, simulate_differential, simulate_raster

SHOWN = {"8x5": (0, 10, 20, 30, 40), "pcg": (1, 10, 50, 100, 500), "16x10": (0, 4, 12, 40, 160)}
"""The iterations whose maps are drawn. The messenger's iteration 0 is its binning step."""


@dataclass
class Run:
    """One solve: its report, intensity maps in µK, and one stream's χ² per mode."""

    report: tm.Report
    maps: dict[int, np.ndarray]
    modes: Any

    @property
    def last(self) -> np.ndarray:
        return self.maps[max(self.maps)]

    def excess(self, iteration: int, least: float) -> float:
        """The fraction by which χ² lies above `least`."""
        return self.report.history["chi2"][min(iteration, self.report.iterations)] / least - 1


def solve(raster: Raster, keep: Sequence[int] = (), cool_only: bool = False, **traits: Any) -> Run:
    """Keep the iterations `keep` and the last. `cool_only` stops once λ has reached 1."""
    data, maps = raster.data, {}

    def watch(now: tm.Iterate) -> bool:
        if now.iteration in keep:
            maps[now.iteration] = 1e6 * image(now.map)
        return cool_only and now.lam == 1.0

    if raster.composite is None:
        traits |= {"pixel_pointing": raster.pixels, "stokes_weights": raster.weights}
    modes = tm.Chi2PerMode(
        detectors=["D0"], observations=[data.obs[0].name], iterations=list(keep), bins_per_decade=0
    )
    with warnings.catch_warnings():  # most of these solves are cut short on purpose
        warnings.simplefilter("ignore", RuntimeWarning)
        tm.MessengerMapMaker(
            name="ml",
            composite=raster.composite,
            output_dir=None,
            callback=watch if keep or cool_only else None,
            diagnostics=[modes],
            **traits,
        ).apply(data)
    run = Run(data["ml_report"], maps, *data["ml_chi2_per_mode"].values())
    last = run.report.iterations
    for i in [last, *(i for i in keep if i > last)]:  # a small map may reach rounding error early
        maps[i], run.modes.chi2[i] = 1e6 * image(data["ml_map"]), run.modes.chi2[last]
    return run


def messenger(raster: Raster, cooling: Any, iterations: int, keep: Sequence[int] = ()) -> Run:
    """Schedules start at the noise of the lowest frequency in a raster, one over its duration."""
    start = 1.0 + (_knee(raster) * np.ptp(raster.data.obs[0].shared["times"].data)) ** 2
    schedule = {"cooling": cooling, "cooling_start": start, "iter_max": iterations}
    return solve(raster, keep, solver="messenger", tolerance=0.0, **schedule)


def _knee(raster: Raster) -> float:
    return raster.data.obs[0]["noise_model"].fknee("D0").to_value(u.Hz)


def converged(raster: Raster) -> Run:
    run = solve(raster, iter_max=10000)
    if not run.report.converged:
        raise RuntimeError(f"The reference map is {run.report}.")
    return run


def single_beam(size: int, subpixel: bool) -> tuple[np.ndarray, dict[str, Run]]:
    """The input intensity in µK, and each solver's run."""
    raster = simulate_raster(size, subpixel=subpixel)
    runs = {
        "default": converged(raster),
        "8x5": messenger(raster, "8x5", 80, SHOWN["8x5"]),
        "16x10": messenger(raster, "16x10", 160),
        "no cooling": messenger(raster, "none", 160, (0, 3, 10, 40)),
        "pcg": solve(raster, SHOWN["pcg"], solver="pcg", iter_max=500, tolerance=0.0),
    }
    if subpixel:
        at_1_hz = 1.0 + _knee(raster) ** 2
        runs["fixed"] = messenger(raster, [at_1_hz] * 40, 40, (0, 3, 10))
    return 1e6 * raster.sky[..., 0], runs


def differential(size: int) -> tuple[np.ndarray, dict[str, Run]]:
    raster = simulate_differential(size)
    runs = {"default": converged(raster), "16x10": messenger(raster, "16x10", 160, SHOWN["16x10"])}
    return 1e6 * raster.sky[..., 0], runs


def coarse_differential(size: int, scan_size: int) -> tuple[Raster, dict[str, Run]]:
    """The scan and noise of `scan_size` on a map small enough for brute force, as `dense`."""
    raster = simulate_differential(size, scan_size=scan_size)
    tm.BruteForceMapMaker(name="dense", composite=raster.composite).apply(raster.data)
    plain = messenger(raster, "16x10", 320, SHOWN["16x10"])
    return raster, {"default": converged(raster), "16x10": plain}


def lone_source(size: int) -> tuple[np.ndarray, Run]:
    """The brightest source alone and without noise, which would hide its shadows."""
    x0, y0, sigma, peak, _ = SOURCES[0]

    def one_source(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        intensity = 1e-6 * peak * np.exp(-0.5 * ((x - x0) ** 2 + (y - y0) ** 2) / sigma**2)
        return np.outer(intensity, [1.0, 0.0, 0.0])

    raster = simulate_differential(size, noise=False, sky=one_source)
    return 1e6 * raster.sky[..., 0], messenger(raster, "16x10", 160, SHOWN["16x10"])


def shadows(run: Run) -> dict[str, Any]:
    """The strongest harmonic around the ring of shadows, and their depth at each iteration."""
    (x0, y0, *_), size = SOURCES[0], len(run.last)
    at = (x0 + 1j * y0 + 18.0 * np.exp(1j * np.radians(np.arange(360)))) * size / SIDE
    row, column = (np.floor(v + size / 2).astype(int) for v in (at.imag, at.real))
    rings = {i: sky[row, column] for i, sky in run.maps.items()}
    dark = rings[0] < 0.5 * rings[0].min()
    return {
        "count": 1 + int(np.abs(np.fft.rfft(rings[0])[1:]).argmax()),
        "depth_uK": {i: float(np.median(r[~dark]) - r[dark].mean()) for i, r in rings.items()},
    }


def frozen_bias(size: int, separation: float) -> dict[str, Any]:
    """The rms bias, in µK, that each way of cooling leaves in a noiseless differential map."""
    raster = simulate_differential(size, separation=separation * u.arcmin, noise=False)
    runs = {
        "16x10": messenger(raster, "16x10", 160),
        "auto": solve(raster, cool_only=True, solver="messenger", iter_max=10000),
        "default": converged(raster),
    }
    sky = 1e6 * raster.sky[..., 0]
    return {
        name: {"passes": run.report.passes, "bias_uK": float(np.nanstd(run.last - sky))}
        for name, run in runs.items()
    }
