"""A job from start to end. It needs no operator: `Job(settings).feed(data).make_maps(data)`."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .. import ranks
from ..files.atomic import require_writable
from ..files.templates import describe_templates, load_templates
from ..observations.survey.prepared import PreparedSurvey, TemplateSet
from ..observations.toast_internals import is_view
from . import subpixel
from .findings import make_report
from .reader import Reader
from .results import Results
from .rounds import Learned, Rounds
from .settings import JobSettings
from .solving import solve

Surveys = dict[str, PreparedSurvey]
"""By the label of their split."""


class Job:
    """It is fed the data whole, or piece by piece as a Pipeline does, and then finished."""

    def __init__(self, settings: JobSettings, earlier: Surveys | None = None) -> None:
        """For Monte Carlo, `earlier` has the last realisation's surveys, or none at the first."""
        self.settings, self._earlier = settings, earlier
        self._reader: Reader | None = None
        self._failure: Exception | None = None
        self._promise = _Promise()
        self.surveys: Surveys = {}
        """Those that were read, for the next realisation."""

    def make_maps(self, data: Any) -> None:
        """Read, estimate, solve and report. Collective over the world."""
        settings, learned = self.settings, None
        if settings.learning is None:
            sets = self.read(data)
        else:
            learned = self._read_and_estimate(data)
            sets = learned.sets
        wanted = learned.subpixel if learned else settings.subpixel
        pointing, _ = subpixel.choose(list(sets.values()), wanted, settings.solving.options)
        with Results(data, settings) as results:
            for (label, det_data), given in sets.items():
                name = settings.map_name(label, det_data)
                start = learned.start_for(given, settings) if learned else None
                solution = solve(data, name, given.under(pointing), settings, start)
                results.add(solution, make_report(solution, settings, learned), learned)

    def feed(
        self,
        data: Any,
        detectors: Sequence[str] | None = None,
        whole: bool = True,
        load: bool = False,
    ) -> "Job":
        """`whole` says that this is the only call; `load`, that every loader is to be driven."""
        if self.settings.learning is not None:
            self._promise.note(data, detectors, whole, self.settings)
        elif self.settings.read is not None and (reader := self._open(data, not whole)):
            reader.feed(data, detectors, whole or detectors is None, load)
        return self

    def read(self, data: Any) -> dict[tuple[str, str], TemplateSet]:
        """The templates by split and detdata key, from the data, files or memory. Collective."""
        settings = self.settings
        if settings.read is None:
            self._check(data.comm.comm_world)
            return {("", ""): _stored(data, settings)}
        if reader := self._open(data, None):
            reader.start(data)
        ranks.roll_call(data.comm.comm_world, f"finishing {settings.name!r}", self._failure)
        assert reader is not None
        sets, self.surveys = reader.finish(data), reader.surveys
        if not settings.template_files:
            return sets
        given = load_templates(settings.template_files, reader.surveys[""])
        skipped = given.skipped | reader.skipped
        return {("", ""): replace(given, skipped=skipped, seconds=reader.seconds)}

    def _read_and_estimate(self, data: Any) -> Learned:
        self._promise.require(data, self.settings)
        self._check(data.comm.comm_world)
        return Rounds(self.settings, data, self._promise.detectors).run()

    def _open(self, data: Any, in_pipeline: bool | None) -> Reader | None:
        """Under `Pipeline.load_apply` a group may never be fed, so an error waits for `read`."""
        if self._reader is None and self._failure is None:
            piecemeal = in_pipeline is None or (in_pipeline and is_view(data))
            try:
                self._check(data.comm.comm_group if piecemeal else data.comm.comm_world)
                self._reader = Reader(self.settings, self._earlier, piecemeal)
            except Exception as error:
                if not piecemeal or data.comm.ngroups == 1:
                    raise
                self._failure = error
        return self._reader

    def _check(self, comm: ranks.Comm) -> None:
        """Try the files and folders before any work is spent."""
        settings = self.settings
        settings.output.check(settings.name, settings.solving.checkpoint_interval > 0, comm)
        describe_templates(settings.template_files, comm)
        if settings.template_file is not None:
            require_writable(settings.template_file.parent, "template_file", comm)


class _Promise:
    """Noise rounds read the data several times, so they wait until it has all been offered."""

    def __init__(self) -> None:
        self.detectors: Sequence[str] | None = None
        self._in_pieces = False
        self._checksums: list[int] | None = None

    def note(
        self, data: Any, detectors: Sequence[str] | None, whole: bool, settings: JobSettings
    ) -> None:
        passing = detectors is not None or any(hasattr(ob, "loader") for ob in data.obs)
        self.detectors, self._in_pieces = detectors, passing and not whole
        self._checksums = None if whole else _checksums(data, settings)

    def require(self, data: Any, settings: JobSettings) -> None:
        changed = self._checksums is not None and self._checksums != _checksums(data, settings)
        if any(ranks.everyone(data.comm.comm_world, self._in_pieces)):
            raise ValueError(
                f"{settings.name!r}: noise_estimator reads all the data several times, which this "
                "Pipeline holds only in pieces. Apply the mapmaker by itself."
            )
        if any(ranks.everyone(data.comm.comm_world, changed)):
            raise ValueError(
                f"{settings.name!r}: noise_estimator reads the data when the Pipeline ends, and a "
                "later operator has changed it. Put the mapmaker last."
            )


def _checksums(data: Any, settings: JobSettings) -> list[int]:
    assert settings.read is not None
    keys = [*settings.read.signals, settings.read.det_flags]
    return [zlib.crc32(ob.detdata[k].data) for ob in data.obs for k in keys if k in ob.detdata]


def _stored(data: Any, settings: JobSettings) -> TemplateSet:
    given = data.get(settings.templates)
    if not isinstance(given, TemplateSet):
        raise ValueError(
            f"{settings.name!r}: the data has no templates {settings.templates!r}. Apply "
            "BuildTemplates first; it leaves them under `{name}_templates`."
        )
    return given
