"""Operators that read a signal, and so make templates."""

from collections.abc import Callable, Sequence
from typing import Any

from toast.observation import default_values as defaults
from toast.traits import Float, Unicode

from ...io.reading import Request
from .terms import TermOperator


class SignalOperator(TermOperator):
    det_data = Unicode(defaults.det_data, help="Observation detdata key for the timestream data")
    cooling_start = Float(
        None,
        allow_none=True,
        help="The highest λ of a schedule such as '8x5'; by default the data's largest N/τ",
    )

    def _signals(self) -> list[str]:
        return [self.det_data]

    def _signal_request(
        self, data: Any, stages: Callable[[float], Sequence[Any]] | None
    ) -> Request:
        if self.cooling_start is not None and not self.cooling_start >= 1.0:
            raise ValueError(
                f"{self.name!r}: cooling_start={self.cooling_start} must be 1 or more."
            )
        levels = stages and (lambda peak: [stage.lam for stage in stages(peak)])
        inputs = self._inputs(data, self._signals())
        return Request(inputs, self._selections, levels, self.cooling_start)

    def _requires(self) -> dict[str, list[Any]]:
        needs = super()._requires()
        needs["detdata"] += self._signals()
        return needs
