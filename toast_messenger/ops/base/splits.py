"""Traits that divide the data into several maps."""

import re
from dataclasses import replace
from typing import Any

from toast.traits import Dict, Unicode

from ... import ranks
from ...io.intake import Selection
from .reading import ReadingOperator


class SplitOperator(ReadingOperator):
    """Each way of splitting divides the maps of the one before."""

    observation_splits = Dict({}, help="A map `{name}_{label}` for each label: observation regex")
    detector_splits = Dict({}, help="A map `{name}_{label}` for each label: detector regex")
    focalplane_key = Unicode(
        None,
        allow_none=True,
        help="A map `{name}_{value}` for each value of this focalplane column",
    )

    def _selections(self, data: Any) -> list[Selection]:
        selections = self._named_selections()
        if self.focalplane_key is None:
            return selections
        values = self._column_values(data)
        return [
            _labelled(old, re.sub(r"\s", "", value), column=(self.focalplane_key, value))
            for old in selections
            for value in values
        ]

    def _named_selections(self) -> list[Selection]:
        selections = super()._selections(None)
        if self.observation_splits:
            selections = [
                _labelled(old, label, observations=self._regex("observation_splits", pattern))
                for old in selections
                for label, pattern in self.observation_splits.items()
            ]
        if self.detector_splits:
            selections = [
                _labelled(
                    old, label, detectors=(*old.detectors, self._regex("detector_splits", rule))
                )
                for old in selections
                for label, rule in self.detector_splits.items()
            ]
        return selections

    def _column_values(self, data: Any) -> list[str]:
        values: set[str] = set()
        with ranks.together(data.comm.comm_world):
            for ob in data.obs:
                focalplane = ob.telescope.focalplane
                if self.focalplane_key not in focalplane.detector_data.colnames:
                    raise ValueError(
                        f"Observation {ob.name!r} has no column {self.focalplane_key!r}. "
                        f"Set focalplane_key to one of {focalplane.detector_data.colnames}."
                    )
                detectors = ob.select_local_detectors(flagmask=self._setting("det_mask"))
                values.update(str(focalplane[det][self.focalplane_key]) for det in detectors)
        return sorted(set().union(*ranks.everyone(data.comm.comm_world, values)))


def _labelled(old: Selection, label: Any, **changes: Any) -> Selection:
    return replace(old, label=f"{old.label}_{label}" if old.label else str(label), **changes)
