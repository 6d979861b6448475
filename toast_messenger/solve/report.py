"""The account of one solve."""

import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

FORMAT_VERSION = 2
UNSOLVED = "unsolved"


@dataclass
class Report:
    """What `data["{name}_report"]` holds, and `{name}_report.json`."""

    converged: bool
    """Whether `error` reached `tolerance`."""
    outcome: str
    """converged, iter_max, stagnated, diverged, stopped, blank if no pixel could be mapped, or
    unsolved if no map was asked for."""
    solver: str
    """As the trait."""
    preconditioner: str
    """The one that was used: binned or split."""
    iterations: int
    """Steps taken from the starting map."""
    passes: int
    """Trips through the timestreams' pointing and FFTs made by the solve."""
    error: float
    """A bound on the error left, as a fraction of the map's noise."""
    tolerance: float
    """As the trait."""
    chi2: float
    """(d − Pm)ᵀN⁻¹(d − Pm) of the last map."""
    dof: int
    """Good samples less unknowns."""
    history: dict[str, list[float]]
    """A list under each of lambda, residual, chi2, error and passes, with the start first. The
    residual is √(rᵀBr / unknowns), B the preconditioner. χ² is always that at λ = 1; it is NaN
    within a cooled level of conjugate gradients, and the error is infinite until λ is 1."""
    good_samples: int = 0
    """Samples that went into the map."""
    off_map_samples: int = 0
    """Unflagged samples that were cut because they lie off a WCS map."""
    cut_detectors: list[str] = field(default_factory=list)
    """`observation/detector` for each that the noise model gives zero weight."""
    skipped_observations: dict[str, str] = field(default_factory=dict)
    """Why each unreadable observation was left out."""
    unconstrained: list[str] = field(default_factory=list)
    """Modes that the data cannot measure, and that are set to zero."""
    timings: dict[str, float] = field(default_factory=dict)
    """Seconds spent on noise, templates, preconditioner, iterations, products and writing."""
    warnings: list[str] = field(default_factory=list)
    """The text of each warning that was raised."""
    subpixel: str = "nearest"
    """What the trait came to: nearest or slope. Nearest for any composite, even a bilinear one."""
    transfer: dict[str, list[float]] = field(default_factory=dict)
    """An estimate of the share of a smooth sky that the map keeps, for each wavelength_arcmin:
    kept allows for the gain errors that the shared noise implies, kept_if_calibrated does not."""
    gains: dict[str, float] = field(default_factory=dict)
    """With gains="common_mode", the factor found for each `observation/detector`, by which its
    data is in effect divided; NaN if there was none."""
    noise_rounds: int = 0
    """How often the noise was estimated."""
    bright_pixels: int = 0
    """The pixels that the noise rounds masked, as in `{name}_bright`."""
    glitch_samples: int = 0
    """The samples that the noise rounds cut as glitches, with their margins."""
    cut_reasons: dict[str, str] = field(default_factory=dict)
    """Why each of `cut_detectors` was cut."""

    @property
    def chi2_per_dof(self) -> float:
        """Near 1 if the noise model and the pointing fit."""
        return self.chi2 / self.dof if self.dof > 0 else math.nan

    def to_json(self) -> str:
        """Strict JSON: NaN and infinity become null."""
        content = {"format_version": FORMAT_VERSION, **asdict(self)}
        return json.dumps(_finite(content), indent=1, allow_nan=False)

    def __str__(self) -> str:
        if self.outcome == UNSOLVED:
            return f"binned {self.good_samples} samples, and did not solve: no map was asked for"
        verdict = "converged" if self.converged else f"NOT converged ({self.outcome})"
        pairs = zip(
            *(self.transfer.get(key, []) for key in ("kept", "wavelength_arcmin")), strict=True
        )
        kept = ", ".join(f"{share:.0%} at {angle(arcmin)}" for share, arcmin in pairs)
        return (
            (
                f"{verdict} after {self.passes} passes of the {self.solver} solver: "
                f"error {self.error:.2g} of the noise, chi2/dof {self.chi2_per_dof:.4g}"
            )
            + (", with slope pointing" if self.subpixel == "slope" else "")
            + (kept and f". Of a smooth sky it should keep {kept}")
            + self._cuts()
        )

    def _cuts(self) -> str:
        for name, why in self.cut_reasons.items():
            more = len(self.cut_reasons) - 1
            return f". {name} was cut because {why}" + (f", and {more} more" if more else "")
        return ""


def angle(arcmin: float) -> str:
    return f"{arcmin:.3g}′" if arcmin < 999.0 else f"{arcmin / 60:.3g}°"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
