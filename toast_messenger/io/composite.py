"""Pointings of several components, P = Σ_c P_c, from TOAST's operators."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from toast import qarray as qa

from ..pointing.bilinear import bilinear_grid, bilinear_healpix
from ..pointing.compact import Component
from ..solve.regulariser import Roughness
from ..solve.system import Prior
from .beam import Beam, PointingSource
from .bounds import wants_bounds
from .geometry import OFF_MAP, Geometry


class CompositeSource(PointingSource):
    regularization = 0.0

    def prior(self, survey: Any) -> Prior | None:
        return Roughness(survey, self.regularization) if self.regularization else None


class SeveralBeams(CompositeSource):
    """Pencil beams, each with a gain."""

    def __init__(self, pairs: Sequence[tuple[Any, Any]], gains: Sequence[float]) -> None:
        """Each pair is a pixel operator and a weights operator."""
        super().__init__([Beam(*pair, tag=f"{c}_") for c, pair in enumerate(pairs)])
        self.n_component, self._gains = len(pairs), list(gains)
        _require_equal("Stokes mode", [beam.weights.mode for beam in self.beams])
        _require_equal("IAU trait", [getattr(beam.weights, "IAU", False) for beam in self.beams])
        _require_equal("pixelisation", [_pixelisation(beam.pixels) for beam in self.beams])

    def expand(self, data: Any, detectors: list[str]) -> Iterator[list[Component]]:
        beams = [beam.expand(data, detectors, self.geometry) for beam in self.beams]
        for parts in zip(*beams, strict=True):
            yield [(pixels, g * w) for g, (pixels, w) in zip(self._gains, parts, strict=True)]


class BilinearBeam(CompositeSource):
    """One pencil beam, shared among the four nearest pixels."""

    n_component = 4

    def __init__(self, pixel_pointing: Any, stokes_weights: Any) -> None:
        super().__init__([Beam(pixel_pointing, stokes_weights)])

    def expand(self, data: Any, detectors: list[str]) -> Iterator[list[Component]]:
        beam = self.beams[0]
        invalid = beam.invalid(data)
        pairs = zip(beam.quats(data, detectors), beam.stokes(data, detectors), strict=True)
        for quats, stokes in pairs:
            usable = ~invalid & (np.einsum("ij,ij->i", quats, quats) > 0.5)  # zero outside a view
            pixels, shares = self._corners(data, np.where(usable[:, None], quats, [0, 0, 0, 1.0]))
            pixels[:, ~usable] = -1
            stokes = stokes.reshape(len(quats), -1)
            yield [(at, share[:, None] * stokes) for at, share in zip(pixels, shares, strict=True)]

    def _corners(self, data: Any, quats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        geometry = self.geometry
        if geometry.nside is not None:
            theta, phi, _ = qa.to_iso_angles(quats)
            return bilinear_healpix(theta, phi, geometry.nside, geometry.nest)
        column, row = geometry.wcs.wcs_world2pix(*self.beams[0].wcs_lonlat(data, quats), 0)
        pixels, shares = bilinear_grid(column, row, geometry.shape)
        pixels[pixels < 0] = OFF_MAP
        return pixels, shares


def _pixelisation(op: Any) -> str:
    if not wants_bounds(op):
        return Geometry.of_operator(op).describe()
    return f"auto_bounds in {op.coord_frame} {op.projection}, {op.resolution or op.dimensions}"


def _require_equal(what: str, values: Sequence[Any]) -> None:
    for c, value in enumerate(values):
        if value != values[0]:
            raise ValueError(
                f"the components differ in their {what}: number 0 has {values[0]}, and number {c} "
                f"has {value}. They all see one map, so give them the same"
            )
