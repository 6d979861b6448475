"""The exact solution for small maps."""

from typing import Any

from toast.timing import function_timer
from toast.traits import trait_docs

from ..run.brute_force import solve_densely
from ..run.job import Job
from ..run.settings import JobSettings, Solving, Splits
from .traits.job import JobOperator
from .traits.kinds import Amount
from .traits.reading import read_settings, regex, requirements
from .traits.terms import TermTraits, term_extensions


@trait_docs
class BruteForceMapMaker(TermTraits, JobOperator):
    """Tabulate PᵀN⁻¹P, find its eigenmodes, and solve with its pseudo-inverse.

    It reads the data as MessengerMapMaker does, and takes one pass for each map value, so it is
    for maps of a few thousand values. It leaves `{name}_map`, and `{name}_solution` with the
    matrix, the eigenmodes, the full covariance and χ². It writes no files, and
    keeps no pickup amplitudes.
    """

    eigenvalue_threshold = Amount(
        1.0e-12, help="Modes weaker than this fraction of the strongest count as unconstrained"
    )
    map_rcond_threshold = Amount(
        1.0e-8, help="Pixels with a lower inverse condition number are blanked in the map"
    )

    def _new_job(self) -> Job:
        if self.gap_filled is not None:
            raise ValueError(f"{self.name!r} saves no gap_filled: use MessengerMapMaker for that.")
        settings = JobSettings(
            self.name,
            read_settings(self, [self.det_data], term_extensions(self)),
            Splits(regex(self, "pattern", self.pattern)),
            subpixel=self.subpixel,
            solving=Solving(map_rcond_threshold=self.map_rcond_threshold),
        )
        return Job(settings)

    @function_timer
    def _finalize(self, data: Any, **kwargs: Any) -> None:
        solve_densely(self._take_job(data), data, self.eigenvalue_threshold)

    def _requires(self) -> dict[str, list[Any]]:
        return requirements(self._new_job().settings.read)

    def _provides(self) -> dict[str, list[str]]:
        return {"global": [f"{self.name}_map", f"{self.name}_solution"]}
