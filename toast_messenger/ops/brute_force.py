"""The exact solution for small maps."""

from typing import Any

from toast.timing import function_timer
from toast.traits import trait_docs

from .. import ranks
from ..io.memory import require_memory
from ..io.products import Products
from ..io.progress import Progress
from ..io.reading import Request
from ..run import subpixel
from ..solve import brute_force, plan
from ..solve.masked import whole_sky
from .base.signals import SignalOperator
from .base.strict import Amount


@trait_docs
class BruteForceMapMaker(SignalOperator):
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

    def _request(self, data: Any) -> Request:
        if self.gap_filled is not None:
            raise ValueError(f"{self.name!r} saves no gap_filled: use MessengerMapMaker for that.")
        return self._signal_request(data, None)

    @function_timer
    def _finalize(self, data: Any, **kwargs: Any) -> None:
        (given,) = self._close(data).finish(data).values()
        given = given.under(subpixel.choose([given], self.subpixel, plan.Options())[0])
        system = given.mapping.system
        numbering = brute_force.Numbering(system)
        with ranks.together(system.comm):
            require_memory(
                8 * brute_force.MATRICES * numbering.size**2,
                f"{self.name!r}: the matrices for {numbering.size} unknowns",
                "Use larger pixels, or MessengerMapMaker.",
                ranks.size(data.comm.comm_world_node),
            )
        with Progress(data.comm, f"{self.name}: tabulating", numbering.size, "pass") as progress:
            solution = brute_force.solve(
                system, given.templates, numbering, self.eigenvalue_threshold, progress.step
            )
        products = Products(given.mapping, self.map_rcond_threshold)
        sky = whole_sky(system, given.templates, solution.unknowns[numbering.local])
        data[f"{self.name}_map"] = products.sky(sky)
        data[f"{self.name}_solution"] = solution

    def _provides(self) -> dict[str, list[str]]:
        return {"global": [f"{self.name}_map", f"{self.name}_solution"]}
