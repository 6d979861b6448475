"""One trip through the data, from an operator's first `exec` to its `finalize`.

A Pipeline may call `exec` a different number of times on each rank, so only the first call and
`finish` communicate over the world. An error in between waits for `finish`, and is raised on all.
Under `Pipeline.load_apply` a group with no observation never calls `exec` at all, so there even
the first call stays within the group unless it needs a fact about the whole survey.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .. import ranks
from ..cores import count_shares
from ..memory import require_memory
from ..observations.coverage import Coverage
from ..observations.loading import UNREADABLE_KEY, UnreadableObservation, loaded, needs_loading
from ..observations.noise.extremes import NoiseRange, find_noise_range
from ..observations.noise.models import is_mixed
from ..observations.pointing.bounds import find_geometry, leave_bounds, wants_bounds
from ..observations.pointing.frames import frame_mismatch
from ..observations.pointing.mask import PixelMask
from ..observations.settings import Selection
from ..observations.streams import Streams
from ..observations.survey.blocks import mark_submaps
from ..observations.survey.builder import OUT_OF_CORE, SurveyBuilder, block_bytes
from ..observations.survey.prepared import PreparedSurvey, TemplateSet
from .progress import Progress
from .settings import JobSettings


class NoGoodSample(ValueError):
    def __init__(self, message: str, label: str = "") -> None:
        super().__init__(message)
        self.label = label
        """That of the split."""


class Reader:
    def __init__(
        self,
        job: JobSettings,
        earlier: dict[str, PreparedSurvey] | None = None,
        piecemeal: bool = False,
    ) -> None:
        """`piecemeal` says that some groups may come to `finish` without any `feed`."""
        assert job.read is not None
        self._job, self._name, self._settings = job, job.name, job.read
        self._earlier, self._piecemeal = earlier, piecemeal
        for survey in (earlier or {}).values():
            self._settings = replace(job.read, pointing=survey.settings.pointing)
            survey.settings = replace(survey.settings, extensions=job.read.extensions)
        self._builders: dict[Selection, SurveyBuilder] = {}
        self.coverage: dict[Selection, Coverage] = {}
        self._started = False
        self._error: Exception | None = None
        self._seen: dict[tuple[str, str], int] = {}
        self._skipped: dict[str, str] = {}
        self._deferred: dict[int, Any] = {}
        self._seconds = 0.0
        self.surveys: dict[str, PreparedSurvey] = {}

    def feed(self, data: Any, detectors: Sequence[str] | None, whole: bool, load: bool) -> None:
        """`whole` says that all ranks make this call together, with all the detectors wanted."""
        began = time.perf_counter()
        with Progress(data.comm, f"{self._name}: reading", len(data.obs), "obs", whole) as progress:
            for ob in data.obs:
                if whole and ranks.total(data.comm.comm_group, int(self._error is not None)):
                    break
                with self._catching():
                    self._visit(data, ob, detectors, whole, load)
                progress.step()
        with self._catching():
            self._start(data, detectors)
        self._seconds += time.perf_counter() - began
        if self._error is not None and data.comm.world_size == 1:
            raise self._error

    def finish(self, data: Any) -> dict[tuple[str, str], TemplateSet]:
        """The templates by the label of their selection and their detdata key. Collective."""
        comm, began = data.comm.comm_world, time.perf_counter()
        self.start(data)
        for ob in self._deferred.values():
            with self._catching():
                self._add_waiting(ob)
        ranks.raise_on_all(comm, self._error)
        self.skipped = {
            k: v for part in ranks.everyone(comm, self._skipped) for k, v in part.items()
        }
        for selection, builder in self._builders.items():
            self._require_samples(comm, selection, builder)
        geometry = self._settings.pointing.geometry
        hit = [builder.survey.index.pixels for builder in self._builders.values()]
        distribution = self._job.distribution.choose(data, geometry, self._touched, hit)
        for selection, builder in self._builders.items():
            self.coverage[selection] = self.coverage[selection].joined(comm)
            self.surveys[selection.label] = builder.finish(distribution)
        leave_bounds(self._settings.pointing)
        self.seconds = self._seconds + time.perf_counter() - began
        return {
            (selection.label, key): TemplateSet(
                self.surveys[selection.label],
                templates,
                self._peak,
                key,
                self.skipped,
                self.seconds,
                self._settings.subpixel,
                self.coverage[selection],
            )
            for selection, builder in self._builders.items()
            for key, templates in builder.templates.items()
        }

    def start(self, data: Any) -> None:
        """For ranks that were never fed. An error waits for `finish`."""
        with self._catching():
            self._start(data, None)

    @contextmanager
    def _catching(self) -> Iterator[None]:
        try:
            yield
        except ranks.OutOfStep:
            raise
        except Exception as error:
            self._error = self._error or error

    def _visit(
        self, data: Any, ob: Any, detectors: Sequence[str] | None, whole: bool, load: bool
    ) -> None:
        load = (load and hasattr(ob, "loader")) or needs_loading(ob, self._settings)
        if load and not whole:
            raise ValueError(
                f"Observation {ob.name!r} is not loaded, and {self._name!r} is given a few "
                "detectors at a time. Call load_apply on the Pipeline."
            )
        as_stored = load and len(ob.shared) == 0 and hasattr(ob.loader, "read_shared")
        try:
            if not load or self._settings.noise_model in ob:
                self._start(data, detectors)
            with loaded(ob) if load else nullcontext():
                self._start(data, detectors)  # some loaders bring the noise model
                self._add(data, ob, detectors, whole, as_stored)
        except UnreadableObservation as error:
            if not self._settings.skip_unreadable:
                raise
            self._skipped[ob.name] = error.reason

    def _start(self, data: Any, detectors: Sequence[str] | None) -> None:
        if self._started:
            return
        self._started = True
        job, settings, comm, old = self._job, self._settings, data.comm, self._earlier or {}
        ranged = (job.levels is not None and job.cooling_start is None) or settings.tau == "global"
        worldwide = ranged or job.splits.focalplane_key is not None or settings.mask_key is not None
        worldwide |= wants_bounds(settings.pointing.beams[0].pixels)
        scope = comm.comm_group if self._piecemeal and not worldwide else comm.comm_world
        ranks.roll_call(scope, f"starting {self._name!r}")
        if ranks.size(scope) == comm.world_size:
            count_shares(comm.comm_world_node)
        self._skipped |= data.get(UNREADABLE_KEY, {})
        for name, reason in data.get(UNREADABLE_KEY, {}).items():
            if not settings.skip_unreadable:
                raise UnreadableObservation(name, reason)
        source = settings.pointing
        if not hasattr(source, "geometry"):  # else an earlier trip has found it
            source.geometry = find_geometry(data, settings, scope)
        if settings.mask_key is not None:
            mask = PixelMask.read(data, settings.mask_key, source.geometry, scope)
            mask.add(settings.mask)
            self._settings = settings = replace(settings, mask=mask)
        noise = find_noise_range(data, settings) if ranged else NoiseRange()
        self._peak = job.cooling_start or noise.peak
        levels = [stage.lam for stage in job.levels(self._peak)] if job.levels else []
        selections = job.splits.of(data, settings.det_mask)
        self._touched = np.zeros(settings.pointing.geometry.n_submap, bool)
        with ranks.together(scope):
            if settings.pointing_cache == "memory" and not old:
                self._check_memory(data, detectors, selections)
            reusable = self._earlier is not None
            builders = {
                s: SurveyBuilder(
                    comm, settings, noise, levels, self._touched, reusable, old.get(s.label)
                )
                for s in selections
            }
        self._builders, self.coverage = builders, {s: Coverage() for s in selections}

    def _check_memory(
        self, data: Any, detectors: Sequence[str] | None, selections: list[Selection]
    ) -> None:
        n_sample = sum(
            len(selection.of(ob, ob.select_local_detectors(detectors, self._settings.det_mask)))
            * ob.n_local_samples
            for ob in data.obs
            for selection in selections
        )
        what = f"The pointing of {n_sample:.3g} samples"
        on_node = ranks.size(data.comm.comm_world_node)
        require_memory(block_bytes(self._settings, n_sample), what, OUT_OF_CORE, on_node)

    def _add(
        self, data: Any, ob: Any, detectors: Sequence[str] | None, whole: bool, as_stored: bool
    ) -> None:
        local = ob.select_local_detectors(detectors, self._settings.det_mask)
        with self._catching():
            self._refuse_repeats(data, ob, local)
            self._refuse_new_values(ob, local)
        for selection, builder in self._builders.items():
            with self._catching():
                self.coverage[selection].detectors.update(map(str, ob.local_detectors))
                if chosen := selection.of(ob, self._settings.pointing.mapped(local)):
                    streams = Streams(ob, chosen, self._settings, as_stored, selection.interval)
                    self.coverage[selection].add(streams.shared[self._settings.times], chosen)
                    if self._error is None and streams.detectors:
                        if not whole and is_mixed(streams):
                            streams.detach()
                        builder.add(streams)
        if whole:
            self._add_waiting(ob)
        else:
            self._deferred[id(ob)] = ob
        if whole and self._job.distribution.is_missing(data):
            self._mark_unmapped(ob, local)

    def _mark_unmapped(self, ob: Any, local: list[str]) -> None:
        """A distribution that is left in the data must serve TOAST's operators on any detector."""
        settings = replace(self._settings, signals=[], det_flags=None, extensions=())
        mapped = {det for selection in self._builders for det in selection.of(ob, local)}
        mask = getattr(settings.pointing.beams[0].pixels.detector_pointing, "det_mask", 0)
        if others := [det for det in ob.select_local_detectors(None, mask) if det not in mapped]:
            with suppress(ValueError):  # faults in what was left out are not this map's
                if (streams := Streams(ob, others, settings)).detectors:
                    mark_submaps(streams, self._touched)

    def _refuse_repeats(self, data: Any, ob: Any, detectors: list[str]) -> None:
        namesakes = {id(other) for other in data.obs if other is not ob and other.name == ob.name}
        for det in detectors:
            if (ob.name, det) in self._seen and self._seen[ob.name, det] not in namesakes:
                raise ValueError(
                    f"Observation {ob.name!r}, detector '{det}' was given to {self._name!r} twice. "
                    "Use detector sets that do not overlap. If an earlier run failed before its "
                    "finalize, that is now forgotten: run again."
                )
            self._seen[ob.name, det] = id(ob)

    def _refuse_new_values(self, ob: Any, detectors: list[str]) -> None:
        columns = {selection.column for selection in self._builders if selection.column}
        for key in {key for key, _ in columns}:
            for det in detectors:
                if (key, str(ob.telescope.focalplane[det][key])) not in columns:
                    raise ValueError(
                        f"Observation {ob.name!r}, detector '{det}' has a {key!r} that the first "
                        "observations lack. Apply the mapmaker by itself, or use detector_splits."
                    )

    def _add_waiting(self, ob: Any) -> None:
        """Collective over the group, whose ranks also learn here of each other's errors."""
        group = ob.comm.comm_group
        for builder in self._builders.values():
            ranks.raise_on_all(group, self._error)
            streams = builder.waiting.pop(id(ob), None)
            if any(ranks.everyone(group, streams is not None)):
                with self._catching():
                    builder.add_together(Streams.among(group, ob, streams, self._settings))
        ranks.raise_on_all(group, self._error)

    def _require_samples(
        self, comm: ranks.Comm, selection: Selection, builder: SurveyBuilder
    ) -> None:
        if ranks.total(comm, builder.survey.n_good) == 0:
            split = f" in split {selection.label!r}" if selection.label else ""
            split += f", with {len(self.skipped)} observations unreadable" if self.skipped else ""
            raise NoGoodSample(
                f"{self._name!r} found no good sample{split}. Check the choice of detectors, the "
                "flag masks, the view, the mask, the noise model's weights, and that a WCS covers "
                "the scan."
                + "".join(f" Here {why}" for why in frame_mismatch(self._settings.pointing)),
                selection.label,
            )
