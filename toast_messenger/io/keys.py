"""Which of an observation's data a run needs, and clear errors when that is not there."""

from typing import Any

from ..observations.from_arrays import DETECTOR_QUATS
from .inputs import Inputs


def needed_keys(ob: Any, inputs: Inputs) -> tuple[list[str], list[str]]:
    """The shared keys and the detdata keys."""
    shared = {inputs.times, inputs.shared_flags, *inputs.pointing.shared_keys}
    detdata = {*inputs.signals, inputs.det_flags, *(inputs.pointing.detdata_keys & {*ob.detdata})}
    for extension in inputs.extensions:
        shared.update(extension.shared_keys)
        detdata.update(extension.detdata_keys)
    return sorted(key for key in ob.shared if key in shared), sorted(filter(None, detdata))


def check_keys(ob: Any, detectors: list[str], inputs: Inputs, detdata: list[str]) -> None:
    traits = dict.fromkeys(inputs.signals, "det_data")
    traits |= {inputs.det_flags or "": "det_flags (None for no flags)"}
    wanted = [("detdata", key, traits.get(key, "the trait that names it")) for key in detdata]
    wanted += [("shared", inputs.times, "times")]
    wanted += [("shared", inputs.shared_flags or "", "shared_flags (None for no flags)")]
    pointing = "the pointing's trait"
    if DETECTOR_QUATS in ob.detdata:
        pointing += ". PointingFromArrays reads the pointing that each detector has here"
    wanted += [("shared", key, pointing) for key in inputs.pointing.required_keys]
    for extension in inputs.extensions:
        wanted += [("shared", key, "the trait that names it") for key in extension.shared_keys]
    wanted += [("intervals", key, "the pointing's view") for key in inputs.pointing.views]
    for kind, key, trait in wanted:
        if key and key not in getattr(ob, kind).keys():  # noqa: SIM118 (intervals lack `in`)
            raise ValueError(
                f"Observation {ob.name!r} has no {kind} {key!r}, only "
                f"{[key for key in getattr(ob, kind) if key]}. Create it, or change {trait}."
            )
    for key in detdata:
        if missing := set(detectors) - set(ob.detdata[key].detectors):
            raise ValueError(
                f"Observation {ob.name!r}: {key!r} has no data for detector {min(missing)!r}. "
                "Flag that detector, or leave it out with `detectors=`."
            )
    for key in inputs.signals:
        if not ob.detdata[key].units.is_equivalent(inputs.units):
            raise ValueError(
                f"Observation {ob.name!r}: {key!r} has units '{ob.detdata[key].units}', which do "
                f"not convert to det_data_units '{inputs.units}'. Set det_data_units to the "
                "signal's units, or call update_units on the signal if those are wrong."
            )
