"""A map that is continuous between pixel centres."""

from toast.traits import trait_docs

from ..io.composite import SeveralBeams
from .base.composite import AveragingOperator


@trait_docs
class BilinearPointing(AveragingOperator):
    """Each sample sees the map interpolated between the four nearest pixel centres.

    This models the sky's gradient within a pixel, which a nearest-pixel pointing mistakes for
    noise and spreads along the scans. It works for WCS and HEALPix.
    """

    def _components(self) -> SeveralBeams:
        return SeveralBeams([self._beam()], [1.0], bilinear=True)
