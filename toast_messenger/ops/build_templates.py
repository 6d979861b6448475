"""The half of the mapmaker that reads the signal."""

from pathlib import Path
from typing import Any

from toast.timing import function_timer
from toast.traits import Unicode, trait_docs

from ..io.files import require_writable
from ..io.reading import Request
from ..io.template_files import save_templates
from ..solve.cooling import Cooling
from .base.signals import SignalOperator
from .base.strict import Schedule


@trait_docs
class BuildTemplates(SignalOperator):
    """Reduce the timestreams to the map-sized templates m_d(λ), reading each once.

    The result is left in `data["{name}_templates"]` for `SolveTemplates`. It holds the pointing
    and the noise weights too, so the signal and flags may be deleted afterwards; with
    `pointing_cache="recompute"` the shared data must stay.
    """

    cooling = Schedule("none", help="The schedule whose λ to build; λ = 1 is always built")
    template_file = Unicode(None, allow_none=True, help="An HDF5 file to write the templates to")

    def _request(self, data: Any) -> Request:
        cooling = Cooling.parse(self.cooling)
        if self.template_file is not None:
            require_writable(Path(self.template_file).parent, "template_file", self._scope(data))
        return self._signal_request(data, None if cooling == Cooling() else cooling.stages)

    @function_timer
    def _finalize(self, data: Any, **kwargs: Any) -> None:
        (templates,) = self._close(data).finish(data).values()
        data[f"{self.name}_templates"] = templates
        if self.template_file is not None:
            save_templates(Path(self.template_file), templates, self.cooling)

    def _provides(self) -> dict[str, list[str]]:
        return {"global": [f"{self.name}_templates"]}
