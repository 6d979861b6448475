"""Which frequencies have converged."""

from numbers import Integral
from typing import Any

from toast.traits import List, Unicode, trait_docs

from ..observations.extensions.chi2_watch import Chi2Watch
from .traits.kinds import Count, Numbers, StrictOperator


@trait_docs
class Chi2PerMode(StrictOperator):
    """Follow χ² per Fourier mode of a few streams. Put it in a mapmaker's `diagnostics`.

    Only those streams' signal is kept; with noise that is correlated between detectors, that of
    their whole observations. The mapmaker leaves `{name}_chi2_per_mode` on every rank: a
    dictionary from (observation, detector) to the frequencies, and χ² at each iteration.
    """

    detectors = List([], help="The names of the detectors to follow")
    observations = List([], help="The names of the observations to follow them in; by default all")
    iterations = Numbers([], help="The iterations to measure, besides the last; 0 is the start")
    bins_per_decade = Count(10, help="Logarithmic bins in a decade; 0 keeps every mode")
    suffix = Unicode("chi2_per_mode", help="The result's key is the map's name and this")

    def extension(self) -> Chi2Watch:
        """What the mapmaker runs for this diagnostic."""
        if not self.detectors:
            raise ValueError(f"{self.name!r}: set detectors to the names of those to follow.")
        if not all(isinstance(i, Integral) and int(i) >= 0 for i in self.iterations):
            raise ValueError(f"{self.name!r}: iterations must hold whole numbers, 0 or more.")
        observations, detectors = (list(map(str, x)) for x in (self.observations, self.detectors))
        return Chi2Watch(
            self.suffix, observations, detectors, self.iterations, self.bins_per_decade
        )

    def _exec(self, data: Any, detectors: Any = None, **kwargs: Any) -> None:
        raise ValueError(
            f"{self.name!r} watches a solve, so it is not applied by itself. "
            "Give it to MessengerMapMaker as diagnostics=[...]."
        )

    def _requires(self) -> dict[str, list[str]]:
        return {}

    def _provides(self) -> dict[str, list[str]]:
        return {}
