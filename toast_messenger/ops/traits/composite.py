"""Operators that describe a pointing of several components, for a mapmaker's `composite`."""

import copy
import math
from numbers import Real
from typing import Any

import traitlets
from toast.ops import Operator, PointingDetectorSimple
from toast.traits import Instance

from ...observations.pointing.several_beams import SeveralBeams
from ..second_beam import PointingSecondBeam
from .kinds import Amount, StrictOperator


class CompositeOperator(StrictOperator):
    """Applying one only checks it: the operator that it is given to expands the pointing."""

    def _components(self) -> SeveralBeams:
        raise NotImplementedError

    def source(self) -> SeveralBeams:
        try:
            return self._components()
        except ValueError as error:
            raise ValueError(f"{self.name!r}: {str(error).rstrip('.')}.") from None

    def _exec(self, data: Any, detectors: Any = None, **kwargs: Any) -> None:
        self.source()

    def _requires(self) -> dict[str, list[str]]:
        source = self.source()
        keys = {"shared": source.required_keys, "detdata": source.detdata_keys}
        return {"intervals": source.views} | {kind: sorted(keys[kind]) for kind in keys}

    def _provides(self) -> dict[str, list[str]]:
        return {}


class OneBeamOperator(CompositeOperator):
    """Derives all its components from one ordinary pointing."""

    pixel_pointing = Instance(Operator, allow_none=True, help="PixelsHealpix or PixelsWCS")
    stokes_weights = Instance(Operator, allow_none=True, help="The Stokes weights operator")

    def _beam(self) -> tuple[Any, Any]:
        return checked_beam(self.pixel_pointing, self.stokes_weights)

    def _turned_beam(self, **traits: Any) -> tuple[Any, Any]:
        """Copies of the two operators, pointed by a PointingSecondBeam with these traits."""
        pixels, weights = (copy.copy(op) for op in self._beam())
        pointings: dict[int, Any] = {}
        for op in (pixels, weights):
            first: Any = getattr(op, "detector_pointing", None)
            if type(first) is not PointingDetectorSimple:
                raise ValueError(
                    f"{op.name!r} must have a PointingDetectorSimple as its detector_pointing. "
                    "For any other kind, list the beams in a CompositePointing"
                )
            settings = first.trait_values() | traits
            op.detector_pointing = pointings.setdefault(id(first), PointingSecondBeam(**settings))
        return pixels, weights


class AveragingOperator(OneBeamOperator):
    """Its components average the sky, so the map's finest modes may need a regulariser."""

    regularization = Amount(
        0.0,
        help="ε from 0 (unbiased) to 1. A mode that the pointing scales by b, and that has the "
        "noise N, is recovered to the fraction b² / (b² + ε (1 − b²) N / τ)",
    )

    @traitlets.validate("regularization")
    def _check_regularization(self, proposal: dict[str, Any]) -> float:
        if proposal["value"] > 1.0:
            raise traitlets.TraitError(f"regularization={proposal['value']} must be at most 1.")
        return proposal["value"]

    def source(self) -> SeveralBeams:
        source = super().source()
        source.regularization = self.regularization
        return source


def checked_beam(pixels: Any, weights: Any) -> tuple[Any, Any]:
    if getattr(pixels, "detector_pointing", None) is None or not hasattr(pixels, "pixels"):
        raise ValueError(
            f"pixel_pointing has a {type(pixels).__name__}, where it needs PixelsHealpix or "
            "PixelsWCS with its detector_pointing"
        )
    if not hasattr(weights, "mode"):
        raise ValueError(
            f"stokes_weights has a {type(weights).__name__}, where it needs Stokes weights"
        )
    return pixels, weights


def numbers(trait: str, values: list[Any], count: int) -> list[float]:
    """One finite number for each component."""
    if len(values) != count:
        raise ValueError(f"{trait} has length {len(values)}. Give {count}, one for each component")
    if not all(isinstance(value, Real) and math.isfinite(value) for value in values):
        raise ValueError(f"{trait}={values} must hold finite numbers")
    if not any(values):
        raise ValueError(f"{trait} must not be zero throughout")
    return [float(value) for value in values]
