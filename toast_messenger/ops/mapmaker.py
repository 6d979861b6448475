"""The mapmaker: timestreams in, the maximum-likelihood map out."""

from functools import partial
from typing import Any

from toast.ops import Operator
from toast.timing import function_timer
from toast.traits import Bool, Dict, Instance, List, Unicode, trait_docs

from ..run.job import Job, Surveys
from ..run.settings import JobSettings, Learning, Splits
from ..solve import plan
from .estimate_noise import EstimateNoise
from .traits.changeover import ChangeoverOperator
from .traits.job import JobOperator
from .traits.kinds import Count
from .traits.reading import cooling_start, in_force, read_settings, regex, requirements
from .traits.solving import SolveTraits, output, product_keys, solving
from .traits.terms import TermTraits, pickup_templates, term_extensions


@trait_docs
class MessengerMapMaker(TermTraits, SolveTraits, ChangeoverOperator, JobOperator):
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
    observation_splits = Dict({}, help="A map `{name}_{label}` for each label: observation regex")
    detector_splits = Dict({}, help="A map `{name}_{label}` for each label: detector regex")
    focalplane_key = Unicode(
        None,
        allow_none=True,
        help="A map `{name}_{value}` for each value of this focalplane column",
    )
    noise_estimator = Instance(
        Operator,
        allow_none=True,
        help="An EstimateNoise whose model replaces noise_model. It is run with the mapmaker's "
        "own signal, flags and view",
    )
    noise_rounds = Count(
        None,
        allow_none=True,
        help="How often noise_estimator is run: first on d, then on d − Pm for the latest map. "
        "By default it goes on until the map settles",
    )
    find_bright = Bool(
        True, help="Between noise rounds, mask the pixels whose residuals keep standing out"
    )
    cut_glitches = Bool(
        True, help="Between noise rounds, cut the samples that stand out on one visit to a pixel"
    )

    _kept: tuple[str, Surveys] = ("", {})
    """Under mc_mode, the last realisation's surveys, and the traits that they depend on."""

    def _new_job(self) -> Job:
        (signature, surveys), self._kept = self._kept, ("", {})
        earlier = surveys if self.mc_mode and signature == self._signature() else {}
        return Job(self._settings(), earlier if self.mc_mode else None)

    @function_timer
    def _finalize(self, data: Any, **kwargs: Any) -> None:
        job = self._take_job(data)
        try:
            job.make_maps(data)
        finally:
            self._kept = (self._signature(), job.surveys) if self.mc_mode else ("", {})

    def _settings(self) -> JobSettings:
        signals = list(dict.fromkeys([self.det_data, *map(str, self.extra_det_data)]))
        if self.gap_filled is not None and len(signals) > 1:
            raise ValueError(f"{self.name!r}: gap_filled saves one signal. Unset extra_det_data.")
        for op in self.diagnostics:
            if not hasattr(op, "extension"):
                raise ValueError(f"{self.name!r}: diagnostics holds a {type(op).__name__}.")
        extensions = term_extensions(self) + [
            op.extension() for op in self.diagnostics if op.enabled
        ]
        learning, solve = self._learning(), solving(self)
        model = self.noise_estimator.out_model if learning else None
        return JobSettings(
            self.name,
            read_settings(self, signals, extensions, model),
            self._splits(),
            partial(plan.stages, solve.options) if plan.is_cooled(solve.options) else None,
            cooling_start(self),
            learning,
            self.subpixel,
            solve,
            output(self, bright=learning is not None),
        )

    def _splits(self) -> Splits:
        observations, detectors = (
            {label: regex(self, trait, rule) for label, rule in getattr(self, trait).items()}
            for trait in ("observation_splits", "detector_splits")
        )
        pattern = regex(self, "pattern", self.pattern)
        return Splits(pattern, observations, detectors, self.focalplane_key)

    def _learning(self) -> Learning | None:
        if (estimator := self.noise_estimator) is None:
            return None
        if not isinstance(estimator, EstimateNoise) or self.noise_rounds == 0:
            problem = "must be an EstimateNoise, with noise_rounds of 1 or more."
        elif self.mc_mode:
            problem = "changes the weights, which mc_mode keeps. Apply it once beforehand."
        else:
            search = (self.composite is None and on for on in (self.find_bright, self.cut_glitches))
            return Learning(estimator.max_modes, estimator.lines, self.noise_rounds, *search)
        raise ValueError(f"{self.name!r}: noise_estimator {problem}")

    def _signature(self) -> str:
        """Changes with any trait that the pointing or the weights depend on."""
        names = set(TermTraits.class_trait_names()) - {
            "name",
            "gap_filled",
            "det_data",
            "cooling_start",
        }
        return repr([self._splits(), *(in_force(self, name) for name in sorted(names))])

    def _requires(self) -> dict[str, list[Any]]:
        return requirements(self._settings().read, self.noise_estimator is not None)

    def _provides(self) -> dict[str, list[str]]:
        keys = ["", *(key for key in map(str, self.extra_det_data) if key != self.det_data)]
        labels = [selection.label for selection in self._splits().named()]
        names = [
            "_".join(filter(None, [self.name, label, key])) for label in labels for key in keys
        ]
        others = ["pickup"] * bool(pickup_templates(self)) + ["bright"] * bool(self.noise_estimator)
        products = [key for name in names for key in product_keys(self, name)]
        return {
            "global": products + [f"{name}_{suffix}" for name in names for suffix in others],
            "detdata": [] if self.gap_filled is None else [self.gap_filled],
        }
