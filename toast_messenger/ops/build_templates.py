"""The half of the mapmaker that reads the signal."""

from pathlib import Path
from typing import Any

from toast.timing import function_timer
from toast.traits import Unicode, trait_docs

from ..files.templates import save_templates
from ..run.job import Job
from ..run.settings import JobSettings, Splits
from ..solve.cooling import Cooling
from .traits.job import JobOperator
from .traits.kinds import Schedule
from .traits.reading import cooling_start, read_settings, regex, requirements
from .traits.terms import TermTraits, term_extensions


@trait_docs
class BuildTemplates(TermTraits, JobOperator):
    """Reduce the timestreams to map-sized data templates, reading each once.

    These are the right-hand sides of the mapmaking equation, not `toast.templates`.

    The result is left in `data["{name}_templates"]` for `SolveTemplates`. It holds the pointing
    and the noise weights too, so the signal and flags may be deleted afterwards; with
    `pointing_cache="recompute"` the shared data must stay.
    """

    cooling = Schedule(
        "none", help="The cooling schedule to build templates for; λ = 1 is always built"
    )
    template_file = Unicode(None, allow_none=True, help="An HDF5 file to write the templates to")

    def _new_job(self) -> Job:
        cooling = Cooling.parse(self.cooling)
        settings = JobSettings(
            self.name,
            read_settings(self, [self.det_data], term_extensions(self)),
            Splits(regex(self, "pattern", self.pattern)),
            None if cooling == Cooling() else cooling.stages,
            cooling_start(self),
            template_file=None if self.template_file is None else Path(self.template_file),
        )
        return Job(settings)

    @function_timer
    def _finalize(self, data: Any, **kwargs: Any) -> None:
        (templates,) = self._take_job(data).read(data).values()
        data[f"{self.name}_templates"] = templates
        if self.template_file is not None:
            save_templates(Path(self.template_file), templates, self.cooling)

    def _requires(self) -> dict[str, list[Any]]:
        return requirements(self._new_job().settings.read)

    def _provides(self) -> dict[str, list[str]]:
        return {"global": [f"{self.name}_templates"]}
