"""From the user's choices to a problem: which schedule, and which preconditioner."""

from dataclasses import dataclass
from typing import Any

from . import preconditioners
from .cooling import Cooling, Stage
from .driver import Solver
from .state import Preconditioner, Problem
from .system import System
from .templates import Templates


@dataclass(frozen=True)
class Options:
    solver: Solver = Solver.ACCELERATED
    cooling: Cooling = Cooling(auto=True)
    tolerance: float = 0.01
    iter_max: int = 100
    rcond_threshold: float = 1e-8


def is_cooled(options: Options) -> bool:
    """Whether the solve may need templates at any λ but 1. Known before the data is read."""
    if options.cooling.auto:
        return options.solver is Solver.MESSENGER
    return options.solver is not Solver.PCG and options.cooling != Cooling()


def stages(options: Options, peak: float, templates: Templates | None = None) -> list[Stage]:
    """`peak` is the largest N/τ. Automatic cooling makes do with the levels that were built."""
    if not is_cooled(options):
        return []
    if options.cooling.auto and templates is not None:
        return Cooling.through(list(templates.maps)[1:])
    return options.cooling.stages(peak)


def make_problem(
    system: System,
    templates: Templates,
    options: Options,
    peak: float,
    built: dict[Any, Preconditioner],
) -> Problem:
    """Collective. `built` keeps preconditioners for later solves on the same system."""
    schedule = stages(options, peak, templates)
    templates.require(stage.lam for stage in schedule)
    key = (options.solver, options.rcond_threshold)
    if key not in built:
        built[key] = _preconditioner(system, options)
    return Problem(system, templates, built[key], schedule, options.tolerance, options.iter_max)


def _preconditioner(system: System, options: Options) -> Preconditioner:
    if options.solver is Solver.MESSENGER:
        return preconditioners.messenger_step(system)
    return preconditioners.binned(system)
