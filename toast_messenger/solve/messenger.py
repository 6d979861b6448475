"""The paper's iteration: m ← m + M⁻¹(b(λ) − A(λ) m)."""

import math

from . import stopping
from .state import Outcome, Problem, State

_BLOW_UP = 1e6


def start(problem: Problem, state: State) -> None:
    _assess(problem, state, math.inf)


def step(problem: Problem, state: State) -> None:
    stage = problem.stage(state)
    state.x += state.p
    state.advance(stage)
    _assess(problem, state, stage.lam)


def _assess(problem: Problem, state: State, made_at: float) -> None:
    """Find the next step, and with it the χ² and the error of the present map."""
    before = state.rho
    chi2 = state.measure(problem)
    lam, error = problem.stage(state).lam, math.inf
    if lam == made_at == 1.0 and 0.0 < state.rho < before:
        state.lowest_ritz = max(1.0 - math.sqrt(state.rho / before), 1e-16)
    if lam == 1.0:
        error = stopping.map_error(problem, state.rho / stopping.least_eigenvalue(problem, state))
    state.record(problem, made_at, chi2, error)
    if error <= problem.tolerance:
        state.outcome = Outcome.CONVERGED
    elif not abs(chi2) <= _BLOW_UP * (abs(state.history[0].chi2) + problem.templates.chi2):
        state.outcome = Outcome.DIVERGED
