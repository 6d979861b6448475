"""This package's mapmaker, with any of its solvers."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import toast

import toast_messenger as tm
from toast_messenger.io.inputs import Extension
from toast_messenger.solve.state import State
from toast_messenger.solve.system import System

from ..workloads import Workload
from .race import Code, Watcher


def make_map(survey: Workload, folder: Path | None, **traits: Any) -> toast.Data:
    """Run the whole operator. Its products, `ml_*`, are not left in the survey's data."""
    data = without_products(survey.data)
    tm.MessengerMapMaker(
        name="ml",
        pixel_pointing=survey.pixels,
        stokes_weights=survey.weights,
        output_dir=None if folder is None else str(folder),
        **traits,
    ).apply(data)
    return data


def our_preconditioner(survey: Workload) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The hit pixels, and the default solver's approximation to A⁻¹ on maps of them."""
    data = without_products(survey.data)
    pointing = {"pixel_pointing": survey.pixels, "stokes_weights": survey.weights}
    tm.BuildTemplates(name="ml", **pointing).apply(data)
    tm.SolveTemplates(name="ml", templates="ml_templates", output_dir=None).apply(data)
    mapping = data["ml_templates"].mapping
    (built,) = mapping.preconditioners.values()
    return mapping.system.survey.index.pixels, lambda r: built.apply(r, 1.0)


def without_products(data: toast.Data) -> toast.Data:
    """The same observations, in a container of their own."""
    other = toast.Data(data.comm, view=True)
    other.obs = list(data.obs)
    return other


def at_pixels(sky: Any, pixels: np.ndarray) -> np.ndarray:
    """The rows of a PixelData at some global pixels."""
    submap, offset = sky.distribution.global_pixel_to_submap(pixels)
    return np.array(sky.data[submap, offset], float)


def contender(survey: Workload, pixels: np.ndarray, folder: Path, **traits: Any) -> Code:
    """The solver never stops itself, so that it meets the same judge as the peers."""

    def code(iter_max: int, watcher: Watcher) -> None:
        probe = plugged_in(_Watching(watcher, pixels))
        make_map(survey, folder, iter_max=iter_max, diagnostics=[probe], **traits)

    traits = {"tolerance": 1e-6} | traits
    return code


class _Watching(Extension):
    """It costs nothing, where a callback would build a PixelData for each iterate."""

    def __init__(self, watcher: Watcher, pixels: np.ndarray) -> None:
        self._watcher, self._pixels = watcher, pixels

    def see_iterate(self, system: System, state: State) -> None:
        numbers = system.survey.index.add  # these pixels all have their numbers already
        self._watcher(state.passes, lambda: system.sky(state.x)[numbers(self._pixels)])


def plugged_in(extension: Extension) -> toast.ops.Operator:
    """An operator for the mapmaker's `diagnostics`."""

    class Probe(toast.ops.Operator):
        def _extension(self) -> Extension:
            return extension

    return Probe(name="probe")
