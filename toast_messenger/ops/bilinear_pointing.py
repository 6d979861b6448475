"""A map that is continuous between pixel centres."""

from toast.traits import trait_docs

from ..observations.pointing.several_beams import SeveralBeams
from .traits.composite import AveragingOperator
from .traits.kinds import Amount


@trait_docs
class BilinearPointing(AveragingOperator):
    """Each sample sees the map interpolated between the four nearest pixel centres.

    This models the sky's gradient within a pixel, which a nearest-pixel pointing mistakes for
    noise and spreads along the scans. It works for WCS and HEALPix.
    """

    rim_weight = Amount(
        0.0,
        help="The weight, in samples, that holds each pixel beyond the edge of the scan to its "
        "neighbours. With 0 those pixels are unbiased, and can be very noisy; 0.01 tames them",
    )

    def _components(self) -> SeveralBeams:
        source = SeveralBeams([self._beam()], [1.0], bilinear=True)
        source.rim_weight = self.rim_weight
        return source
