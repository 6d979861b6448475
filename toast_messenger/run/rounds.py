"""Learning the noise and the map in turns, so that the noise model does not learn the sky."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import ranks
from ..io.estimates import Estimator
from ..io.intake import Selection
from ..io.pixel_mask import PixelMask
from ..io.reading import Reading, Request, TemplateSet
from ..io.residuals import SolvedSky, visit_residuals
from ..solve import plan
from ..solve.system import System
from . import subpixel
from .outliers import Glitches, OutlierSearch

MOST_ROUNDS = 8
_ROUGH = 3.0
"""The tolerance of a map that serves only to take the sky out of the noise estimate."""
_SETTLED = 1.25
"""A factor in the weight of any scale. Such an error in the weights costs about 1% in variance."""
_FEW = 0.1
"""The share by which the bright pixels may still grow in the last round."""


@dataclass(frozen=True)
class Learning:
    """The names are those of the traits."""

    max_modes: int
    lines: bool
    rounds: int | None
    find_bright: bool
    cut_glitches: bool


@dataclass
class Learned:
    """What the rounds leave, besides the noise model in each observation."""

    sets: dict[tuple[str, str], TemplateSet] = field(default_factory=dict)
    rounds: int = 0
    seconds: float = 0.0
    settled: bool = True
    subpixel: str = "auto"
    """The pointing that the rough maps used."""
    bright: PixelMask | None = None
    glitches: Glitches = field(default_factory=Glitches)
    sky: SolvedSky | None = None
    """The latest rough map."""


class Rounds:
    """Collective. Each round reads the data again, so nothing needs to stay in memory."""

    def __init__(
        self,
        name: str,
        data: Any,
        detectors: Sequence[str] | None,
        request: Callable[[], Request],
        everything: Selection,
    ) -> None:
        """The rough maps are of `everything`, which holds all of the request's splits."""
        self._name, self._data, self._detectors = name, data, detectors
        self._request, self._everything = request, everything
        self._inputs, self._learned = request().inputs, Learned()
        self._inputs.extensions.append(self._learned.glitches)
        self._geometry: Any = None
        self._n_bright, self._contrast = 0, np.empty(0)

    def run(self, learning: Learning, options: plan.Options) -> Learned:
        learned, estimator = (
            self._learned,
            Estimator(self._inputs, learning.max_modes, learning.lines),
        )
        whole = self._request().selections(self._data) == [self._everything]
        weights, grew = None, False
        while True:
            self._visit(estimator.store)
            learned.rounds += 1
            if learned.rounds == learning.rounds:
                break
            may_end = learning.rounds is None and weights is not None
            sets = self._read(rough=not (may_end and whole))
            given = next(iter(sets.values()))
            before, weights = weights, np.maximum(given.mapping.response.weight, 1e-300)
            if may_end:
                change = np.abs(np.log(weights / before))[given.mapping.wavelengths()].max()
                learned.settled = bool(change < np.log(_SETTLED)) and not grew
                if learned.settled or learned.rounds == MOST_ROUNDS:
                    learned.sets = sets if whole else {}
                    break
            self._solve(given, options)
            del sets, given
            if learning.find_bright or learning.cut_glitches:
                grew = self._find_outliers(learning)
                estimator.mask = learned.bright
        learned.sets = learned.sets or self._read(rough=False)
        return learned

    def _read(self, rough: bool) -> dict[tuple[str, str], TemplateSet]:
        request = self._request()
        request.inputs.extensions.append(self._learned.glitches)
        if rough:
            inputs = replace(request.inputs, signals=request.inputs.signals[:1])
            request = Request(inputs, lambda _: [self._everything])
        request.geometry, request.bright = self._geometry, self._learned.bright
        if self._learned.sky is not None:
            self._learned.sky.system.survey.blocks = []  # only its map is still needed
        reading = Reading(self._name, request)
        reading.feed(self._data, self._detectors, True, False)
        sets = reading.finish(self._data)
        self._geometry = request.inputs.pointing.geometry
        return sets

    def _solve(self, given: TemplateSet, options: plan.Options) -> None:
        learned = self._learned
        learned.subpixel, maps = subpixel.choose([given], learned.subpixel, options)
        start, slopes = maps[0] if maps else None, given.mapping.sloped.system.slopes
        if start is None and learned.sky is not None:
            start = carried(learned.sky, given.mapping.system)
        given = given.under(learned.subpixel)
        state = subpixel.rough_solve(given, options, max(options.tolerance, _ROUGH), start)
        learned.sky = SolvedSky(given.mapping.system, state.x)
        assert slopes is not None
        self._contrast = slopes.contrast(given.mapping.system.sky(state.x))

    def _find_outliers(self, learning: Learning) -> bool:
        """Returns whether the mask grew by much."""
        learned, geometry = self._learned, self._geometry
        assert learned.sky is not None
        search, comm = OutlierSearch(learned.sky.system), self._data.comm.comm_world
        self._visit(search.add)
        found = search.bright_pixels(geometry.lattice, self._contrast)
        if learned.bright is not None:
            found = found[~learned.bright.holds(found)]
        count = ranks.total(comm, found.size)
        bright = learned.bright
        if count:
            bright = (bright or PixelMask(geometry.n_pix)).with_pixels(found, comm)
        if learning.cut_glitches:
            learned.glitches.add(search.single(), bright)
        if not learning.find_bright:
            return False
        learned.bright, self._n_bright = bright, self._n_bright + count
        return count > _FEW * self._n_bright

    def _visit(self, act: Callable[..., None]) -> None:
        def choose(ob: Any) -> list[str]:
            local = ob.select_local_detectors(self._detectors, self._inputs.det_mask)
            return self._everything.of(ob, local)

        with ranks.together(self._data.comm.comm_world):  # which holds only groups' collectives
            visit_residuals(self._data.obs, self._inputs, choose, self._learned.sky, act)


def carried(sky: SolvedSky, system: System) -> np.ndarray:
    """A solved map at another system's pixels; zero where it has none. Collective."""
    old, new = sky.system.survey.index.pixels, system.survey.index.pixels
    _, here, there = np.intersect1d(new, old, assume_unique=True, return_indices=True)
    return system.agreed(here, sky.system.sky(sky.x)[there])
