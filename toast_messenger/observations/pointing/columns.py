"""The columns of the map that a Stokes weights operator implies."""

from typing import Any

_HWP_COLUMNS = {
    "mueller": ("I", "Q", "U"),
    "nominal": (
        "I",
        *(f"{f}({x})" for x in ("2α", "2ω", "2α−2ω", "2α−4ω") for f in ("cos", "sin")),
    ),
    "pair_diff": ("constant", *(f"{f}({x})" for x in ("2ω", "4ω") for f in ("cos", "sin"))),
}
"""For each mode of StokesWeightsHWP: α is the detector's angle on the sky, and ω the HWP's."""


def column_names(weights: Any) -> tuple[str, ...]:
    """A name for each weight of a sample. Without an `nnz`, `mode` has a letter for each."""
    names = _HWP_COLUMNS.get(weights.mode, tuple(weights.mode))
    nnz = getattr(weights, "nnz", None) or len(names)
    if nnz == len(names) and (weights.mode in _HWP_COLUMNS or weights.mode.isupper()):
        return names
    return tuple(f"column {k}" for k in range(nnz))
