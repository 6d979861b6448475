"""The account of one solve."""

import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

FORMAT_VERSION = 1


@dataclass
class Report:
    """What `data["{name}_report"]` holds, and `{name}_report.json`."""

    converged: bool
    outcome: str
    """converged, iter_max, stagnated, diverged or stopped."""
    solver: str
    preconditioner: str
    iterations: int
    passes: int
    """Trips through the timestreams' pointing and FFTs made by the solve."""
    error: float
    """The estimated error left, as a fraction of the map's noise."""
    tolerance: float
    chi2: float
    dof: int
    history: dict[str, list[float]]
    """For each iterate, the start first: lambda, residual, chi2, error and passes."""
    good_samples: int = 0
    off_map_samples: int = 0
    cut_detectors: list[str] = field(default_factory=list)
    skipped_observations: dict[str, str] = field(default_factory=dict)
    unconstrained: list[str] = field(default_factory=list)
    """Modes that the data cannot measure, and that are set to zero."""
    timings: dict[str, float] = field(default_factory=dict)
    """Seconds on rank 0."""
    warnings: list[str] = field(default_factory=list)

    @property
    def chi2_per_dof(self) -> float:
        return self.chi2 / self.dof if self.dof > 0 else math.nan

    def to_json(self) -> str:
        """Strict JSON: NaN and infinity become null."""
        content = {"format_version": FORMAT_VERSION, **asdict(self)}
        return json.dumps(_finite(content), indent=1, allow_nan=False)

    def __str__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged ({self.outcome})"
        return (
            f"{verdict} after {self.passes} passes of the {self.solver} solver: "
            f"error {self.error:.2g} of the noise, chi2/dof {self.chi2_per_dof:.4g}"
        )


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
