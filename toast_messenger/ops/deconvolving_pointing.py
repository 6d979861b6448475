"""A beam, or part of one, inside the pointing matrix."""

import numpy as np
from astropy import units as u
from toast.traits import Bool, List, Quantity, trait_docs

from ..observations.pointing.several_beams import SeveralBeams
from ..pointing.beam import elliptical_gaussian, offset_quats
from .traits.composite import AveragingOperator, numbers
from .traits.kinds import Count, Numbers


@trait_docs
class DeconvolvingPointing(AveragingOperator):
    """Each sample sees the map through a beam that turns with its detector.

    The solved map has that beam removed. Give the beam as `offsets` and `gains`, or as an
    elliptical Gaussian. Positions are in the detector's frame, whose x axis is its polarisation
    direction. `fwhm_kept` and `regularization` limit how much noise the deconvolution amplifies.
    """

    offsets = List([], help="The (x, y) angles of each part of the beam, as Quantities")
    gains = Numbers([], help="The weight of each offset; they sum to 1 for a calibrated beam")
    fwhm_major = Quantity(None, allow_none=True, help="The Gaussian's width along its major axis")
    fwhm_minor = Quantity(None, allow_none=True, help="The Gaussian's width along its minor axis")
    angle = Quantity(0.0 * u.degree, help="The angle of the major axis, from x towards y")
    fwhm_kept = Quantity(
        None,
        allow_none=True,
        help="The width of the round Gaussian beam left in the map; by default fwhm_minor",
    )
    nodes = Count(7, help="Pencil beams along each axis of the Gaussian that is deconvolved")
    bilinear = Bool(
        False,
        help="Interpolate each pencil beam between four pixels, at four times the cost. Needed "
        "under strong 1/f noise, where the steps between pixels would undo the deconvolution",
    )

    def _components(self) -> SeveralBeams:
        widths = [self.fwhm_major, self.fwhm_minor, self.fwhm_kept]
        if self.offsets and all(width is None for width in widths):
            offsets, gains = self._listed()
        elif not (self.offsets or self.gains) and all(width is not None for width in widths[:2]):
            offsets, gains = self._gaussian()
        else:
            raise ValueError("give either offsets and gains, or fwhm_major and fwhm_minor")
        turns = offset_quats(*offsets.T).tolist()
        beams = [self._turned_beam(rotation=turn, frame="detector") for turn in turns]
        return SeveralBeams(beams, gains.tolist(), self.bilinear)

    def _listed(self) -> tuple[np.ndarray, np.ndarray]:
        try:
            offsets = np.array([[x.to_value(u.rad), y.to_value(u.rad)] for x, y in self.offsets])
        except (AttributeError, TypeError, ValueError):
            raise ValueError(
                "offsets must hold pairs of angles, such as (2 * u.arcmin, 0 * u.arcmin)"
            ) from None
        return offsets, np.array(numbers("gains", self.gains, len(offsets)))

    def _gaussian(self) -> tuple[np.ndarray, np.ndarray]:
        kept = self.fwhm_minor if self.fwhm_kept is None else self.fwhm_kept
        major, minor, angle, kept = (
            value.to_value(u.rad) for value in (self.fwhm_major, self.fwhm_minor, self.angle, kept)
        )
        return elliptical_gaussian(major, minor, angle, kept, self.nodes)
