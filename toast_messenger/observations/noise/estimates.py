"""Timestreams in, an estimated TOAST noise model out."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy import units as u
from toast.noise import Noise

from ... import ranks
from ...noise.estimate.bumps import log_determinant, without_bumps
from ...noise.estimate.screening import FEW, screen
from ...noise.estimate.shared_modes import Fit
from ...noise.estimate.spectra import Estimate, estimate_noise
from ..noise_in_units import NoiseInUnits
from ..pointing.mask import PixelMask
from ..pointing.source import PointingSource
from ..settings import ReadSettings
from .models import MODE
from .peers import kinds_and_directions
from .residuals import Choose, Residual, visit_residuals

FEWEST_SAMPLES = 32
"""A detector with fewer good samples is cut."""


class NoPointing(PointingSource):
    """For reading streams that are not mapped."""

    def __init__(self, view: str | None) -> None:
        self.required_keys, self.shared_keys, self.detdata_keys = set(), set(), set()
        self.views = [] if view is None else [view]


@dataclass
class Estimator:
    """Stores a model of `settings.signals[0]` in each observation, as `settings.noise_model`."""

    settings: ReadSettings
    max_modes: int | None
    lines: bool
    cut_bad_detectors: bool = True
    mask: PixelMask | None = None
    """Pixels whose residuals are no noise."""
    _latest: dict[int, tuple[dict[str, int], Fit]] = field(default_factory=dict, repr=False)
    """Each observation's fit, where the next starts, and each detector's good samples in it."""
    _cut: dict[int, dict[str, str]] = field(default_factory=dict, repr=False)
    """Why each observation's detectors were given no weight, in this round or an earlier one."""
    doubts_bumps: bool = False
    """Whether to keep the two fields below."""
    smoothed: list[tuple[Any, Noise]] = field(default_factory=list, repr=False)
    """Observations whose first model has lines or bumps, each with that model less them."""
    log_determinant: float = 0.0
    """This rank's part, added up over all the fits."""

    def run(self, ob: Any, choose: Choose) -> None:
        """From the data as it is. Collective over the observation's group."""
        visit_residuals([ob], self.settings, choose, None, self.store)

    def store(self, ob: Any, residual: Residual | None) -> None:
        """Overwrites the residual. Collective over the observation's group."""
        units = u.K if self.settings.units.is_equivalent(u.K) else self.settings.units
        detectors, estimate, smooth, rate = list[str](), None, None, 1.0
        reasons = self._cut.setdefault(id(ob), {})
        if residual is not None:
            if self.cut_bad_detectors and residual.sky is None:
                reasons |= _screen(ob, residual)
            if residual.sky is not None and residual.block is not None:
                residual.sky.restore_noise(residual.block, residual.signal, residual.good)
            detectors, signal, good = self._measurable(residual, reasons)
            rate = residual.streams.timeline.rate
            if ranks.total(residual.group, len(detectors)):
                if (scale := self.settings.units.to(units)) != 1.0:
                    signal[:, : good.shape[1]] *= scale
                group = residual.group
                counts = dict(zip(detectors, map(int, map(np.count_nonzero, good)), strict=True))
                start = self._start(ob, counts, group)
                estimate = estimate_noise(signal, good, self.max_modes, self.lines, group, start)
                self._latest[id(ob)] = counts, estimate.fit
                if self.doubts_bumps:
                    self.log_determinant += log_determinant(estimate.fit, group)
                    if residual.sky is None:
                        smooth = without_bumps(estimate, group)
        if smooth is not None:
            self.smoothed.append((ob, _noise_model(ob, detectors, smooth, rate, units)))
        model = _noise_model(ob, detectors, estimate, rate, units)
        model.cut_reasons = {
            det: why for part in ranks.everyone(ob.comm_row, reasons) for det, why in part.items()
        }
        ob[self.settings.noise_model] = model

    def forget(self) -> None:
        """Start the next fits afresh: one round would only fade a pattern that has vanished."""
        self._latest.clear()

    def _start(self, ob: Any, counts: dict[str, int], group: ranks.Comm) -> Fit | None:
        """The latest fit, unless samples were cut since: it may have modes for what they held."""
        known, fit = self._latest.pop(id(ob), ({}, None))
        same = fit is not None and list(known.items()) == list(counts.items())
        return fit if all(ranks.everyone(group, same)) else None

    def _measurable(
        self, residual: Residual, reasons: dict[str, str]
    ) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The detectors whose noise can be measured, their padded signal and good samples.

        The others are added to `reasons`.
        """
        signal, good, kept = residual.padded, residual.good, list[str]()
        masked = None
        if self.mask is not None and residual.block is not None:
            masked = self.mask.holds(residual.block.pointing.pixels)
        for s, (det, row) in enumerate(zip(residual.detectors, residual.signal, strict=True)):
            if masked is not None and residual.block is not None:
                good[s] &= ~masked[residual.block.pointing.pixel[s, 0]]
            if fault := _unmeasurable(row[good[s]]):
                reasons[det] = fault
            if det not in reasons:
                if len(kept) < s:
                    signal[len(kept)], good[len(kept)] = signal[s], good[s]
                kept.append(det)
        return kept, signal[: len(kept)], good[: len(kept)]


def _unmeasurable(values: np.ndarray) -> str | None:
    if values.size < FEWEST_SAMPLES:
        return FEW
    return None if np.ptp(values) else "it is constant"


def _screen(ob: Any, residual: Residual) -> dict[str, str]:
    """Collective over the observation's group. Dead detectors are nobody's peers."""
    streams = zip(residual.detectors, residual.signal, residual.good, strict=True)
    live = [(det, row, good) for det, row, good in streams if not _unmeasurable(row[good])]
    names, signal, good = zip(*live, strict=True) if live else ((), (), ())
    with ranks.together(residual.group):
        kinds, directions = kinds_and_directions(ob, names)
    return screen(names, kinds, directions, signal, good, residual.group)


def _noise_model(
    ob: Any, detectors: list[str], estimate: Estimate | None, rate: float, units: u.Unit
) -> Noise:
    """Every local detector has a stream of its own name; one with no estimate has zero weight.

    All streams have one frequency grid, and all numbers fit float32, so HDF5 keeps them exactly.
    """
    freq = np.linspace(0.0, 0.5, 4) if estimate is None else np.r_[0.0, estimate.freq]
    modes, found = {}, {}
    if estimate is not None:
        noise = estimate.noise
        modes = {f"{MODE}{m}": np.r_[e[0], e] for m, e in enumerate(noise.shared)}
        rows = zip(detectors, estimate.private(), noise.coupling, strict=True)
        found = {det: (np.r_[own.zero, own.power], 1.0 / own.tau, v) for det, own, v in rows}
    found = {det: row for part in ranks.everyone(ob.comm_row, found) for det, row in part.items()}
    powers, weights, mixing = dict(modes), {}, {}
    per_variance, psd_units = units**-2, units**2 * u.s
    for det in map(str, ob.local_detectors):
        powers[det], weight, coupling = found.get(det, (0.0 * freq, 0.0, []))
        weights[det] = u.Quantity(_rounded(weight), per_variance)
        mixing[det] = {det: 1.0} | dict(zip(modes, _rounded(coupling).tolist(), strict=False))
    return (Noise if units == u.K else NoiseInUnits)(
        detectors=list(mixing),
        freqs=dict.fromkeys(powers, _rounded(freq * rate) * u.Hz),
        psds={key: _rounded(power / rate) << psd_units for key, power in powers.items()},
        mixmatrix=mixing,
        detweights=weights,
    )


def _rounded(values: Any) -> np.ndarray:
    """To the digits of a float32, at any size."""
    digits, exponent = np.frexp(np.asarray(values, float))
    return np.ldexp(digits.astype(np.float32).astype(float), exponent)
