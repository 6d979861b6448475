"""Time the default mapmaker on arrays under atmosphere, with flags and learned noise.

    OMP_NUM_THREADS=1 python -m workflows.array_benchmark
    OMP_NUM_THREADS=1 python -m workflows.array_benchmark --workloads array38 --parts run steps

Results gather in the output folder, and arrays.md and arrays.png are made from all that is there.
Our parts are measured whenever they are asked for. sotodlib's are measured once for each workload.

  run       the whole operator, with default settings
  nearest   the same with subpixel="nearest"
  steps     one pass, and one round of the noise estimator
  memory    the peak of what the operator allocates
  threads   one observation on one thread and on two, by the wall clock
  quality   the transfer function and the noise of `run`
  error     how far `run` stopped from its converged map
  sotodlib, sotodlib-bilinear   MLMapmaker's time to the same error, and its map's quality
"""

import argparse
import json
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import toast

import toast_messenger as tm

from .benchmarks import learned, scoreboard
from .benchmarks.one_pass import sample_count
from .benchmarks.race import GOAL
from .common.maps import whole
from .observatory.arrays import WORKLOADS, Design, simulate
from .observatory.sky_patch import Window

PEERS = {"sotodlib": "nearest", "sotodlib-bilinear": "bilinear"}
PARTS = ["run", "nearest", "steps", "memory", "threads", "quality", "error", *PEERS]
PLAN = {
    "array38": ["run", "nearest", "steps", "memory", "quality", "error", *PEERS],
    "array122": ["run", "nearest", "steps", "memory", "threads", "quality"],
    "array434": ["run", "steps", "memory"],
    "array38-fine": ["run", "nearest"],
    "array122-fine": ["run", "nearest", "quality"],
    "array434-fine": ["run"],
    "array38-long": ["run"],
    "wide": ["run", "nearest", "steps", "quality"],
    "wide-demodulated": ["run", "steps", "quality"],
    "wafer": ["run", "steps"],
}
"""The parts that are measured unless `--parts` is given."""
_MODEL = tm.EstimateNoise().out_model


class Bench:
    """One workload, and what has been measured on it, which is kept in `{name}.json`."""

    def __init__(self, name: str, design: Design, args: argparse.Namespace) -> None:
        self._args, self._path = args, args.out / f"{name}.json"
        self._traits = args.traits
        self.survey = simulate(design, args.out)
        observations = self.survey.data.obs
        stamp = f"{design} {observations[0].detdata['signal'].data[0].std():.7g}"
        self.scores: dict[str, Any] = {
            "stamp": stamp,
            "detectors": len(observations[0].telescope.focalplane.detectors),
            "samples": sample_count(self.survey.data),
        }
        if self._path.exists() and (kept := _read(self._path))["stamp"] == stamp:
            self.scores = kept
        else:
            self._path.with_suffix(".npz").unlink(missing_ok=True)

    def measure(self, part: str) -> None:
        survey, traits = self.survey, self._traits
        jobs: dict[str, Callable[[], Any]] = {
            "run": lambda: self._run[1],
            "nearest": self._nearest,
            "steps": lambda: learned.steps(survey),
            "memory": lambda: learned.peak_bytes(survey, **traits),
            "threads": lambda: learned.on_threads(survey, **traits),
            "quality": self._quality,
            "error": self._error,
        }
        self.scores[part] = self._peer(part) if part in PEERS else jobs[part]()
        text = json.dumps(self.scores, indent=1, default=lambda scalar: scalar.item())
        self._path.write_text(text, encoding="utf-8")

    @cached_property
    def _run(self) -> tuple[toast.Data, dict[str, Any], list[Any]]:
        """The products, the cost, and the noise models, which later runs overwrite."""
        data, cost = learned.whole_operator(self.survey, **self._traits)
        cost["pixels"] = int(np.count_nonzero(data["ml_hits"].data))
        self.scores["run"] = cost = cost | {"traits": self._traits}
        return data, cost, [ob[_MODEL] for ob in data.obs]

    @cached_property
    def _window(self) -> Window:
        """Its hits are kept, so that every code is judged in the same bands and pixels."""
        path = self._path.with_suffix(".npz")
        if not path.exists():
            brief = {"iter_max": 1, "noise_rounds": 1, "subpixel": "nearest"}
            data = self._run[0] if "_run" in vars(self) else learned.quiet_map(self.survey, **brief)
            np.savez_compressed(path, hits=whole(data["ml_hits"]), rcond=whole(data["ml_rcond"]))
        with np.load(path) as kept:
            return Window(self.survey.patch, kept["hits"], kept["rcond"], order=4)

    def _nearest(self) -> dict[str, Any]:
        return learned.whole_operator(self.survey, **self._traits | {"subpixel": "nearest"})[1]

    def _quality(self) -> dict[str, Any]:
        data, _, models = self._run
        for ob, model in zip(data.obs, models, strict=True):
            ob[_MODEL] = model
        of_sky = learned.injected(self.survey, data, **self._traits)
        quality = learned.quality(self._window, whole(data["ml_map"]), of_sky)
        return learned.bands(self._window, quality)

    def _error(self) -> float:
        data, judge = self._run[0], learned.Judge(self._window)
        tight = {"tolerance": GOAL / 30, "iter_max": 4 * data["ml_report"].passes}
        converged = learned.quiet_map(self.survey, **self._traits | tight)
        return judge.error(*(whole(run["ml_map"], judge.pixels) for run in (data, converged)))

    def _peer(self, part: str) -> dict[str, Any]:
        from .benchmarks.detvecs import Contender

        kept, patience = self.scores.get(part), self._args.patience
        if kept is not None and (kept["converged"] or kept["patience"] >= patience):
            return kept
        code, window = Contender(self.survey, PEERS[part], str(self._args.out)), self._window
        solved, fft = learned.beside_fft(self.survey, lambda: code.race(window, patience))
        quality = learned.quality(window, solved.sky, code.map_of("sky", solved.passes))
        cost = {key: value for key, value in vars(solved).items() if key != "sky"}
        return cost | {"fft": fft, "patience": patience, "quality": learned.bands(window, quality)}


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8"))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--workloads", nargs="*", choices=WORKLOADS, default=list(PLAN), help="none: only report")
    add("--parts", nargs="+", choices=PARTS, help="by default, a few for each workload")
    add("--skip", nargs="+", choices=PARTS, default=[], help="parts to leave out")
    add("--scale", type=float, default=1.0, help="multiplies the length of the observations")
    add("--minutes", type=float, help="the length of each observation, for any workload")
    add("--patience", type=float, default=60.0, help="CPU seconds for each solve by sotodlib")
    add("--traits", type=json.loads, default={}, help="JSON, in place of the mapmaker's defaults")
    add("--out", type=Path, default=Path("benchmark_out"), help="the output folder")
    return parser


def _chosen_parts(name: str, args: argparse.Namespace) -> list[str]:
    """In the order of PARTS. What cannot be measured here is named and left out."""
    design, wanted = WORKLOADS[name], set(args.parts or PLAN[name]) - set(args.skip)
    impossible, reason = set(), ""
    if find_spec("sotodlib") is None:
        impossible = set(PEERS if design.pairs else PARTS)
        reason = "sotodlib is not installed (pip install '.[peers]')"
    elif design.arcmin is None:
        impossible, reason = set(PEERS), "sotodlib's operator makes no HEALPix maps"
    if left_out := wanted & impossible:
        print(f"{name}: leaving out {', '.join(sorted(left_out))}, since {reason}.")
    return [part for part in PARTS if part in wanted - impossible]


def _warm_up(args: argparse.Namespace) -> None:
    """Compile the kernels. A timed run that still meets a new one is made again."""
    survey = simulate(replace(WORKLOADS["array38"], minutes=1.0), args.out)
    learned.quiet_map(survey, **{"iter_max": 3, "noise_rounds": 2} | args.traits)


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, Any]]:
    parser = _parser()
    args = parser.parse_args(argv)
    if os.environ.get("OMP_NUM_THREADS") != "1" or toast.get_world()[1] > 1:
        parser.error("times are for one core: set OMP_NUM_THREADS=1, and run one process")
    lengths = {w: args.scale * (args.minutes or WORKLOADS[w].minutes) for w in args.workloads}
    if short := [name for name, minutes in lengths.items() if minutes < 0.25]:
        parser.error(f"{short[0]} needs scans of 15 seconds or more: raise --scale or --minutes")
    args.out.mkdir(parents=True, exist_ok=True)
    warm = False
    for name in args.workloads:
        if not (parts := _chosen_parts(name, args)):
            continue
        if not warm:
            _warm_up(args)
            warm = True
        bench = Bench(name, replace(WORKLOADS[name], minutes=lengths[name]), args)
        for part in parts:
            print(f"{name}: measuring {part}", flush=True)
            bench.measure(part)
        del bench
    paths = {name: args.out / f"{name}.json" for name in WORKLOADS}
    scores = {name: _read(path) for name, path in paths.items() if path.exists()}
    print(text := scoreboard.tables(scores))
    (args.out / "arrays.md").write_text(text + "\n", encoding="utf-8")
    if (figure := scoreboard.plot(scores)) is not None:
        figure.savefig(args.out / "arrays.png", dpi=80)
    return scores


if __name__ == "__main__":
    main()
