"""This package's mapmaker with default settings and learned noise: its cost, and its map."""

import os
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar
from unittest.mock import patch

import numpy as np
import toast
from numba.core import event

import toast_messenger as tm

from ..common.maps import whole
from ..observatory.arrays import INJECTED, Survey
from ..observatory.sky_patch import Quality, Window
from . import one_pass
from .messenger import without_products
from .race import Clock

T = TypeVar("T")


class Judge:
    """The distance between two maps as a share of the noise, for any code."""

    def __init__(self, window: Window) -> None:
        weight = np.bincount(window.patch.index.ravel(), window.weight.ravel())
        self.pixels = np.flatnonzero(weight)
        self._weight, self._true = weight[self.pixels], window.patch.sky[self.pixels]

    def error(self, sky: np.ndarray, converged: np.ndarray) -> float:
        """Of maps at `pixels`. I, Q and U count alike, each against its own noise."""
        shares = self._variance(sky - converged) / self._variance(converged - self._true)
        return float(np.sqrt(shares.mean()))

    def _variance(self, sky: np.ndarray) -> np.ndarray:
        mean = np.average(sky, axis=0, weights=self._weight)
        return np.average((sky - mean) ** 2, axis=0, weights=self._weight)


def make_map(survey: Survey, **traits: Any) -> toast.Data:
    """The products `ml_*`, in a container of their own. The learned model stays in the survey."""
    data = without_products(survey.data)
    defaults = {"noise_estimator": tm.EstimateNoise(), "output_dir": None}
    tm.MessengerMapMaker(name="ml", **survey.pointing, **defaults | traits).apply(data)
    return data


def quiet_map(survey: Survey, **traits: Any) -> toast.Data:
    """For runs that are cut short, or whose data does not match the weights, on purpose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ml: ")
        return make_map(survey, **traits)


def compiled(job: Callable[[], T]) -> T:
    """The job's result, from a second run if the first had to compile or load a kernel."""
    with event.install_recorder("numba:compiler_lock") as compiling:
        result = job()
    return job() if compiling.buffer else result


def stopwatch(job: Callable[[], T], clock: Clock = time.process_time) -> tuple[T, float]:
    def once() -> tuple[T, float]:
        began = clock()
        return job(), clock() - began

    return compiled(once)


def beside_fft(survey: Survey, job: Callable[[], T]) -> tuple[T, float]:
    """The job's result, and the CPU seconds of the bare FFT pair just before and after it."""
    fft = one_pass.bare_fft(survey.data, time.process_time)
    before, result = [fft() for _ in range(3)], job()
    return result, float(np.median([*before, *(fft() for _ in range(3))]))


def whole_operator(survey: Survey, **traits: Any) -> tuple[toast.Data, dict[str, Any]]:
    (data, seconds), fft = beside_fft(survey, lambda: stopwatch(lambda: make_map(survey, **traits)))
    report = data["ml_report"]
    facts = ("passes", "converged", "subpixel", "noise_rounds", "timings")
    return data, {"seconds": seconds, "fft": fft} | {key: getattr(report, key) for key in facts}


def steps(survey: Survey, repeats: int = 3) -> dict[str, float]:
    """A pass with slope pointing, and a round of the estimator, in FFT pairs."""
    estimator = tm.EstimateNoise(out_model="one_round")
    (_, seconds), fft = beside_fft(survey, lambda: stopwatch(lambda: estimator.apply(survey.data)))
    system = one_pass.system_of(survey, noise_model=estimator.out_model, subpixel="slope")
    bare = one_pass.bare_fft(survey.data, time.process_time)
    job = one_pass.pass_job(system)
    ratios = [stopwatch(job)[1] / bare() for _ in range(repeats)]
    padded, one = one_pass.beside_fft(system, [job], 3, time.process_time)
    models = [ob[estimator.out_model] for ob in survey.data.obs]
    modes = np.mean([len(model.keys) - len(model.detectors) for model in models])
    return {
        "pass": float(np.median(ratios)),
        "padded": one / padded,
        "round": seconds / fft,
        "modes": float(modes),
    }


def peak_bytes(survey: Survey, **traits: Any) -> int:
    """Above the data. A new thread has none of the work buffers that earlier runs have left."""

    def once() -> int:
        with ThreadPoolExecutor(1) as fresh:
            tracemalloc.start()
            try:
                fresh.submit(quiet_map, survey, **traits).result()
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    return compiled(once)


def on_threads(survey: Survey, **traits: Any) -> list[float]:
    """Wall-clock seconds for the first observation alone, on one thread and on two."""
    first = replace(survey, data=without_products(survey.data))
    del first.data.obs[1:]
    seconds = []
    for threads in "12":
        with patch.dict(os.environ, OMP_NUM_THREADS=threads):
            seconds.append(stopwatch(lambda: quiet_map(first, **traits), time.perf_counter)[1])
    return seconds


def injected(survey: Survey, data: toast.Data, **traits: Any) -> np.ndarray:
    """The map of the sky alone, with the weights and pointing of the run that made `data`."""
    model = traits.get("noise_estimator", tm.EstimateNoise()).out_model
    fixed = {"noise_estimator": None, "noise_model": model, "subpixel": data["ml_report"].subpixel}
    return whole(quiet_map(survey, **traits | fixed | {"det_data": "sky"})["ml_map"])


def quality(window: Window, sky: np.ndarray, of_injected: np.ndarray) -> Quality:
    """The transfer function, and the noise with the transfer function divided out."""
    of_noise = sky - of_injected / INJECTED
    transfer = Quality.of(window, sky, of_noise).transfer
    assert transfer is not None
    noise = Quality.of(window, of_noise + window.patch.sky, None).noise
    return Quality(sky, noise / np.abs(transfer), transfer)


def bands(window: Window, found: Quality) -> dict[str, Any]:
    """As plain lists."""
    arrays = {"ell": window.ell, "noise": found.noise, "transfer": found.transfer}
    arrays["rms"] = 1e6 * window.rms(found.sky - window.patch.sky)
    return {key: np.asarray(values).tolist() for key, values in arrays.items()}
