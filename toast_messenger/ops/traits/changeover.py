"""What a script or a config written for toast.ops.MapMaker may keep when it changes class."""

from typing import Any

from toast.traits import TraitError

from .kinds import StrictOperator

_NO_EFFECT = {
    "convergence",
    "iter_min",
    "keep_final_products",
    "keep_solver_products",
    "report_memory",
    "reset_pix_dist",
    "write_solver_products",
}
_ONLY_IF_OFF = {
    "map_binning": "There is one solve: give the final map's BinMap as binning.",
    "overwrite_cleaned": "No cleaned timestream is made; gap_filled saves a gap-filled one.",
    "save_cleaned": "No cleaned timestream is made; gap_filled saves a gap-filled one.",
}


class ChangeoverOperator(StrictOperator):
    """Drops MapMaker's other traits where that cannot change the map, and else refuses them."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{k: value for k, value in kwargs.items() if not _dropped(k, value)})

    def __setattr__(self, key: str, value: Any) -> None:
        if not _dropped(key, value):
            super().__setattr__(key, value)

    @classmethod
    def translate(cls, props: dict[str, Any]) -> dict[str, Any]:
        entries = {key: entry for key, entry in props.items() if key != "class"}
        return super().translate({k: e for k, e in entries.items() if not _dropped(k, e["value"])})


def _dropped(key: str, value: Any) -> bool:
    if key in _ONLY_IF_OFF and getattr(value, "enabled", value):
        raise TraitError(f"toast.ops.MapMaker's {key} is not supported. {_ONLY_IF_OFF[key]}")
    return key in _NO_EFFECT or key in _ONLY_IF_OFF
