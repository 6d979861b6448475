"""The report of a finished solve, with whatever the user should be warned of."""

import math
from collections.abc import Iterator

from .. import ranks
from ..solve.report import Report
from ..solve.state import Outcome, Problem, State
from .products import Products
from .reading import TemplateSet

_CHI2_FACTOR = 1.5


def make_report(
    solver: str, problem: Problem, state: State, given: TemplateSet, products: Products
) -> Report:
    """Collective."""
    assert state.outcome is not None
    system, last = problem.system, state.history[-1]
    names = ("lambda", "residual", "chi2", "error", "passes")
    columns = zip(*state.history, strict=True)
    report = Report(
        converged=state.outcome is Outcome.CONVERGED,
        outcome=state.outcome.value,
        solver=solver,
        preconditioner=problem.preconditioner.name,
        iterations=state.iteration,
        passes=state.passes,
        error=last.error,
        tolerance=problem.tolerance,
        chi2=last.chi2,
        dof=system.dof + products.removes_mean,
        history={name: list(column) for name, column in zip(names, columns, strict=True)},
        good_samples=ranks.total(system.comm, system.survey.n_good),
        off_map_samples=given.mapping.off_map,
        cut_detectors=given.mapping.cut,
        skipped_observations=given.skipped,
        unconstrained=["I mean"] if products.removes_mean else [],
    )
    report.warnings = [
        *problem.preconditioner.warnings,
        *_warnings(report, problem, state, given.mapping.filtered),
    ]
    return report


def _warnings(report: Report, problem: Problem, state: State, filtered: bool) -> Iterator[str]:
    if state.outcome is not None and not report.converged:
        lam = problem.stage(state).lam
        left = (
            f"λ is still {lam:.3g}"
            if lam > 1
            else f"its error may be {report.error:.2g} of its noise"
        )
        yield (
            f"the map has not converged after {report.iterations} iterations: {left}. "
            f"{state.outcome.advice}"
        )
    elif report.dof > 0:
        limit = math.log(_CHI2_FACTOR) + 5.0 * math.sqrt(2.0 / report.dof)
        if (
            not (-math.inf if filtered else math.exp(-limit))
            <= report.chi2_per_dof
            <= math.exp(limit)
        ):
            yield (
                f"χ² per degree of freedom is {report.chi2_per_dof:.3g}, so the noise model or the "
                "pointing does not fit the data. Check the model and its units, and look for "
                "offsets, unflagged glitches and bright structure within pixels."
            )
    if report.off_map_samples:
        yield f"{report.off_map_samples} samples fall off the map and were cut. Widen its bounds."
    if report.skipped_observations:
        yield f"skipped unreadable observations: {', '.join(report.skipped_observations)}."
