"""Learning the noise and the map in turns, so that the noise model does not learn the sky."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import ranks
from ..observations.noise.estimates import Estimator
from ..observations.noise.residuals import SolvedSky, visit_residuals
from ..observations.pointing.mask import PixelMask
from ..observations.survey.prepared import TemplateSet
from ..precondition.preconditioner import overshoot
from ..solve.driver import Solver
from . import subpixel
from .outliers import Glitches, OutlierSearch
from .reader import Reader
from .settings import JobSettings, Splits
from .solving import rough_solve

MOST_ROUNDS = 8
_SETTLED = 1.25
"""A factor in the weight of any scale. Such an error in the weights costs about 1% in variance."""
_BRIGHT = 2.0
"""A sky that explains this many times what noise does has shaped the first noise model."""
_OVERSHOOT = 60.0
"""The largest eigenvalue of BA. Fresh preconditioners have shown up to 17, and a stale one 7000."""
_FEW = 0.1
"""The share by which the bright pixels may still grow in the last round."""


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

    def start_for(self, given: TemplateSet, settings: JobSettings) -> np.ndarray | None:
        """The rough map, if it is of the same data and the solver may start anywhere."""
        same = given is next(iter(self.sets.values())) and settings.splits.is_whole
        if (
            self.sky is None
            or not same
            or settings.solving.options.solver is not Solver.ACCELERATED
        ):
            return None
        return self.sky.on(given.prepared.system)


class Rounds:
    """Collective. Each round reads the data again, so nothing needs to stay in memory."""

    def __init__(self, settings: JobSettings, data: Any, detectors: Sequence[str] | None) -> None:
        assert settings.read is not None and settings.learning is not None
        self._settings, self._data, self._detectors = settings, data, detectors
        self._learning, self._learned = settings.learning, Learned()
        self._whole = Splits(settings.splits.pattern)
        """The rough maps are of all splits together."""
        extensions = (*settings.read.extensions, self._learned.glitches)
        self._read_settings = replace(settings.read, extensions=extensions)
        self._n_bright = 0
        self._preconditioners: dict[Any, Any] = {}

    def run(self) -> Learned:
        learning, learned, began = self._learning, self._learned, time.perf_counter()
        estimator = Estimator(
            self._read_settings, learning.max_modes, learning.lines, learning.cut_bad_detectors
        )
        whole, weights, grew = self._settings.splits.is_whole, None, False
        estimator.doubts_bumps = learning.noise_rounds is None
        while True:
            self._visit(estimator.store)
            learned.rounds += 1
            if estimator.doubts_bumps:
                self._try_bumps_as_sky(estimator)
            if learned.rounds == learning.noise_rounds:
                break
            may_end = learning.noise_rounds is None and weights is not None
            sets = self._read(rough=not (may_end and whole))
            given = next(iter(sets.values()))
            before, weights = weights, np.maximum(given.prepared.response.weight, 1e-300)
            if may_end:
                change = np.abs(np.log(weights / before))[given.prepared.wavelengths()].max()
                learned.settled = bool(change < np.log(_SETTLED)) and not grew
                if learned.settled or learned.rounds == MOST_ROUNDS:
                    learned.sets = sets if whole else {}
                    self._hand_on_preconditioner(given)
                    break
            if self._solve(given) > _BRIGHT and learned.rounds == 1:
                estimator.forget()
            if learning.find_bright or learning.cut_glitches:
                grew, estimator.mask = self._find_outliers(given), learned.bright
            del sets, given
        learned.sets = learned.sets or self._read(rough=False)
        learned.seconds = time.perf_counter() - began
        return learned

    def _try_bumps_as_sky(self, estimator: Estimator) -> None:
        """A round on a map whose weights ignore the lines and bumps, kept if it fits better."""
        learned, comm = self._learned, self._data.comm.comm_world
        key = self._read_settings.noise_model
        if ranks.total(comm, len(estimator.smoothed)):
            first = [(ob, ob[key]) for ob in self._data.obs if key in ob]
            for ob, model in estimator.smoothed:
                ob[key] = model
            self._solve(next(iter(self._read(rough=True).values())))
            estimator.forget()
            before, estimator.log_determinant = estimator.log_determinant, 0.0
            self._visit(estimator.store)
            learned.rounds += 1
            if ranks.total(comm, estimator.log_determinant - before) > 0.0:
                for ob, model in first:
                    ob[key] = model
                learned.sky, learned.subpixel = None, "auto"
                estimator.forget()
        estimator.doubts_bumps, estimator.smoothed = False, []

    def _read(self, rough: bool) -> dict[tuple[str, str], TemplateSet]:
        settings, read = self._settings, replace(self._read_settings, mask=self._learned.bright)
        if rough:
            extensions = tuple(e for e in read.extensions if not e.only_watches)
            read = replace(read, signals=read.signals[:1], extensions=extensions)
            settings = replace(settings, splits=self._whole, levels=None)
        if self._learned.sky is not None:
            self._learned.sky.system.survey.blocks = []  # only its map is still needed
        reader = Reader(replace(settings, read=read))
        reader.feed(self._data, self._detectors, True, False)
        return reader.finish(self._data)

    def _solve(self, given: TemplateSet) -> float:
        """Returns the χ² that the map explains for each unknown, which is one for pure noise."""
        learned, options = self._learned, self._settings.solving.options
        learned.subpixel, states = subpixel.choose([given], learned.subpixel, options)
        given = given.under(learned.subpixel)
        start = None if learned.sky is None else learned.sky.on(given.prepared.system)
        state = states[0] if states else rough_solve(given, options, start)
        self._preconditioners = given.prepared.preconditioners
        learned.sky = SolvedSky(given.prepared.system, state.x)
        explained = given.templates.chi2 - state.history[-1].chi2
        return explained / max(given.prepared.system.n_unknown, 1)

    def _hand_on_preconditioner(self, given: TemplateSet) -> None:
        """Once the weights have settled the last one may still serve, for the same unknowns."""
        learned, new = self._learned, given.prepared.system
        assert learned.sky is not None
        old = learned.sky.system
        same = np.array_equal(old.survey.index.pixels, new.survey.index.pixels)
        same = same and np.array_equal(old.binning.solved, new.binning.solved)
        if learned.settled and all(ranks.everyone(new.comm, same)):
            given = given.under(learned.subpixel)
            system, b = given.prepared.system, given.templates.vector(1.0)
            given.prepared.preconditioners |= {
                key: built
                for key, built in self._preconditioners.items()
                if built.sees_stripes and overshoot(built, system, b) < _OVERSHOOT
            }

    def _find_outliers(self, given: TemplateSet) -> bool:
        """Returns whether the bright pixels grew by much."""
        learned, geometry = self._learned, self._read_settings.pointing.geometry
        slopes, comm = given.prepared.sloped.system.slopes, self._data.comm.comm_world
        assert learned.sky is not None and slopes is not None
        search, bright = OutlierSearch(learned.sky.system), learned.bright
        self._visit(search.add)
        contrast = slopes.contrast(learned.sky.system.sky(learned.sky.x))
        found = search.bright_pixels(geometry.lattice, contrast)
        found = found if bright is None else found[~bright.holds(found)]
        if count := ranks.total(comm, found.size):
            bright = (bright or PixelMask(geometry.n_pix)).with_pixels(found, comm)
        if self._learning.cut_glitches:
            learned.glitches.add(search.single(), bright)
        if not self._learning.find_bright:
            return False
        learned.bright, self._n_bright = bright, self._n_bright + count
        return count > _FEW * self._n_bright

    def _visit(self, act: Callable[..., None]) -> None:
        settings, (everything,) = self._read_settings, self._whole.named()

        def choose(ob: Any) -> list[str]:
            local = ob.select_local_detectors(self._detectors, settings.det_mask)
            return everything.of(ob, settings.pointing.mapped(local))

        with ranks.together(self._data.comm.comm_world):  # which holds only groups' collectives
            visit_residuals(self._data.obs, settings, choose, self._learned.sky, act)
