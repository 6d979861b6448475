"""Passes and CPU seconds of the solve alone, for each choice of preconditioner.

python -m workflows.preconditioning --workloads ground satellite --choices auto split binned
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

import toast_messenger as tm

from .common.tables import markdown
from .simulations import raster, workloads

COOLING = "4x2"
WORKLOADS: dict[str, Callable[[float], Any]] = {
    "ground": workloads.ground,
    "large": workloads.large_ground,
    "shallow": partial(workloads.ground, knee=2.0, alpha=1.0),
    "weak": partial(workloads.ground, knee=0.01, alpha=1.0),
    "satellite": workloads.satellite,
    "raster": lambda scale: raster.simulate_raster(round(600 * scale**0.5)),
}
CHOICES: dict[str, dict[str, Any]] = {
    "auto": {},
    "split": {"preconditioner": "split"},
    "binned": {"preconditioner": "binned"},
    "cooled": {"cooling": COOLING},
    "cooled-binned": {"preconditioner": "binned", "cooling": COOLING},
    "pcg": {"solver": "pcg"},
}


def compare(name: str, args: argparse.Namespace) -> Iterator[list[str]]:
    """A row for each choice. Its time includes building the preconditioner."""
    survey = WORKLOADS[name](args.scale)
    data = survey.data
    build = tm.BuildTemplates(
        name="built",
        pixel_pointing=survey.pixels,
        stokes_weights=survey.weights,
        subpixel="nearest",
    )
    for choice in args.choices:
        solver = tm.SolveTemplates(
            name="ml",
            templates="built_templates",
            subpixel="nearest",
            output_dir=None,
            iter_max=args.iter_max,
            preconditioner_memory=args.memory,
            **CHOICES[choice],
        )
        build.cooling, seconds = CHOICES[choice].get("cooling", "none"), []
        for _ in range(args.repeats):
            build.apply(data)  # anew, since templates keep the preconditioners built for them
            began = time.process_time()
            solver.apply(data)
            seconds.append(time.process_time() - began)
        report = data["ml_report"]
        passes = str(report.passes) if report.converged else f"over {args.iter_max}"
        pixels = str(np.count_nonzero(data["ml_hits"].data))
        yield [name, pixels, choice, report.preconditioner, passes, f"{min(seconds):.2f}"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--workloads", nargs="+", choices=WORKLOADS, default=["ground", "satellite"])
    add("--choices", nargs="+", choices=CHOICES, default=["auto", "split", "binned"])
    add("--scale", type=float, default=1.0, help="multiplies the samples")
    add("--memory", type=float, default=4.0, help="preconditioner_memory, in gigabytes")
    add("--iter-max", type=int, default=5000)
    add("--repeats", type=int, default=2, help="the fastest of so many counts")
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*χ² per degree")  # the raster's sub-pixel sources
        rows = [row for name in args.workloads for row in compare(name, args)]
    print(markdown(["workload", "pixels", "choice", "built", "passes", "seconds"], rows))


if __name__ == "__main__":
    main()
