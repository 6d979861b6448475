"""sotodlib's MLMapmaker, learning its own `NmatDetvecs`. It needs the `peers` extra.

Its TOAST operator ignores sample flags, though the mapmaker within can solve for cut samples. Here
the detectors' flags become such cuts, and are bridged by straight lines before the noise is
estimated. Turnarounds are left in: their simulated data is good, and cutting them slows it.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import so3g
from sotodlib.toast.ops import MLMapmaker

from ..observatory.arrays import Survey
from ..observatory.sky_patch import Window
from .learned import Judge
from .messenger import without_products
from .race import GOAL

DOWNWEIGHT = [1e-4, 0.25, 0.5]
"""For its three lowest frequency bins, as ACT sets it. Without it the I map is far noisier."""
_LOOK_EVERY = 20


@dataclass
class Solved:
    sky: np.ndarray
    passes: int
    """Until it stays within GOAL of its last map."""
    seconds: float
    """For those passes and the set-up."""
    pass_seconds: float
    converged: bool
    """If not, the passes and seconds are lower bounds."""


class Contender:
    """`interpol` is nearest or bilinear, and `traits` go to the operator."""

    def __init__(self, survey: Survey, interpol: str, out: str, **traits: Any) -> None:
        self._survey, self._interpol, self._out = survey, interpol, out
        self._traits = {"downweight": DOWNWEIGHT} | traits
        self.noise: dict[str, Any] = {}
        """Each observation's noise matrix, once it is learned."""

    def race(self, window: Window, patience: float) -> Solved:
        """Iterate until the last quarter of the steps has moved the map by less than GOAL, or for
        `patience` CPU seconds. The time spent on looking is not counted."""
        maps: list[np.ndarray] = []
        times: list[float] = []
        judge, began = Judge(window), time.process_time()

        def settled() -> bool:
            return judge.error(maps[len(maps) * 3 // 4 - 1], maps[-1]) < GOAL

        def look(sky: np.ndarray) -> bool:
            nonlocal began
            times.append(time.process_time() - began)
            maps.append(sky[judge.pixels].astype(np.float32))
            done = times[-1] > patience or (len(maps) % _LOOK_EVERY == 0 and settled())
            began = time.process_time() - times[-1]
            return done and len(maps) > 1

        sky = self.solve("signal", look)
        errors = [np.inf, *(judge.error(earlier, maps[-1]) for earlier in maps)]
        passes = max(i for i, error in enumerate(errors) if error > GOAL) + 1
        return Solved(sky, passes, times[passes - 1], float(np.median(np.diff(times))), settled())

    def map_of(self, key: str, passes: int) -> np.ndarray:
        """Another signal's map, with the weights that `race` learned."""
        steps = iter(range(passes - 1, -1, -1))
        return self.solve(key, lambda _: next(steps) == 0)

    def solve(self, key: str, done: Callable[[np.ndarray], bool]) -> np.ndarray:
        """The (pixel, Stokes) map at which `done` first says so. The noise is learned once."""
        noise = self.noise
        last: list[np.ndarray] = []

        class Watched(MLMapmaker):
            def _load_noise_model(self, ob: Any, *_: Any) -> tuple[Any, None]:
                return noise.get(ob.name), None

            def _wrap_obs(self, ob: Any, dets: list[str], passinfo: Any) -> Any:
                return _with_cuts(super()._wrap_obs(ob, dets, passinfo), ob, dets)

            def _apply_mapmaker(self, mapmaker: Any, x0: Any, *_: Any) -> tuple[None, None]:
                noise.update({entry.id: entry.nmat for entry in mapmaker.data})
                for step in mapmaker.solve(maxiter=np.inf, maxerr=0.0, x0=x0):
                    last[:] = [np.asarray(step.x[1]).reshape(3, -1).T]
                    if done(last[0]):
                        break
                return None, None

        Watched(
            area=self._survey.pixels.fits_header,
            det_data=key,
            out_dir=self._out,
            interpol=self._interpol,
            tiled=False,
            verbose=0,
            write_hits=False,
            write_rhs=False,
            write_bin=False,
            write_div=None,
            **self._traits,
        ).apply(without_products(self._survey.data))
        return last[0]


def _with_cuts(tod: Any, ob: Any, dets: list[str]) -> Any:
    """Only invalid samples are cut: TOAST's lowest bit."""
    cuts = tod.flags.glitch_flags.ranges
    for i, (det, signal) in enumerate(zip(dets, tod.signal, strict=True)):
        bad = ob.detdata["flags"][det][: signal.size] & 1 != 0
        if bad.any():
            cuts[i] = so3g.proj.Ranges.from_mask(bad)
            signal[bad] = np.interp(np.flatnonzero(bad), np.flatnonzero(~bad), signal[~bad])
    return tod
