"""The three solvers, and the loop that runs them."""

from collections.abc import Callable
from enum import Enum

import numpy as np

from . import conjugate, messenger
from .fields import Fields, has_composite_noise
from .state import Outcome, Problem, State
from .system import System
from .templates import BINNED, Templates


class Solver(str, Enum):
    ACCELERATED = "accelerated"
    """Conjugate gradients from the binned map."""
    MESSENGER = "messenger"
    """One binning step, then m ← m + M⁻¹(b(λ) − A(λ) m)."""
    PCG = "pcg"
    """Conjugate gradients from zero, preconditioned with M⁻¹."""


def binned_map(system: System, templates: Templates) -> np.ndarray:
    """m_d(∞) = M⁻¹PᵀT⁻¹d."""
    return system.binning.solve(templates.maps[BINNED])


def first_state(solver: Solver, problem: Problem, sky: np.ndarray | None = None) -> State:
    if sky is None and solver is not Solver.PCG:
        sky = binned_map(problem.system, problem.templates)
    return State(np.zeros(problem.system.size) if sky is None else problem.system.vector(sky))


def run(
    solver: Solver, problem: Problem, state: State, observe: Callable[[State], None] | None = None
) -> State:
    """Iterate from a first or a resumed state. `observe` sees each iterate, and may end the run."""
    method = messenger if solver is Solver.MESSENGER else conjugate
    problem.templates.require(stage.lam for stage in problem.stages)
    fields = (
        Fields(problem) if method is messenger and has_composite_noise(problem.system) else None
    )
    while state.outcome is None and state.iteration < problem.iter_max:
        if fields is not None and state.history:
            fields.steer(state)
        (method.step if state.history else method.start)(problem, state)
        if observe is not None:
            observe(state)
    state.outcome = state.outcome or Outcome.ITER_MAX
    return state
