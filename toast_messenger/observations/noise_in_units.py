"""A TOAST noise model for a signal that is no temperature."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from astropy import units as u
from toast.noise import Noise

from .toast_internals import detector_weights, replace_spectra

_KELVIN_PSD = u.K**2 * u.s


class NoiseInUnits(Noise):
    """A `toast.noise.Noise`, with the same arguments, whose PSDs may be in units such as Jy²·s.

    TOAST's own class takes only K²·s. This one is saved and loaded with the observation too.
    """

    def __init__(
        self,
        detectors: Sequence[str] = (),
        freqs: Mapping[str, u.Quantity] | None = None,
        psds: Mapping[str, u.Quantity] | None = None,
        mixmatrix: Mapping[str, Mapping[str, float]] | None = None,
        indices: Mapping[str, int] | None = None,
        detweights: Mapping[str, u.Quantity] | None = None,
    ) -> None:
        given = {key: u.Quantity(psd) for key, psd in (psds or {}).items()}
        unit = next((psd.unit for psd in given.values()), _KELVIN_PSD)
        relabelled = {key: psd.to_value(unit) * _KELVIN_PSD for key, psd in given.items()}
        super().__init__(detectors, freqs or {}, relabelled, mixmatrix, indices, detweights)
        weights = None
        if detweights is None and self.detectors:
            weights = {
                d: w.to_value(u.K**-2) * u.s / unit for d, w in detector_weights(self).items()
            }
        replace_spectra(self, {key: given[key].to(unit) for key in self.keys}, weights)

    def __eq__(self, other: Any) -> bool:
        if not isinstance(other, Noise):
            return False
        units = [{model.psd(key).unit for key in model.keys} for model in (self, other)]
        return units[0] == units[1] and Noise.__eq__(_relabelled(self), _relabelled(other))


def _relabelled(model: Noise) -> Noise:
    twin = copy.copy(model)
    replace_spectra(twin, {key: model.psd(key).value * _KELVIN_PSD for key in model.keys})
    return twin
