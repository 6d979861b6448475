"""Two beams, differenced."""

from toast.traits import Unicode, trait_docs

from ..observations.pointing.several_beams import SeveralBeams
from .traits.composite import OneBeamOperator, numbers
from .traits.kinds import Numbers


@trait_docs
class DifferentialPointing(OneBeamOperator):
    """The pointing P = g_A P_A + g_B P_B of an instrument like COBE-DMR or WMAP.

    `pixel_pointing` and `stokes_weights` point beam A. Beam B follows from `rotation` or
    `fp_column`, as in PointingSecondBeam. If the gains cancel, the mean of I is unconstrained:
    the mapmaker sets it to zero and lists it in its report's `unconstrained`.
    """

    rotation = Numbers([], help="Quaternion (x, y, z, w) that turns the focalplane from A to B")
    fp_column = Unicode(
        None, allow_none=True, help="Focalplane column with the quaternion of each B beam"
    )
    gains = Numbers([1.0, -1.0], help="The gains of A and B")

    def _components(self) -> SeveralBeams:
        if bool(self.rotation) == (self.fp_column is not None):
            raise ValueError("set exactly one of rotation and fp_column, to say where beam B is")
        second = self._turned_beam(name=self.name, rotation=self.rotation, fp_column=self.fp_column)
        return SeveralBeams([self._beam(), second], numbers("gains", self.gains, 2))
