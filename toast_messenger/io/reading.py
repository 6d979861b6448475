"""One trip through the data, from an operator's first `exec` to its `finalize`.

A Pipeline may call `exec` a different number of times on each rank, so only the first call and
`finish` communicate over the world. An error in between waits for `finish`, and is raised on all.
Under `Pipeline.load_apply` a group with no observation never calls `exec` at all, so there even
the first call stays within the group unless it needs a fact about the whole survey.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import ranks
from ..solve.templates import Templates
from .bounds import wants_bounds
from .geometry import Geometry
from .inputs import Inputs
from .intake import OUT_OF_CORE, Intake, Mapping, Selection, block_bytes
from .loading import UNREADABLE_KEY, UnreadableObservation, loaded, needs_loading
from .memory import require_memory
from .noise import is_mixed
from .overview import NoiseRange, find_geometry, find_noise_range
from .pixel_mask import PixelMask
from .progress import Progress
from .streams import Streams


@dataclass
class TemplateSet:
    """The templates of one signal on one survey, ready to be solved."""

    mapping: Mapping
    templates: Templates
    peak: float
    """The λ at which schedules for these templates start."""
    det_data: str
    skipped: dict[str, str] = field(default_factory=dict)
    seconds: float = 0.0
    subpixel: str = "nearest"
    """As the trait was when they were built."""

    def under(self, subpixel: str) -> "TemplateSet":
        """For "nearest" or "slope" pointing. Collective."""
        if subpixel == "nearest":
            return self
        mapping = self.mapping.sloped
        assert mapping.system.slopes is not None
        templates = self.templates.with_slopes(mapping.system.slopes, mapping.system.exchange)
        return replace(self, mapping=mapping, templates=templates)


@dataclass
class Request:
    inputs: Inputs
    selections: Callable[[Any], list[Selection]]
    """Called on all ranks with the data."""
    levels: Callable[[float], Sequence[float]] | None = None
    """The λ to make templates for, given the largest N/τ."""
    peak: float | None = None
    by_column: bool = False
    """Whether the selections depend on the focalplanes."""
    reuse: dict[str, Mapping] | None = None
    """For Monte Carlo: the surveys of the last realisation, by label; empty at the first."""
    geometry: Geometry | None = None
    """That of an earlier trip through the same data."""
    bright: PixelMask | None = None
    """Pixels to mask beside the user's."""


class Reading:
    def __init__(self, name: str, request: Request, piecemeal: bool = False) -> None:
        """`piecemeal` says that some groups may come to `finish` without any `feed`."""
        self._piecemeal = piecemeal
        self._name, self._request, self._inputs = name, request, request.inputs
        self._intakes: dict[Selection, Intake] = {}
        self._started = False
        self._error: Exception | None = None
        self._seen: dict[tuple[str, str], int] = {}
        self._skipped: dict[str, str] = {}
        self._deferred: dict[int, Any] = {}
        self._seconds = 0.0
        self.mappings: dict[str, Mapping] = {}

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
        distribution = self._inputs.pointing.geometry.distribution(
            np.flatnonzero(self._touched), comm
        )
        for selection, intake in self._intakes.items():
            self._require_samples(comm, selection, intake)
            self.mappings[selection.label] = intake.finish(distribution)
        self.seconds = self._seconds + time.perf_counter() - began
        return {
            (selection.label, key): TemplateSet(
                self.mappings[selection.label],
                templates,
                self._peak,
                key,
                self.skipped,
                self.seconds,
                self._inputs.subpixel,
            )
            for selection, intake in self._intakes.items()
            for key, templates in intake.templates.items()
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
        load = (load and hasattr(ob, "loader")) or needs_loading(ob, self._inputs)
        if load and not whole:
            raise ValueError(
                f"Observation {ob.name!r} is not loaded, and {self._name!r} is given a few "
                "detectors at a time. Call load_apply on the Pipeline."
            )
        as_stored = load and len(ob.shared) == 0 and hasattr(ob.loader, "read_shared")
        try:
            if not load or self._inputs.noise_model in ob:
                self._start(data, detectors)
            with loaded(ob) if load else nullcontext():
                self._start(data, detectors)  # some loaders bring the noise model
                self._add(data, ob, detectors, whole, as_stored)
        except UnreadableObservation as error:
            if not self._inputs.skip_unreadable:
                raise
            self._skipped[ob.name] = error.reason

    def _start(self, data: Any, detectors: Sequence[str] | None) -> None:
        if self._started:
            return
        self._started = True
        request, inputs, comm = self._request, self._inputs, data.comm
        ranged = (request.levels is not None and request.peak is None) or inputs.tau == "global"
        worldwide = ranged or request.by_column or wants_bounds(inputs.pointing.beams[0].pixels)
        worldwide |= inputs.mask_key is not None
        scope = comm.comm_group if self._piecemeal and not worldwide else comm.comm_world
        ranks.roll_call(scope, f"starting {self._name!r}")
        self._skipped |= data.get(UNREADABLE_KEY, {})
        for name, reason in data.get(UNREADABLE_KEY, {}).items():
            if not inputs.skip_unreadable:
                raise UnreadableObservation(name, reason)
        if not request.reuse:
            inputs.pointing.geometry = request.geometry or find_geometry(data, inputs, scope)
        inputs.mask = request.bright
        if inputs.mask_key is not None:
            inputs.mask = PixelMask.read(data, inputs.mask_key, inputs.pointing.geometry, scope)
            inputs.mask.add(request.bright)
        noise = find_noise_range(data, inputs) if ranged else NoiseRange()
        self._peak = request.peak or noise.peak
        levels = request.levels(self._peak) if request.levels else []
        selections = request.selections(data)
        self._touched = np.zeros(inputs.pointing.geometry.n_submap, bool)
        with ranks.together(scope):
            if inputs.pointing_cache == "memory" and not request.reuse:
                self._check_memory(data, detectors, selections)
            reusable, old = request.reuse is not None, request.reuse or {}
            intakes = {
                s: Intake(comm, inputs, noise, levels, self._touched, reusable, old.get(s.label))
                for s in selections
            }
        self._intakes = intakes

    def _check_memory(
        self, data: Any, detectors: Sequence[str] | None, selections: list[Selection]
    ) -> None:
        n_sample = sum(
            len(selection.of(ob, ob.select_local_detectors(detectors, self._inputs.det_mask)))
            * ob.n_local_samples
            for ob in data.obs
            for selection in selections
        )
        what = f"The pointing of {n_sample:.3g} samples"
        on_node = ranks.size(data.comm.comm_world_node)
        require_memory(block_bytes(self._inputs, n_sample), what, OUT_OF_CORE, on_node)

    def _add(
        self, data: Any, ob: Any, detectors: Sequence[str] | None, whole: bool, as_stored: bool
    ) -> None:
        local = ob.select_local_detectors(detectors, self._inputs.det_mask)
        with self._catching():
            self._refuse_repeats(data, ob, local)
            self._refuse_new_values(ob, local)
        for selection, intake in self._intakes.items():
            with self._catching():
                if chosen := selection.of(ob, local):
                    streams = Streams(ob, chosen, self._inputs, as_stored)
                    if self._error is None and streams.detectors:
                        if not whole and is_mixed(streams):
                            streams.detach()
                        intake.add(streams)
        if whole:
            self._add_waiting(ob)
        else:
            self._deferred[id(ob)] = ob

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
        columns = {selection.column for selection in self._intakes if selection.column}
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
        for intake in self._intakes.values():
            ranks.raise_on_all(group, self._error)
            streams = intake.waiting.pop(id(ob), None)
            if any(ranks.everyone(group, streams is not None)):
                with self._catching():
                    intake.add_together(Streams.among(group, ob, streams, self._inputs))
        ranks.raise_on_all(group, self._error)

    def _require_samples(self, comm: ranks.Comm, selection: Selection, intake: Intake) -> None:
        if ranks.total(comm, intake.survey.n_good) == 0:
            split = f" in split {selection.label!r}" if selection.label else ""
            split += f", with {len(self.skipped)} observations unreadable" if self.skipped else ""
            raise ValueError(
                f"{self._name!r} found no good sample{split}. Check the choice of detectors, the "
                "flag masks, the view, the mask, the noise model's weights, and that a WCS covers "
                "the scan."
            )
