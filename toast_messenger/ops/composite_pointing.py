"""Any number of pencil beams."""

import numpy as np
from toast.traits import List, trait_docs

from ..observations.pointing.several_beams import SeveralBeams
from .traits.composite import CompositeOperator, checked_beam, numbers
from .traits.kinds import Numbers


@trait_docs
class CompositePointing(CompositeOperator):
    """The pointing P = Σ_c g_c P_c of several beams that see one map.

    Give it to a mapmaker or to ScanComposite as `composite`. The components may share TOAST's
    default cache keys. A sample is cut if any of its components is invalid or off the map.
    """

    pixel_pointing = List([], help="Each component's PixelsHealpix or PixelsWCS")
    stokes_weights = List([], help="Each component's Stokes weights operator")
    gains = Numbers([], help="Each component's gain g_c; by default all are 1")
    split = Numbers(
        [],
        help="Each component's share of T, in any positive units; by default in proportion to "
        "|g_c|. It changes how the solvers converge, and not the map that they converge to",
    )

    def _components(self) -> SeveralBeams:
        count = len(self.pixel_pointing)
        if count == 0 or len(self.stokes_weights) != count:
            raise ValueError(
                f"pixel_pointing has length {count} and stokes_weights has length "
                f"{len(self.stokes_weights)}. Give one of each for every component"
            )
        pairs = list(map(checked_beam, self.pixel_pointing, self.stokes_weights))
        source = SeveralBeams(pairs, numbers("gains", self.gains or [1.0] * count, count))
        if self.split:
            shares = np.array(numbers("split", self.split, count))
            if shares.min() <= 0.0:
                raise ValueError(f"split={self.split} must be positive for every component")
            source.split = shares / shares.sum()
        return source
