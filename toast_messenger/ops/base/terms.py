"""Traits that add unknowns beside the map: exact gaps, sample variances and pickup."""

from typing import Any

from toast.observation import default_values as defaults
from toast.ops import Operator
from toast.templates import Offset, Periodic
from toast.traits import Instance, Unicode

from ...io.composite_noise import CompositeNoiseInput
from ...io.gap_filling import GapFilling
from ...io.inputs import Extension, Inputs
from ...io.pickup import PickupInput
from ...io.pickup_templates import (
    AzimuthTemplate,
    PeriodicTemplate,
    PickupTemplate,
    PlateTemplate,
)
from .reading import ReadingOperator
from .strict import Amount, Choice, Count


class TermOperator(ReadingOperator):
    gaps = Choice(
        "bridge",
        "exact",
        help="'bridge' fills each gap from its edges; 'exact' marginalises every flagged sample",
    )
    sample_variance = Unicode(
        None,
        allow_none=True,
        help="Observation detdata key for a variance that each sample has on top of the noise "
        "model; infinite for a gap. It makes all gaps exact",
    )
    gap_filled = Unicode(
        None, allow_none=True, help="Observation detdata key to save the gap-filled timestream to"
    )
    template_matrix = Instance(
        Operator,
        allow_none=True,
        help="A toast.ops.TemplateMatrix. Its Periodic templates are solved with the map, and its "
        "Offset templates are passed over, since the noise model does their job",
    )
    azimuth_order = Count(
        None,
        allow_none=True,
        help="Solve for pickup that is a polynomial of this order in azimuth, for each stream",
    )
    hwp_harmonics = Count(
        0, help="Solve for this many harmonics of the half-wave plate's angle, for each stream"
    )
    pickup_threshold = Amount(
        1.0e-5,
        help="Sky modes that keep less than this fraction of their weight once the pickup is "
        "solved for count as degenerate with it, and go to zero",
    )
    azimuth = Unicode(defaults.azimuth, help="Observation shared key for the azimuth, in radians")
    hwp_angle = Unicode(
        defaults.hwp_angle, help="Observation shared key for the plate's angle, in radians"
    )

    def _extensions(self) -> list[Extension]:
        extensions = super()._extensions()
        if self.gaps == "exact" or self.sample_variance is not None:
            extensions.append(CompositeNoiseInput(self.sample_variance))
        if not 1e-12 <= self.pickup_threshold <= 1.0:
            raise ValueError(f"{self.name!r}: pickup_threshold must be from 1e-12 to 1.")
        if templates := self._pickup_templates():
            extensions.append(PickupInput(templates, self.pickup_threshold))
        if self.gap_filled is not None:
            extensions.append(GapFilling(self.gap_filled))
        return extensions

    def _inputs(self, data: Any, signals: list[str]) -> Inputs:
        if self.gap_filled is not None and len(signals) > 1:
            raise ValueError(f"{self.name!r}: gap_filled saves one signal. Unset extra_det_data.")
        return super()._inputs(data, signals)

    def _pickup_templates(self) -> list[PickupTemplate]:
        templates = self._toast_templates()
        if self.azimuth_order is not None:
            templates.append(AzimuthTemplate(self.azimuth, self.azimuth_order))
        if self.hwp_harmonics:
            templates.append(PlateTemplate(self.hwp_angle, self.hwp_harmonics))
        names = [template.name for template in templates]
        if len(set(names)) < len(names):
            raise ValueError(f"{self.name!r}: give each template its own name, not {names}.")
        return templates

    def _toast_templates(self) -> list[PickupTemplate]:
        matrix = self.template_matrix
        if matrix is None or not matrix.enabled:
            return []
        if not hasattr(matrix, "templates"):
            raise ValueError(
                f"{self.name!r}: template_matrix takes a toast.ops.TemplateMatrix, "
                f"not a {type(matrix).__name__}."
            )
        wanted = [t for t in matrix.templates if t.enabled and not isinstance(t, Offset)]
        for template in wanted:
            if not isinstance(template, Periodic):
                raise ValueError(
                    f"{self.name!r} cannot solve for the {type(template).__name__} template "
                    f"{template.name!r}, only for Periodic ones. Remove or disable it: drifts and "
                    "shared modes belong in the noise model, and gains must be applied first."
                )
        return [PeriodicTemplate(t, matrix.view, t.key == self.azimuth) for t in wanted]

    def _term_products(self, names: list[str]) -> dict[str, list[str]]:
        """What `_provides` must add, for maps of these names."""
        return {
            "global": [f"{name}_pickup" for name in names if self._pickup_templates()],
            "detdata": [] if self.gap_filled is None else [self.gap_filled],
        }
