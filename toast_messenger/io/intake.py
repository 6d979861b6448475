"""One map's share of the data, taken in observation by observation."""

import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import ranks
from ..solve.block import Block
from ..solve.exchange import Exchange
from ..solve.state import Preconditioner
from ..solve.survey import Survey
from ..solve.system import System
from ..solve.templates import Templates, unmasked
from ..solve.transfer import WAVELENGTHS, Response
from ..threads import thread_count
from .blocks import Tally, make_block
from .estimates import is_learned
from .inputs import Inputs
from .memory import require_memory
from .noise import NoiseReader, is_mixed
from .overview import NoiseRange
from .stores import RecomputeStore, ScratchStore
from .streams import Streams

OUT_OF_CORE = 'Use more nodes, or set pointing_cache to "disk" or "recompute".'


@dataclass(frozen=True)
class Selection:
    """Which streams go into a map. Patterns match at the start of a name."""

    label: str = ""
    detectors: tuple[str, ...] = ()
    observations: str = ""
    column: tuple[str, str] | None = None
    """A focalplane column, and the value it must have."""

    def of(self, ob: Any, detectors: list[str]) -> list[str]:
        if not re.match(self.observations, str(ob.name)):
            return []
        if self.column is not None:
            key, value = self.column
            detectors = [d for d in detectors if str(ob.telescope.focalplane[d][key]) == value]
        return [d for d in detectors if all(re.match(pattern, d) for pattern in self.detectors)]


@dataclass
class Mapping:
    """A finished survey: all that a solve needs, apart from templates."""

    inputs: Inputs
    system: System
    distribution: Any
    off_map: int
    cut: list[str]
    filtered: bool
    """Whether a filter took much of the noise away, so that χ² falls short by design."""
    calls: list[tuple[int, bool]]
    """For each piece of data in turn: its checksum, and whether it became a block."""
    learned: bool
    """Whether any noise model is one of EstimateNoise's."""
    gains: dict[str, float]
    response: Response
    preconditioners: dict[Any, Preconditioner] = field(default_factory=dict)
    chosen: str | None = None
    """What `subpixel="auto"` came to, which later realisations keep."""

    @cached_property
    def sloped(self) -> "Mapping":
        """The same survey under slope pointing. Collective at its first use."""
        system = self.system.with_slopes(self.inputs.pointing.geometry.lattice)
        return replace(self, system=system, preconditioners={})

    def wavelengths(self) -> np.ndarray:
        """Which of `WAVELENGTHS` fit on the map."""
        side = (self.system.n_unknown / self.system.shape[1]) ** 0.5
        return max(side, WAVELENGTHS[0]) >= WAVELENGTHS


def block_bytes(inputs: Inputs, n_sample: int) -> int:
    """Pointing, plus about 6 bytes a sample for the spectra and the bridges."""
    pointing = inputs.pointing.n_component * (4 + 4 * inputs.pointing.nnz)
    return n_sample * (pointing + 4 * inputs.keeps_offsets + 6)


class Intake:
    """Builds a survey and its templates; or, given a `Mapping` to reuse, only new templates."""

    def __init__(
        self,
        comm: Any,
        inputs: Inputs,
        noise: NoiseRange,
        levels: Sequence[float],
        touched: np.ndarray,
        reusable: bool = False,
        reuse: Mapping | None = None,
    ) -> None:
        self._comm, self._inputs, self._noise = comm, inputs, noise
        self._reusable, self._reuse = reusable, reuse
        self._on_node = ranks.size(comm.comm_world_node)
        self._tally = Tally(touched)
        self._calls: list[tuple[int, bool]] = []
        self.waiting: dict[int, Streams] = {}
        self._n_block = 0
        self._filtered = self._learned = False
        self.templates = {
            key: Templates(levels, inputs.pointing.nnz, inputs.keeps_offsets)
            for key in inputs.signals
        }
        self.survey = self._new_survey() if reuse is None else reuse.system.survey
        self._old_blocks: Iterator[Block] = iter(self.survey.blocks if reuse else [])

    def add(self, streams: Streams) -> None:
        """No communication. Streams that may share noise with others are left `waiting`."""
        if not is_mixed(streams):
            self._take(streams, None)
        elif id(streams.ob) in self.waiting:
            self.waiting[id(streams.ob)].extend(streams)
        else:
            self.waiting[id(streams.ob)] = streams

    def add_together(self, streams: Streams) -> None:
        """Collective over the group, with every rank's part of one observation."""
        group = self._comm.comm_group
        self._take(streams, group if ranks.size(group) > 1 else None)

    def finish(self, distribution: Any) -> Mapping:
        """Collective over the world."""
        mapping = self._reuse or self._new_mapping(distribution)
        with ranks.together(self._comm.comm_world):
            if len(self._calls) != len(mapping.calls):
                raise self._changed("The set of observations")
        for templates in self.templates.values():
            templates.sum_over_ranks(mapping.system.exchange)
        return mapping

    def _new_survey(self) -> Survey:
        inputs, source = self._inputs, self._inputs.pointing
        survey = Survey(source.geometry.n_pix, source.nnz, thread_count(self._on_node))
        if inputs.pointing_cache == "disk":
            survey.blocks = ScratchStore(inputs.scratch_dir)
        elif inputs.pointing_cache == "recompute":
            survey.blocks = RecomputeStore(self._noise.lowest_tau, survey.index)
        return survey

    def _take(self, streams: Streams, group: ranks.Comm) -> None:
        checksum = self._checksum(streams) if self._reusable else 0
        block = (
            self._old_block(streams, checksum, group)
            if self._reuse
            else self._new_block(streams, group)
        )
        self._calls.append((checksum, block is not None))
        if block is None:
            return
        for key, templates in self.templates.items():
            signal = partial(_read_signal, streams, block, key)
            if (
                group is not None
            ):  # a bad sample must be found before the ranks depend on each other
                with ranks.together(group):
                    for s in range(len(block.detectors)):
                        signal(s, np.empty(block.weight.n_sample))
            templates.add(self.survey, block, signal)
            for extension in self._inputs.extensions if key == self._inputs.signals[0] else []:
                extension.see_signal(self._n_block, streams, block, unmasked(block, signal))
        self._n_block += 1
        streams.release()

    def _new_block(self, streams: Streams, group: ranks.Comm) -> Block | None:
        with ranks.together(group):
            needed = block_bytes(self._inputs, len(streams.detectors) * streams.timeline.size)
            if needed > 1e7:
                what = f"The pointing of observation {streams.name!r}"
                require_memory(needed, what, OUT_OF_CORE, self._on_node)
        block = make_block(streams, self._noise.lowest_tau, self._tally, group)
        if not block.detectors and group is None:
            return None
        if isinstance(self.survey.blocks, RecomputeStore):
            self.survey.blocks.streams = streams
        with ranks.together(group):
            self.survey.add(block)
            for det in block.detectors[:1]:
                spectrum = NoiseReader.of(streams).spectrum(det)
                share = np.minimum(spectrum.at(np.linspace(0.005, 0.5, 100)) / spectrum.tau, 1.0)
                self._filtered |= bool(share.mean() < 0.9)
                self._learned |= is_learned(NoiseReader.of(streams).model, det)
        return block

    def _old_block(self, streams: Streams, checksum: int, group: ranks.Comm) -> Block | None:
        assert self._reuse is not None
        calls, turn = self._reuse.calls, len(self._calls)
        with ranks.together(group):
            if turn >= len(calls) or calls[turn][0] != checksum:
                raise self._changed(f"The pointing, flags or noise of observation {streams.name!r}")
        return next(self._old_blocks) if calls[turn][1] else None

    def _checksum(self, streams: Streams) -> int:
        parts = [repr((streams.name, streams.detectors)).encode()]
        for det in streams.detectors:
            with suppress(ValueError):  # a faulty model is reported where it is used
                noise = NoiseReader.of(streams)
                tau = streams.meta.get(self._inputs.tau_key, {}).get(det)
                parts.append(repr((noise.is_cut(det), noise.mixing(det), tau)).encode())
                parts += [noise.model.psd(key).value.tobytes() for key in noise.mixing(det)]
        mask = 0 if self._inputs.mask is None else self._inputs.mask.checksum()
        return mask + streams.checksum() + sum(map(zlib.crc32, parts))

    @staticmethod
    def _changed(what: str) -> ValueError:
        return ValueError(
            f"{what} changed since the first realisation, but mc_mode reuses them. "
            "Apply the operator again to start afresh, or unset mc_mode."
        )

    def _new_mapping(self, distribution: Any) -> Mapping:
        comm, survey, source = self._comm.comm_world, self.survey, self._inputs.pointing
        pixels, nnz = survey.index.pixels, source.nnz
        owners = distribution.submap_owners[pixels // source.geometry.submap_size]
        with ranks.together(comm):
            held = distribution.n_local_submap * distribution.n_pix_submap
            needed = 8 * (pixels.size * nnz * 16 + held * (3 * nnz + nnz * (nnz + 1) + 2))
            remedy = "Use more nodes, or larger pixels."
            require_memory(needed, f"Maps of {held} pixels", remedy, self._on_node)
        system = System(survey, Exchange(comm, pixels, owners), source.prior(survey))
        cut = sorted(name for names in ranks.everyone(comm, self._tally.cut) for name in names)
        off_map = ranks.total(comm, self._tally.off_map)
        filtered = any(ranks.everyone(comm, self._filtered))
        learned = any(ranks.everyone(comm, self._learned))
        gains = {k: v for part in ranks.everyone(comm, self._tally.gains) for k, v in part.items()}
        found = (
            learned,
            dict(sorted(gains.items())),
            Response(ranks.total(comm, self._tally.response.sums)),
        )
        return Mapping(
            self._inputs, system, distribution, off_map, cut, filtered, self._calls, *found
        )


def _read_signal(streams: Streams, block: Block, key: str, s: int, out: np.ndarray) -> None:
    streams.read_signal(key, block.detectors[s], ~block.unmapped(s), out)
