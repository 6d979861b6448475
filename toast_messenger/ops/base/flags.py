"""The traits that say which samples and detectors are good."""

from toast.observation import default_values as defaults
from toast.traits import Unicode

from .strict import Count, DetectorMask, StrictOperator

FLAG_TRAITS = ("det_mask", "det_flags", "det_flag_mask", "shared_flags", "shared_flag_mask")


class FlagOperator(StrictOperator):
    """The names and defaults are those of toast.ops.BinMap."""

    times = Unicode(defaults.times, help="Observation shared key for timestamps")
    det_mask = DetectorMask(defaults.det_mask_nonscience, help="Bit mask that cuts whole detectors")
    det_flags = Unicode(
        defaults.det_flags, allow_none=True, help="Observation detdata key for flags"
    )
    det_flag_mask = Count(defaults.det_mask_nonscience, help="Bit mask for detector sample flags")
    shared_flags = Unicode(
        defaults.shared_flags, allow_none=True, help="Observation shared key for telescope flags"
    )
    shared_flag_mask = Count(defaults.shared_mask_nonscience, help="Bit mask for telescope flags")
