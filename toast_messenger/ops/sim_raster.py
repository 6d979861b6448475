"""The raster scans of Huffenberger & Næss (arXiv:1705.01893, section 2.3)."""

from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

import numpy as np
import toast
import traitlets
from astropy import units as u
from astropy.table import QTable
from toast import qarray as qa
from toast.instrument import Focalplane, Session, SpaceSite, Telescope
from toast.noise_sim import AnalyticNoise
from toast.observation import default_values as defaults
from toast.timing import function_timer
from toast.traits import Int, Quantity, Unicode, Unit, trait_docs

from ..pointing.beam import offset_quats
from .traits.kinds import Choice, StrictOperator

FULL_SIZE = 600
ROWS = 460
ROW_FREQUENCY = 0.46  # Hz
KNEE = 66.7 * u.Hz
START = datetime(2030, 1, 1, tzinfo=timezone.utc).timestamp()
Z_AXIS = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Survey:
    """One experiment's rasters, in degrees, and its share of the white-noise variance."""

    angles: tuple[int, ...]
    length: float
    width: float
    variance: float


# The differential survey has half as many streams, so each has half the variance.
SURVEYS = {
    "single": Survey(angles=(0, 90), length=1.9, width=1.6, variance=1.0),
    "differential": Survey(angles=tuple(range(0, 360, 40)), length=1.25, width=1.25, variance=0.5),
}


@trait_docs
class SimRaster(StrictOperator):
    """Simulate crossed raster scans of a two-degree square, one observation a raster.

    The boresight sweeps each row in one direction and jumps back, 0.46 times a second.
    The focalplane turns with the raster: its x axis lies along the rows.

    The "single" experiment has nine polarised detectors and two rasters. The
    "differential" one has nine rasters and one detector with two beams, on either side of
    the row: the focalplane column `quat` holds beam A, and `quat_b` beam B.

    The signal is left at zero. Each observation gets the analytic noise model
    N(f) = N₀ (1 + (f_knee / f)²), with f_knee = 66.7 Hz at full size.
    """

    experiment = Choice(*SURVEYS, help="The experiment: 'single' or 'differential'")

    size = Int(
        FULL_SIZE,
        help="Pixels across the map that the scan is meant for. The number of rows, the "
        "sample rate and the knee scale with it, so that a pixel is observed as at 600",
    )

    sample_rate = Quantity(400.0 * u.Hz, help="Sample rate at size 600")

    white_noise = Quantity(
        20.0 * u.uK, help="White noise in one sample; √2 lower in the differential experiment"
    )

    center_lon = Quantity(30.0 * u.degree, help="Longitude of the centre of the square")

    center_lat = Quantity(0.0 * u.degree, help="Latitude of the centre of the square")

    detector_offset = Quantity(
        1.8 * u.arcmin, help="Largest offset of a polarised detector from the boresight"
    )

    beam_separation = Quantity(18.0 * u.arcmin, help="Angle between the differential beams")

    times = Unicode(defaults.times, help="Observation shared key for timestamps")

    boresight = Unicode(defaults.boresight_radec, help="Observation shared key for boresight")

    shared_flags = Unicode(defaults.shared_flags, help="Observation shared key for common flags")

    det_data = Unicode(
        defaults.det_data, allow_none=True, help="Observation detdata key to initialise"
    )

    det_data_units = Unit(defaults.det_data_units, help="Units of the detector data")

    det_flags = Unicode(
        defaults.det_flags, allow_none=True, help="Observation detdata key for flags to initialise"
    )

    noise_model = Unicode(defaults.noise_model, help="Observation key for the noise model")

    @traitlets.validate("size")
    def _check_size(self, proposal: dict[str, Any]) -> int:
        if proposal["value"] < 4:
            raise traitlets.TraitError(f"size is {proposal['value']}: use 4 pixels or more")
        return proposal["value"]

    @function_timer
    def _exec(self, data: toast.Data, detectors: list[str] | None = None, **kwargs: Any) -> None:
        telescope = Telescope(
            "raster", focalplane=self._focalplane(detectors), site=SpaceSite("L2")
        )
        n_det = len(telescope.focalplane.detectors)
        if data.comm.group_size > n_det:
            raise RuntimeError(
                f"{self.name}: a group of {data.comm.group_size} processes cannot share "
                f"{n_det} detector(s). Use toast.Comm(groupsize=...) with at most {n_det}."
            )
        angles = SURVEYS[self.experiment].angles
        for index in range(data.comm.group, len(angles), data.comm.ngroups):
            data.obs.append(self._observe(data.comm, telescope, index))

    @property
    def _rate(self) -> float:
        return self.sample_rate.to_value(u.Hz) * self.size / FULL_SIZE

    def _focalplane(self, detectors: list[str] | None) -> Focalplane:
        if self.experiment == "single":
            table = _polarised_detectors(self.detector_offset.to_value(u.radian))
        else:
            table = _differential_detector(self.beam_separation.to_value(u.radian))
        rate = self._rate * u.Hz
        variance = SURVEYS[self.experiment].variance * self.white_noise.to(u.K) ** 2
        table["psd_net"] = np.sqrt(variance / rate).to(u.K * u.s**0.5)
        table["psd_fknee"] = KNEE * self.size / FULL_SIZE
        table["psd_fmin"] = 0.0 * u.Hz
        table["psd_alpha"] = 2.0
        if detectors is not None:
            table = table[np.isin(table["name"], detectors)]
        return Focalplane(detector_data=table, sample_rate=rate)

    def _observe(self, comm: toast.Comm, telescope: Telescope, index: int) -> toast.Observation:
        survey = SURVEYS[self.experiment]
        n_row = round(ROWS * self.size / FULL_SIZE)
        n_sample = round(n_row / ROW_FREQUENCY * self._rate)
        times = START + (index * n_sample + np.arange(n_sample)) / self._rate
        name = f"raster_{self.experiment}_{survey.angles[index]:03d}"
        start, end = (datetime.fromtimestamp(t, timezone.utc) for t in times[[0, -1]])
        ob = toast.Observation(
            comm, telescope, n_sample, name=name, session=Session(name, start=start, end=end)
        )
        frame = qa.from_lonlat_angles(
            self.center_lon.to_value(u.radian),
            self.center_lat.to_value(u.radian),
            np.radians(90.0 + survey.angles[index]),
        )
        _share(ob, self.times, times)
        _share(ob, self.boresight, qa.mult(frame, _raster(survey, n_row, n_sample)))
        _share(ob, self.shared_flags, np.zeros(n_sample, dtype=np.uint8))
        ob[self.noise_model] = _noise_model(telescope.focalplane, ob.local_detectors)
        if self.det_data is not None:
            ob.detdata.create(self.det_data, dtype=np.float64, units=self.det_data_units)
        if self.det_flags is not None:
            ob.detdata.create(self.det_flags, dtype=np.uint8)
        return ob

    def _requires(self) -> dict[str, list[str]]:
        return {}

    def _provides(self) -> dict[str, list[str]]:
        return {
            "meta": [self.noise_model],
            "shared": [self.times, self.boresight, self.shared_flags],
            "detdata": [key for key in (self.det_data, self.det_flags) if key is not None],
        }


def _raster(survey: Survey, n_row: int, n_sample: int) -> np.ndarray:
    """Boresight quaternions relative to the centre, with the rows along x."""
    row, along = np.divmod((np.arange(n_sample) + 0.5) * n_row / n_sample, 1.0)
    x = np.radians(survey.length) * (along - 0.5)
    y = np.radians(survey.width) * ((row + 0.5) / n_row - 0.5)
    return offset_quats(x, y)


def _polarised_detectors(reach: float) -> QTable:
    """A 3 × 3 grid whose corners are `reach` from the centre, at angles 20° apart."""
    row, column = np.divmod(np.arange(9), 3)
    step = reach / np.sqrt(2.0)
    # Every row and column of the grid gets three well-separated angles.
    angle = np.radians(60.0 * ((row + column) % 3) + 20.0 * row)
    quats = qa.mult(offset_quats(step * (column - 1), step * (row - 1)), qa.rotation(Z_AXIS, angle))
    return QTable({"name": [f"D{i}" for i in range(9)], "quat": quats, "gamma": angle * u.radian})


def _differential_detector(separation: float) -> QTable:
    side_a, side_b = offset_quats(np.zeros(2), np.array([0.5, -0.5]) * separation)
    return QTable({"name": ["D0"], "quat": [side_a], "quat_b": [side_b], "gamma": [0.0] * u.radian})


def _noise_model(focalplane: Focalplane, detectors: list[str]) -> AnalyticNoise:
    def column(name: str) -> dict[str, Any]:
        return {det: focalplane[det][name] for det in detectors}

    return AnalyticNoise(
        detectors=detectors,
        rate=dict.fromkeys(detectors, focalplane.sample_rate),
        fmin=column("psd_fmin"),
        fknee=column("psd_fknee"),
        alpha=column("psd_alpha"),
        NET=column("psd_net"),
        indices=column("uid"),
    )


def _share(ob: toast.Observation, key: str, values: np.ndarray) -> None:
    ob.shared.create_column(key, shape=values.shape, dtype=values.dtype)
    ob.shared[key].set(values if ob.comm_col_rank == 0 else None, fromrank=0)
