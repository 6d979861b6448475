"""Operators that read observations into a survey and its templates."""

import re
from collections.abc import Sequence
from typing import Any

from toast.observation import default_values as defaults
from toast.ops import Operator
from toast.timing import function_timer
from toast.traits import Bool, Instance, Unicode, Unit

from ... import ranks
from ...io.beam import PointingSource, SingleBeam
from ...io.inputs import Extension, Inputs
from ...io.intake import Selection
from ...io.reading import Reading, Request
from .flags import FLAG_TRAITS, FlagOperator
from .strict import Choice

_FROM_BINNING = ("pixel_pointing", "stokes_weights", "noise_model", "det_data_units", *FLAG_TRAITS)


class ReadingOperator(FlagOperator):
    """Accumulates in `_exec`. A subclass says what in `_request`, and uses it in `_finalize`."""

    binning = Instance(
        Operator,
        allow_none=True,
        help="A toast.ops.BinMap that supplies the pointing, noise model, flags, masks and units "
        "for those traits that are left at their defaults here",
    )
    pixel_pointing = Instance(Operator, allow_none=True, help="PixelsHealpix or PixelsWCS")
    stokes_weights = Instance(Operator, allow_none=True, help="The Stokes weights operator")
    composite = Instance(
        Operator,
        allow_none=True,
        help="A pointing of several components, in place of pixel_pointing and stokes_weights",
    )
    noise_model = Unicode(defaults.noise_model, help="Observation key of the noise model")
    det_data_units = Unit(defaults.det_data_units, help="Units of the maps")
    pattern = Unicode(None, allow_none=True, help="Map only detectors whose names match this regex")
    subpixel = Choice(
        "auto",
        "slope",
        "nearest",
        help="The sky within a pixel: 'nearest' for constant, 'slope' for a plane. 'auto' is "
        "nearest with a given noise model, and slope with one that EstimateNoise learned unless "
        "the data were scanned from these very pixels",
    )
    gains = Choice(
        "none",
        "common_mode",
        help="'common_mode' calibrates the detectors against each other on their shared noise",
    )
    mask = Unicode(
        None,
        allow_none=True,
        help="Data key of a map that is not zero in pixels whose samples are not to steer the "
        "correlated noise. Those pixels are still mapped",
    )
    tau = Choice(
        "detector", "global", help="'detector' for each stream's own τ, or 'global' for their least"
    )
    tau_key = Unicode(
        None, allow_none=True, help="Observation key of τ for each detector, as MessengerTau writes"
    )
    correlated_noise = Bool(
        True, help="Use the noise model's mixing matrix in full, not just each detector's spectrum"
    )
    floor_spectrum = Bool(
        True,
        help="Raise a spectrum that falls far below its white plateau to that plateau, as suits "
        "filtered data. False weights the data by the spectrum as given",
    )
    pointing_cache = Choice(
        "memory",
        "disk",
        "recompute",
        help="Keep pointing in 'memory' or on 'disk', or 'recompute' it",
    )
    scratch_dir = Unicode(
        None,
        allow_none=True,
        help="Folder for the disk cache; by default the system's temporary one",
    )
    unreadable = Choice(
        "stop",
        "skip",
        help="Whether to 'stop' at an observation that cannot be loaded, or 'skip' it",
    )

    _reading: Reading | None = None
    _failure: Exception | None = None
    _whole = False
    _load = False
    _piecemeal = False

    def apply(self, data: Any, detectors: Sequence[str] | None = None, **kwargs: Any) -> Any:
        self._reading, self._failure, self._whole = None, None, True
        try:
            return super().apply(data, detectors=detectors, **kwargs)
        finally:
            self._whole = False

    def load_exec(self, data: Any, detectors: Sequence[str] | None = None, **kwargs: Any) -> None:
        """Drives the loaders itself, since cooling and WCS bounds depend on all observations."""
        self._whole = self._load = True
        try:
            self.exec(data, detectors=detectors, **kwargs)
        finally:
            self._whole = self._load = False

    def _request(self, data: Any) -> Request:
        """What to read. The ranks of `_scope` call this together, before any work is done."""
        raise NotImplementedError

    @function_timer
    def _exec(self, data: Any, detectors: Sequence[str] | None = None, **kwargs: Any) -> None:
        reading = self._open(data, piecemeal=data._view and not self._whole)
        if reading is not None:
            reading.feed(data, detectors, self._whole or detectors is None, self._load)
        self._reading = reading

    def _open(self, data: Any, piecemeal: bool) -> Reading | None:
        """Takes the run off the operator, so that a failure leaves no half-read state."""
        reading, self._reading = self._reading, None
        if reading is not None or self._failure is not None:
            return reading
        self._piecemeal = piecemeal
        try:
            return Reading(self.name, self._request(data), piecemeal)
        except Exception as error:
            if not piecemeal or data.comm.ngroups == 1:
                raise
            self._failure = error  # the other groups may not have it
            return None
        finally:
            self._piecemeal = False

    def _close(self, data: Any) -> Reading:
        reading = self._open(data, piecemeal=True)
        failure, self._failure = self._failure, None
        if reading is not None:
            reading.start(data)
        ranks.roll_call(data.comm.comm_world, f"finishing {self.name!r}", failure)
        assert reading is not None
        return reading

    def _scope(self, data: Any) -> ranks.Comm:
        """The ranks that are sure to be in `_request` together."""
        return data.comm.comm_group if self._piecemeal else data.comm.comm_world

    def _setting(self, name: str) -> Any:
        value, default = getattr(self, name), self.trait_defaults(name)
        at_default = value is None if default is None else value == default
        if self.binning is not None and name in _FROM_BINNING and at_default:
            return getattr(self.binning, name, value)
        return value

    def _pointing(self) -> PointingSource:
        if self.composite is not None:
            if not hasattr(self.composite, "_source") or self.pixel_pointing or self.stokes_weights:
                raise ValueError(
                    f"{self.name!r}: composite takes a CompositePointing or one of its ready-made "
                    "forms, and then pixel_pointing and stokes_weights must be left unset."
                )
            return self.composite._source()
        pixels, weights = self._setting("pixel_pointing"), self._setting("stokes_weights")
        if getattr(pixels, "detector_pointing", None) is None or not hasattr(weights, "mode"):
            raise ValueError(
                f"{self.name!r} needs pixel_pointing (PixelsHealpix or PixelsWCS, with its "
                "detector_pointing) and stokes_weights; or binning; or composite."
            )
        return SingleBeam(pixels, weights)

    def _extensions(self) -> list[Extension]:
        return []

    def _inputs(self, data: Any, signals: list[str]) -> Inputs:
        with ranks.together(self._scope(data)):
            if getattr(self.binning, "pre_process", None) is not None:
                raise ValueError(
                    f"{self.name!r} does not run binning.pre_process. Apply it first, and unset it."
                )
            if self.composite is not None and (self.subpixel == "slope" or self.mask is not None):
                raise ValueError(
                    f'{self.name!r}: subpixel="slope" and mask are for a single beam. Unset them, '
                    "or give pixel_pointing and stokes_weights in place of composite."
                )
            same = ["noise_model", "subpixel", "gains", *FLAG_TRAITS]
            same += ["times", "tau", "tau_key", "floor_spectrum", "pointing_cache", "scratch_dir"]
            return Inputs(
                self._pointing(),
                signals,
                self._setting("det_data_units"),
                mask_key=self.mask,
                correlated=self.correlated_noise,
                skip_unreadable=self.unreadable == "skip",
                extensions=self._extensions(),
                **{name: self._setting(name) for name in same},
            )

    def _selections(self, data: Any) -> list[Selection]:
        return [Selection(detectors=(self._regex("pattern", self.pattern or ""),))]

    def _regex(self, trait: str, pattern: Any) -> str:
        try:
            return re.compile(str(pattern)).pattern
        except re.error as error:
            message = f"{self.name!r}: {trait} has {pattern!r}, which is no regex ({error})."
            raise ValueError(message) from None

    def _requires(self) -> dict[str, list[Any]]:
        source, extensions = self._pointing(), self._extensions()
        shared = [self.times, self._setting("shared_flags"), *source.required_keys]
        detdata = [self._setting("det_flags"), *source.detdata_keys]
        needs = {
            "meta": [self._setting("noise_model"), self.tau_key],
            "shared": shared + [key for e in extensions for key in e.shared_keys],
            "detdata": detdata + [key for e in extensions for key in e.detdata_keys],
            "intervals": source.views,
            "global": [self.mask],
        }
        return {kind: sorted({key for key in keys if key}) for kind, keys in needs.items()}
