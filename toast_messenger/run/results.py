"""Handing a job's maps to the user: in the data, on disk, in the log and as warnings."""

import time
from typing import Any

from toast.utils import Logger

from ..files.checkpoints import Checkpoint
from ..solve.report import Report
from .progress import warn
from .rounds import Learned
from .settings import JobSettings
from .solving import Solution


class Results:
    """Collective. Warnings and failed writes wait for the end, so that they stop no later solve."""

    def __init__(self, data: Any, settings: JobSettings) -> None:
        self._data, self._output = data, settings.output
        self._reports: dict[str, Report] = {}
        self._finished: list[Checkpoint] = []
        self._failure: OSError | None = None

    def __enter__(self) -> "Results":
        return self

    def add(self, solution: Solution, report: Report, learned: Learned | None) -> None:
        data, name, began = self._data, solution.name, time.perf_counter()
        products = solution.products.all(
            solution.sky(), solution.given.templates, self._output.extras
        )
        if learned is not None:
            products["bright"] = solution.products.mask(learned.bright)
        report.timings["products"] = time.perf_counter() - began
        for suffix, product in (products | {"report": report}).items():
            data[f"{name}_{suffix}"] = product
        for extension in solution.given.prepared.settings.extensions:
            extension.finish(data, name, solution.problem.system, solution.state)
        self._reports[name] = report
        Logger.get().info_rank(f"{name}: {report}", comm=data.comm.comm_world)
        try:
            self._output.write(data, name)
        except OSError as error:
            self._failure = self._failure or error
        else:
            if solution.checkpoint is not None and report.converged:
                self._finished.append(solution.checkpoint)

    def __exit__(self, error: type | None, *_: object) -> None:
        if error is not None:
            return
        for checkpoint in self._finished:  # only now, or a kill would cost the earlier maps' work
            checkpoint.remove()
        for name, report in self._reports.items() if self._data.comm.world_rank == 0 else []:
            for message in report.warnings:
                warn(f"{name}: {message}")
        if self._failure is not None:
            raise self._failure
