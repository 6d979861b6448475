"""Whether the sky varies within pixels, and which pointing to map it with."""

import math
from collections.abc import Sequence

import numpy as np

from .. import ranks
from ..observations.survey.prepared import TemplateSet
from ..solve import plan
from ..solve.state import State
from ..system.system import System
from .solving import rough_solve

_SIGMA = 5.0


def choose(
    sets: Sequence[TemplateSet], wanted: str, options: plan.Options
) -> tuple[str, list[np.ndarray] | None]:
    """One pointing for all these maps, and their rough maps if it took some. Collective."""
    wanted = sets[0].subpixel if wanted == "auto" else wanted
    if not all(given.templates.moments for given in sets):
        if wanted == "slope":
            raise ValueError(
                'subpixel="slope" needs templates that were built with subpixel="slope" or "auto", '
                "in format 2 or later. Build them again."
            )
        return "nearest", None
    if wanted != "auto" or not any(given.prepared.learned for given in sets):
        smooth = wanted == "auto" and sets[0].prepared.settings.pointing.low_passed
        return "slope" if wanted == "slope" or smooth else "nearest", None
    if sets[0].prepared.chosen is not None:
        return sets[0].prepared.chosen, None
    primary = [given for given in sets if given.det_data == sets[0].det_data]
    sets[0].prepared.chosen, maps = _compare(primary, options)
    return sets[0].prepared.chosen, maps


def _compare(sets: Sequence[TemplateSet], options: plan.Options) -> tuple[str, list[np.ndarray]]:
    """Slopes, unless constant pixels fit these maps' data clearly better. Collective.

    Both pointings have the same unknowns, so their least χ² can be compared as they are. Noise
    alone moves the difference by less than the root of that number. Also returns the rough maps.
    """
    margin = _SIGMA * math.sqrt(sum(given.prepared.system.n_unknown for given in sets))
    gain = 0.0
    maps: dict[str, list[np.ndarray]] = {"slope": [], "nearest": []}
    for given in sets:
        system, start = given.prepared.system, None
        for kind, sign in (("nearest", -1.0), ("slope", 1.0)):
            state = rough_solve(given.under(kind), options, 0.5 * margin / len(sets), start)
            start, gain = system.sky(state.x), gain + sign * state.history[-1].chi2
            maps[kind].append(start)
    kind = "nearest" if gain > margin else "slope"
    return kind, maps[kind]


def shows_slopes(given: TemplateSet, state: State) -> bool:
    """Whether the residual of a nearest-pixel map holds that map's own slopes. One pass.

    If the sky is constant within pixels, their amplitude is zero to within the white noise.
    """
    system: System = given.prepared.system
    nnz, sloped = system.shape[1], given.under("slope").prepared.system
    slopes = sloped.seen(state.x)[:, nnz:] * system.exchange.owned[:, None]
    flat = np.zeros((system.shape[0], 3 * nnz))
    flat[:, :nnz] = system.sky(state.x)
    sums, _ = system.trip(flat, state.x, 1.0, np.zeros(system.size))
    system.exchange.sum(sums)
    seen = np.sum(slopes * (given.templates.moments[1.0] - sums[:, nnz:]))
    parts = (np.ascontiguousarray(part) for part in np.hsplit(slopes, 2))
    weight = sum(np.sum(g * system.binning.scale(g, system.binning.values)) for g in parts) / 12
    seen, weight = ranks.total(system.comm, np.array([seen, weight]))
    misfit = max(1.0, state.history[-1].chi2 / max(system.dof, 1))
    return bool(seen > _SIGMA * math.sqrt(weight * misfit))
