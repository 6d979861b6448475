"""Operators that solve templates for a map."""

import time
from dataclasses import dataclass
from typing import Any

from toast.traits import Callable, Unicode
from toast.utils import Logger

from ... import ranks
from ...io.checkpoint import Checkpoint
from ...io.products import Products, read_sky
from ...io.progress import Progress, warn
from ...io.reading import TemplateSet
from ...run import findings, subpixel
from ...run.rounds import Learned, carried
from ...solve import driver, plan
from ...solve.cooling import Cooling
from ...solve.driver import Solver
from ...solve.masked import whole_sky
from ...solve.report import Report
from ...solve.state import Outcome, Problem, State
from .strict import Amount, Choice, Count, Schedule
from .writing import WritingOperator


@dataclass(frozen=True)
class Iterate:
    """What a callback is given, on every rank: the start first, then each iteration."""

    name: str
    """The start of the products' keys, which tells splits apart."""
    iteration: int
    """0 for the starting map."""
    lam: float
    """The λ of the step that made this map; infinite for the start."""
    residual: float
    """As in the report's history."""
    chi2: float
    """As in the report's history."""
    error: float
    """As in the report's history."""
    passes: int
    """So far."""
    map: Any
    """PixelData, the callback's to keep."""


class SolvingOperator(WritingOperator):
    solver = Choice(
        *(solver.value for solver in Solver),
        help="'accelerated' (conjugate gradients from the binned map), 'messenger' (the plain "
        "iteration) or 'pcg' (block-diagonal conjugate gradients from zero, never cooled)",
    )
    cooling = Schedule(
        "auto", help="'auto', 'none', levels × iterations such as '8x5', or a λ for each iteration"
    )
    preconditioner = Choice(
        "auto",
        "split",
        "binned",
        help="For the accelerated solver: 'split' (a sparse model of the red noise as well as "
        "the white), 'binned' (the white noise alone), or 'auto' for the one that should be faster",
    )
    preconditioner_memory = Amount(
        4.0, help="Gigabytes that any one rank may use for the split preconditioner"
    )
    tolerance = Amount(0.01, help="The error to leave, as a fraction of the map's own noise")
    iter_max = Count(100, help="Maximum number of iterations, cooling included")
    solve_rcond_threshold = Amount(
        1.0e-8, help="Accepted as in TOAST, and unused: every direction of a pixel is solved for"
    )
    map_rcond_threshold = Amount(
        1.0e-8, help="Pixels with a lower inverse condition number are blanked in the products"
    )
    start_map = Unicode(None, allow_none=True, help="Data key of a map to start from")
    callback = Callable(
        None, allow_none=True, help="Called with each iterate on every rank; returning True stops"
    )
    checkpoint_interval = Count(
        0, help="Save the solver every so many iterations, and resume from there; 0 for never"
    )

    def _options(self) -> plan.Options:
        return plan.Options(
            Solver(self.solver),
            Cooling.parse(self.cooling),
            self.tolerance,
            self.iter_max,
            preconditioner=self.preconditioner,
            budget=1e9 * self.preconditioner_memory,
        )

    def _solve_all(
        self, data: Any, sets: dict[str, TemplateSet], wanted: str, learned: Learned | None = None
    ) -> None:
        """Solve each for the products `{name}_*`. No failed write stops a later solve."""
        failure: OSError | None = None
        reports, finished = [], []
        first = next(iter(sets.values()))
        primary = [given for given in sets.values() if given.det_data == first.det_data]
        chosen = learned.subpixel if learned and learned.sky else wanted
        kind, _ = subpixel.choose(primary, chosen, self._options())
        for name, given in sets.items():
            given = given.under(kind)
            checkpoint = self._checkpoint(name, given)
            start = None
            if (
                learned
                and learned.sky
                and len(primary) == 1
                and sets[name] is first
                and self.solver == "accelerated"
            ):
                start = carried(learned.sky, given.mapping.system)
            reports.append(self._solve(data, name, given, checkpoint, start, wanted, learned))
            Logger.get().info_rank(f"{name}: {reports[-1]}", comm=data.comm.comm_world)
            try:
                self._write(data, name)
            except OSError as error:
                failure = failure or error
            else:
                if checkpoint is not None and reports[-1].converged:
                    finished.append(checkpoint)
        for checkpoint in finished:  # only now, or a kill would cost the earlier maps' work
            checkpoint.remove()
        for name, report in zip(sets, reports, strict=True):
            for message in report.warnings if data.comm.world_rank == 0 else []:
                warn(f"{name}: {message}")
        if failure is not None:
            raise failure

    def _checkpoint(self, name: str, given: TemplateSet) -> Checkpoint | None:
        if self.checkpoint_interval == 0:
            return None
        return Checkpoint(self._path(name, "checkpoint.h5"), given.mapping, self.solver)

    def _solve(
        self,
        data: Any,
        name: str,
        given: TemplateSet,
        checkpoint: Checkpoint | None,
        start: Any,
        wanted: str,
        learned: Learned | None,
    ) -> Report:
        mapping, options, clock = given.mapping, self._options(), [time.perf_counter()]
        start = start if self.start_map is None else read_sky(data, self.start_map, mapping)
        problem = subpixel.problem_of(given, options)
        products = Products(mapping, self.map_rcond_threshold)
        state = checkpoint.load(problem) if checkpoint else None
        state = state or driver.first_state(options.solver, problem, start)
        clock.append(time.perf_counter())
        with Progress(data.comm, f"{name}: solving", self.iter_max, "iteration") as progress:

            def observe(state: State) -> None:
                row = state.history[-1]
                progress.step(state.iteration, f"λ {row.lam:.3g}, error {row.error:.2g}")
                for extension in mapping.inputs.extensions:
                    extension.see_iterate(problem.system, state)
                last = state.iteration == self.iter_max
                if checkpoint and (last or state.iteration % self.checkpoint_interval == 0):
                    checkpoint.save(problem, state)
                self._call_back(name, problem, state, products)

            driver.run(options.solver, problem, state, observe)
        clock.append(time.perf_counter())
        sky = whole_sky(problem.system, given.templates, state.x)
        for suffix, product in products.all(sky, given.templates, self._extra_products()).items():
            data[f"{name}_{suffix}"] = product
        report = findings.make_report(self.solver, problem, state, given, products)
        findings.add_transfer(report, given, state, wanted)
        if learned is not None:
            data[f"{name}_bright"] = findings.add_rounds(report, learned, given, products)
        report.warnings += checkpoint.warnings if checkpoint else []
        report.timings |= {
            "templates": given.seconds,
            "preconditioner": clock[1] - clock[0],
            "iterations": clock[2] - clock[1],
            "products": time.perf_counter() - clock[2],
        }
        data[f"{name}_report"] = report
        for extension in mapping.inputs.extensions:
            extension.finish(data, name, problem.system, state)
        return report

    def _call_back(self, name: str, problem: Problem, state: State, products: Products) -> None:
        comm, stop = problem.system.comm, False
        if not any(ranks.everyone(comm, self.callback is not None)):
            return
        sky = products.sky(whole_sky(problem.system, problem.templates, state.x))
        with ranks.together(comm):
            if self.callback is not None:
                stop = bool(self.callback(Iterate(name, state.iteration, *state.history[-1], sky)))
        if any(ranks.everyone(comm, stop)):
            state.outcome = state.outcome or Outcome.STOPPED
