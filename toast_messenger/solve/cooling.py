"""Cooling schedules: which λ each iteration uses."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

_AUTO_RATIO = 5.0
_AUTO_LEVELS = 12
_AUTO_STEPS = 5
_FORMS = 'Give "auto", "none", levels × iterations such as "8x5", or a list of λ ≥ 1.'


@dataclass(frozen=True)
class Stage:
    lam: float
    steps: int
    patient: bool = False
    """Whether the plain iteration may stay longer, while a composite pointing's shadows fade."""


FINAL = Stage(1.0, 2**62)
"""Every schedule goes on at λ = 1."""


@dataclass(frozen=True)
class Cooling:
    """A schedule as the user gave it. Its λ may still depend on the noise."""

    auto: bool = False
    grid: tuple[int, int] | None = None
    lams: tuple[float, ...] = ()

    @classmethod
    def parse(cls, spec: str | Sequence[float]) -> "Cooling":
        if isinstance(spec, str):
            text = spec.strip().lower()
            if text in ("auto", "none", ""):
                return cls(auto=text == "auto")
            if match := re.fullmatch(r"(\d+)\s*[x×*]\s*(\d+)", text):
                if int(match[1]) < 1 or int(match[2]) < 1:
                    raise ValueError(f"cooling={spec!r} needs at least one level and iteration.")
                return cls(grid=(int(match[1]), int(match[2])))
        try:
            items = re.split(r"[,\s]+", spec.strip("[]() ,")) if isinstance(spec, str) else spec
            lams = [float(item) for item in items]
        except (TypeError, ValueError):
            raise ValueError(f"cooling={spec!r} is not a schedule. {_FORMS}") from None
        if not all(lam >= 1.0 for lam in lams):
            raise ValueError(f"cooling={spec!r} has a λ below 1 or NaN. {_FORMS}")
        return cls(lams=tuple(lam for lam in lams if math.isfinite(lam)))

    @staticmethod
    def through(levels: Sequence[float]) -> list[Stage]:
        """The automatic schedule over given levels, highest first."""
        return [Stage(lam, _AUTO_STEPS, patient=True) for lam in levels]

    def stages(self, peak: float) -> list[Stage]:
        """The stages, given the largest N/τ. Levels run in equal ratios from there to 1."""
        if self.auto:
            ratios = math.ceil(math.log(max(peak, 1.0)) / math.log(_AUTO_RATIO))
            n_level, steps = min(ratios + 1, _AUTO_LEVELS), _AUTO_STEPS
        elif self.grid is not None:
            n_level, steps = self.grid
        else:
            return [Stage(lam, len(list(same))) for lam, same in groupby(self.lams)]
        levels = np.geomspace(1.0, max(peak, 1.0), n_level)[::-1]
        return [Stage(float(f"{lam:.6g}"), steps, self.auto) for lam in levels]
