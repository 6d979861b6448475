"""What to read from the observations, as settled once at the start of a run."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u

if TYPE_CHECKING:
    from ..solve.block import Block
    from ..solve.state import State
    from ..solve.system import System
    from ..solve.templates import Signal
    from .beam import PointingSource
    from .pixel_mask import PixelMask
    from .streams import Streams


class Extension:
    """An optional part of a run: more unknowns, another noise form, or a diagnostic.

    Only `see_iterate` and `finish` are called by all ranks together.
    """

    shared_keys: tuple[str, ...] = ()
    detdata_keys: tuple[str, ...] = ()
    """What it needs `Streams` to read."""

    def flag(self, streams: "Streams", det: str, good: np.ndarray) -> None:
        """Clear more samples of `good`."""

    def clean(self, streams: "Streams", det: str, good: np.ndarray, signal: np.ndarray) -> None:
        """Take a rough fit of its unknowns out of a stream, whose noise is to be estimated."""

    def attach(self, streams: "Streams", block: "Block") -> None:
        """Add terms to a new block, or replace its weight."""

    def see_signal(self, index: int, streams: "Streams", block: "Block", signal: "Signal") -> None:
        """Look at the signal of the survey's block `index`, which is not kept."""

    def see_iterate(self, system: "System", state: "State") -> None:
        """Look at each iterate."""

    def finish(self, data: Any, name: str, system: "System", state: "State") -> None:
        """Leave products in `data` after the solve."""


@dataclass
class Inputs:
    """The names are those of the operators' traits."""

    pointing: "PointingSource"
    signals: list[str]
    """The detdata keys to make templates of; none, when the templates come from files."""
    units: u.Unit
    times: str
    noise_model: str
    det_mask: int
    det_flags: str | None
    det_flag_mask: int
    shared_flags: str | None
    shared_flag_mask: int
    tau: str = "detector"
    tau_key: str | None = None
    subpixel: str = "nearest"
    gains: str = "none"
    mask_key: str | None = None
    mask: "PixelMask | None" = None
    """That mask and any bright pixels. The run sets it once the geometry is known."""
    floor_spectrum: bool = True
    correlated: bool = True
    pointing_cache: str = "memory"
    scratch_dir: str | None = None
    skip_unreadable: bool = False
    extensions: list[Extension] = field(default_factory=list)

    @property
    def keeps_offsets(self) -> bool:
        """Whether slope pointing may be wanted."""
        return self.subpixel != "nearest" and self.pointing.n_component == 1
