"""toast.ops.MapMaker: one offset template, and all the pointing kept in memory."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import toast
from astropy import units as u
from toast.observation import default_values as defaults

from ..common.maps import whole
from ..simulations.workloads import Workload
from .messenger import without_products
from .race import Code, Watcher

_CLEANED = "cleaned_so_far"


def contender(survey: Workload, pixels: np.ndarray, folder: Path, step: float, band: int) -> Code:
    """`step` is the offsets' length in seconds, `band` their `precond_width`; 0 for no prior."""

    def code(iter_max: int, watcher: Watcher) -> None:
        data, passes = without_products(survey.data), itertools.count()
        binning = toast.ops.BinMap(
            pixel_pointing=survey.pixels, stokes_weights=survey.weights, full_pointing=True
        )

        class Offset(toast.templates.Offset):
            def _apply_precond(self, *args: Any, **kwargs: Any) -> None:
                """The solver calls this once an iteration."""
                watcher(next(passes), lambda: whole(_map_so_far(data, binning, self), pixels))
                super()._apply_precond(*args, **kwargs)

        offsets = Offset(
            name="offsets",
            step_time=step * u.s,
            noise_model=defaults.noise_model,
            use_noise_prior=band > 0,
            precond_width=max(band, 1),
            good_fraction=0.0,  # an offset that is cut leaves its good samples' drift in the map
        )
        before = [set(ob.detdata) for ob in data.obs]
        try:
            toast.ops.MapMaker(
                name="destriped",
                binning=binning,
                template_matrix=toast.ops.TemplateMatrix(templates=[offsets]),
                iter_min=iter_max,  # or it gives up as soon as it slows down
                iter_max=iter_max,
                convergence=0.0,
                output_dir=str(folder),
            ).apply(data)
        finally:
            for ob, keys in zip(data.obs, before, strict=True):
                for key in set(ob.detdata) - keys:
                    del ob.detdata[key]

    return code


def _map_so_far(data: toast.Data, binning: Any, offsets: Any) -> Any:
    """Bin the signal less the present offsets, with the solver's own flags and covariance."""
    toast.ops.Copy(detdata=[(defaults.det_data, _CLEANED)]).apply(data)
    negative = data["destriped_solve_amplitudes"][offsets.name].duplicate()
    negative *= -1.0
    in_use, offsets.det_data = offsets.det_data, _CLEANED
    for detector in data.all_local_detectors():
        offsets.add_to_signal(detector, negative)
    offsets.det_data = in_use
    same = ("pixel_pointing", "stokes_weights", "pixel_dist", "covariance", "full_pointing")
    flags = ("det_flags", "det_flag_mask", "shared_flags", "shared_flag_mask")
    traits = {key: getattr(binning, key) for key in (*same, *flags)}
    toast.ops.BinMap(name="so_far", binned="so_far", det_data=_CLEANED, **traits).apply(data)
    return data.pop("so_far")
