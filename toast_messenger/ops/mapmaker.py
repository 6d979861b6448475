"""The mapmaker: timestreams in, the maximum-likelihood map out."""

from functools import partial
from typing import Any

from toast.timing import function_timer
from toast.traits import Bool, List, trait_docs

from ..io.inputs import Extension
from ..io.intake import Mapping
from ..io.reading import Request
from ..solve import plan
from .base.changeover import ChangeoverOperator
from .base.rounds import RoundsOperator
from .base.splits import SplitOperator
from .base.terms import TermOperator


@trait_docs
class MessengerMapMaker(SplitOperator, RoundsOperator, ChangeoverOperator):
    """Make the map m = (PᵀN⁻¹P)⁻¹PᵀN⁻¹d by the messenger-field method.

    It finds τ, builds the templates m_d(λ) in one trip through the data, and solves from them.
    `{name}_map`, `_binmap`, `_hits`, `_cov`, `_rcond` and `_report` are left in the data and
    written to `output_dir`. `_cov` is the white-noise part of the covariance only.
    """

    extra_det_data = List(
        [], help="More detdata keys to map with the same weights, as `{name}_{key}`"
    )
    diagnostics = List([], help="Diagnostic operators that watch the solve")
    mc_mode = Bool(False, help="Keep the pointing, weights and preconditioner for the next apply")

    _kept: tuple[str, dict[str, Mapping]] = ("", {})

    def _signals(self) -> list[str]:
        return list(dict.fromkeys([self.det_data, *map(str, self.extra_det_data)]))

    def _extensions(self) -> list[Extension]:
        for op in self.diagnostics:
            if not hasattr(op, "_extension"):
                raise ValueError(f"{self.name!r}: diagnostics holds a {type(op).__name__}.")
        return super()._extensions() + [op._extension() for op in self.diagnostics if op.enabled]

    def _request(self, data: Any) -> Request:
        options = self._options()
        request = self._signal_request(
            data, partial(plan.stages, options) if plan.is_cooled(options) else None
        )
        request.by_column = self.focalplane_key is not None
        self._check_output(self._scope(data), self.checkpoint_interval > 0)
        (signature, mappings), self._kept = self._kept, ("", {})
        if self.mc_mode:
            request.reuse = mappings if signature == self._signature() else {}
        for mapping in (request.reuse or {}).values():
            request.inputs.pointing = mapping.inputs.pointing
            mapping.inputs.extensions = request.inputs.extensions
        return request

    @function_timer
    def _finalize(self, data: Any, **kwargs: Any) -> None:
        learned = None if self.noise_estimator is None else self._learn(data)
        sets = self._close(data).finish(data) if learned is None else learned.sets
        if self.mc_mode:
            self._kept = (self._signature(), {key[0]: s.mapping for key, s in sets.items()})
        named = {self._map_name(*key): given for key, given in sets.items()}
        self._solve_all(data, named, self.subpixel, learned)

    def _map_name(self, label: str, key: str) -> str:
        return "_".join(filter(None, [self.name, label, "" if key == self.det_data else key]))

    def _signature(self) -> str:
        """Changes with any trait that the pointing or the weights depend on."""
        names = {*SplitOperator.class_trait_names(), *TermOperator.class_trait_names()}
        return repr([self._setting(name) for name in sorted(names - {"name", "gap_filled"})])

    def _provides(self) -> dict[str, list[str]]:
        labels = [selection.label for selection in self._named_selections()]
        names = [self._map_name(label, key) for label in labels for key in self._signals()]
        provided = self._term_products(names)
        provided["global"] += [key for name in names for key in self._product_keys(name)]
        if self.noise_estimator is not None:
            provided["global"] += [f"{name}_bright" for name in names]
        return provided
