"""Map one simulated atmosphere with the correlated and uncorrelated models, and with the peers.

Takes the options of `large_aperture`. It runs on one process, and times are CPU seconds. Each code
learns its noise model from the data. Turnarounds are kept, because sotodlib ignores flags.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import toast
from astropy.io import fits
from astropy.wcs import WCS

import toast_messenger as tm

from .common import tables
from .common.maps import whole
from .large_aperture import flat_pixels
from .observatory import pipeline, telescopes
from .observatory.sky_patch import Quality, Window, plot_maps, plot_spectra

TOLERANCE = 0.01
SOTODLIB_STEPS = 1200
DOWNWEIGHT = [1e-4, 0.25, 0.5]
"""For its three lowest frequency bins, as ACT sets it. Without it the I map is far noisier."""


@dataclass
class Run:
    sky: np.ndarray
    passes: int
    seconds: float
    of_noise: np.ndarray | None = None
    note: str = ""


@contextmanager
def stopwatch() -> Iterator[list[float]]:
    seconds: list[float] = []
    began = time.process_time()
    yield seconds
    seconds.append(time.process_time() - began)


def write_geometry(path: Path, step: float = 0.05, shape: tuple[int, int] = (300, 400)) -> str:
    """A plate carrée whose reference point is on the equator, as sotodlib requires."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---CAR", "DEC--CAR"], [telescopes.RA, 0.0]
    wcs.wcs.cdelt = [-step, step]
    wcs.wcs.crpix = [shape[1] // 2, shape[0] // 2 - round(telescopes.DEC / step)]
    fits.writeto(path, np.zeros(shape, np.float32), wcs.to_header(), overwrite=True)
    return str(path)


def messenger(ops: Any, data: toast.Data, max_modes: int, rounds: int | None) -> Run:
    """Timed to its own stopping rule."""
    ops.ml.noise_estimator, ops.ml.noise_rounds = tm.EstimateNoise(max_modes=max_modes), rounds
    with stopwatch() as seconds:
        sky = map_of(ops, data, "signal")
    report = data["ml_report"]
    return Run(sky, report.passes, seconds[0], note="" if report.converged else "not converged")


def map_of(ops: Any, data: toast.Data, key: str) -> np.ndarray:
    ops.ml.pixel_pointing, ops.ml.stokes_weights = ops.pixels, ops.weights
    ops.ml.det_data, ops.ml.output_dir = key, None
    ops.ml.apply(data)
    return whole(data["ml_map"])


def correlated(ops: Any, data: toast.Data) -> dict[str, Run]:
    """For the transfer function, the noise alone is mapped in two ways."""
    modes, chosen = ops.estimate_noise.max_modes, ops.ml.subpixel
    ops.ml.noise_estimator, rounds = ops.estimate_noise, ops.ml.noise_rounds
    relearned = map_of(ops, data, "noise")  # which also compiles the kernels
    settled, one = messenger(ops, data, modes, rounds), messenger(ops, data, modes, 1)
    ops.ml.noise_model, ops.ml.noise_estimator = ops.ml.noise_estimator.out_model, None
    ops.ml.subpixel = data["ml_report"].subpixel
    settled.of_noise, one.of_noise = relearned, map_of(ops, data, "noise")
    ops.ml.subpixel = chosen
    return {"correlated": settled, "correlated, one round": one}


def destriper(job: Any, data: toast.Data) -> Run:
    """Given its spectra for free, and timed to its own stopping rule."""
    pipeline.fit_power_laws(data)
    given, passes = job.templates.baselines, []

    class Counted(toast.templates.Offset):
        def _apply_precond(self, *args: Any, **kwargs: Any) -> None:
            """The solver calls this once a pass."""
            passes.append(super()._apply_precond(*args, **kwargs))

    job.templates.baselines = Counted(**given.trait_values())
    with stopwatch() as seconds:
        sky = pipeline.destripe(job, data, "signal")
    return Run(sky, len(passes), seconds[0])


def sotodlib(data: toast.Data, window: Window, area: str, out: Path) -> Run:
    """MLMapmaker with NmatDetvecs, timed until it stays within TOLERANCE of its last map."""
    from sotodlib.toast.ops import MLMapmaker

    steps: list[tuple[float, np.ndarray]] = []

    class Recorded(MLMapmaker):
        def _apply_mapmaker(self, mapmaker: Any, x0: Any, *_: Any) -> tuple[None, None]:
            for step in mapmaker.solve(maxiter=SOTODLIB_STEPS, maxerr=1e-14, x0=x0):
                sky = np.array(step.x[1], np.float32).reshape(3, -1).T
                steps.append((time.process_time() - began, sky))
            return None, None

    unwritten = {"write_hits": False, "write_rhs": False, "write_bin": False, "write_div": None}
    mapmaker = Recorded(
        area=area, out_dir=str(out), tiled=False, downweight=DOWNWEIGHT, verbose=0, **unwritten
    )
    began = time.process_time()
    mapmaker.apply(data)
    last = steps[-1][1].astype(float)
    noise = window.rms(last - window.patch.sky)
    errors = [np.sqrt(np.mean((window.rms(sky - last) / noise) ** 2)) for _, sky in steps]
    needed = max(i + 1 for i, error in enumerate([1.0, *errors]) if error > TOLERANCE)
    moved = errors[len(errors) * 3 // 4]
    note = f"last quarter moved it by {moved:.2g} of its noise" if moved > TOLERANCE else ""
    return Run(last, needed, steps[needed - 1][0], note=note)


def report(window: Window, runs: dict[str, Run], results: dict[str, Quality]) -> str:
    cost = [[name, str(run.passes), f"{run.seconds:.1f}", run.note] for name, run in runs.items()]
    parts = [tables.markdown(["", "passes", "CPU seconds", ""], cost)]
    bands = [f"{ell:.0f}" for ell in window.ell]
    for i, stokes in enumerate(["I", "Q, U"]):
        rows = [[name, *(f"{x:.0f}" for x in got.noise[i])] for name, got in results.items()]
        parts.append(tables.markdown([f"{stokes} noise in µK arcmin at ℓ =", *bands], rows))
    rows = [
        [f"{name}, {stokes}", *(f"{x:.4f}" for x in transfer)]
        for name, got in results.items()
        if got.transfer is not None
        for stokes, transfer in zip(["I", "Q and U"], got.transfer, strict=True)
    ]
    return "\n\n".join([*parts, tables.markdown(["transfer function at ℓ =", *bands], rows)])


def main(argv: Sequence[str] | None = None) -> dict[str, Quality]:
    job, args, comm = pipeline.configure(telescopes.LARGE, flat_pixels(), argv, __doc__)
    if comm.world_size > 1:
        raise SystemExit("Run the benchmark on one process.")
    ops, out, has_peer = job.operators, Path(args.out_dir), find_spec("sotodlib") is not None
    ops.pixels.fits_header = area = write_geometry(out / "geometry.fits")
    ops.destriper.enabled, ops.destriper.output_dir = True, str(out)
    ops.sim_ground.turnaround_mask = 0
    if has_peer:  # sotodlib computes its own pointing, which this matches
        ops.sim_ground.use_ephem, ops.sim_ground.use_qpoint = False, True
        ops.sim_ground.so3g_compat_mode = True
    data, patch = pipeline.simulate(telescopes.LARGE, ops, args, comm)
    runs = correlated(ops, data)
    window = Window(patch, whole(data["ml_hits"]), whole(data["ml_rcond"]))
    runs["uncorrelated"] = messenger(ops, data, 0, 1)
    runs["TOAST MapMaker"] = destriper(job, data)
    if has_peer:
        runs["sotodlib"] = sotodlib(data, window, area, out)
    else:
        print("sotodlib is not installed, and is left out.")
    results = {name: Quality.of(window, run.sky, run.of_noise) for name, run in runs.items()}
    print(report(window, runs, results))
    plot_spectra(window, results).savefig(out / "spectra.png", dpi=80)
    plot_maps(window, results).savefig(out / "maps.png", dpi=80)
    return results


if __name__ == "__main__":
    main()
