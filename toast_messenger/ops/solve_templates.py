"""The half of the mapmaker that needs no signal."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from toast.timing import function_timer
from toast.traits import List, Unicode, trait_docs

from ..io.reading import Request, TemplateSet
from ..io.template_files import describe_templates, load_templates
from .base.reading import ReadingOperator
from .base.solving import SolvingOperator


@trait_docs
class SolveTemplates(ReadingOperator, SolvingOperator):
    """Solve the templates of `BuildTemplates` for the map, with the products of the mapmaker.

    With `templates`, no observation is looked at. With `template_files`, the pointing, flags and
    noise models are read from the data, and must be those that the files were built with.
    """

    templates = Unicode(None, allow_none=True, help="Data key of templates in memory")
    template_files = List([], help="Template files to add up, in place of `templates`")

    def _request(self, data: Any) -> Request:
        self._check(data)
        describe_templates(self._paths(), self._scope(data))
        return Request(self._inputs(data, []), self._selections)

    @function_timer
    def _exec(self, data: Any, detectors: Sequence[str] | None = None, **kwargs: Any) -> None:
        if self.template_files:
            super()._exec(data, detectors)

    @function_timer
    def _finalize(self, data: Any, **kwargs: Any) -> None:
        if self.template_files:
            reading = self._close(data)
            reading.finish(data)
            given = load_templates(self._paths(), reading.mappings[""])
            given = replace(given, skipped=given.skipped | reading.skipped, seconds=reading.seconds)
        else:
            self._check(data)
            given = data.get(self.templates)
            if not isinstance(given, TemplateSet):
                raise ValueError(
                    f"{self.name!r}: the data has no templates {self.templates!r}. Apply "
                    "BuildTemplates first; it leaves them under `{name}_templates`."
                )
        self._solve_all(data, {self.name: given}, self.subpixel)

    def _paths(self) -> list[Path]:
        return [Path(path) for path in self.template_files]

    def _check(self, data: Any) -> None:
        if (self.templates is None) == (not self.template_files):
            raise ValueError(f"{self.name!r} needs either templates or template_files.")
        self._check_output(self._scope(data), self.checkpoint_interval > 0)

    def _requires(self) -> dict[str, list[Any]]:
        return super()._requires() if self.template_files else {"global": [self.templates]}

    def _provides(self) -> dict[str, list[str]]:
        return {"global": self._product_keys(self.name)}
