"""A WCS that holds every sample, for PixelsWCS with `auto_bounds`.

TOAST's own bounds miss part of the sky when there are several observations.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u

from ... import ranks
from ..loading import pointing_loaded
from ..private_data import private_data
from ..settings import ReadSettings
from ..streams import Streams
from ..toast_internals import has_found_bounds
from .geometry import Geometry

_LON_BINS = 36000


def wants_bounds(op: Any) -> bool:
    """False once the operator has run, so that we share the geometry it has used."""
    if not getattr(op, "auto_bounds", False):
        return False
    return not (has_found_bounds(op) or op.center or op.fits_header)


class Footprint:
    def __init__(self) -> None:
        self.seen = np.zeros(_LON_BINS, np.int64)
        self.lat = (np.inf, -np.inf)

    def add(self, streams: Streams) -> None:
        data = private_data(streams)
        for beam in streams.settings.pointing.beams:
            good = streams.shared_good & ~beam.invalid(data)
            for det in streams.detectors if good.any() else []:
                lon, lat = (angle[good] for angle in next(beam.lonlat(data, [det])))
                self.seen[(lon * (_LON_BINS / 360)).astype(int) % _LON_BINS] = 1
                self.lat = (min(self.lat[0], lat.min()), max(self.lat[1], lat.max()))

    def geometry(self, op: Any, comm: ranks.Comm) -> Geometry:
        """Collective. The map has the operator's resolution, or else its dimensions."""
        seen = np.flatnonzero(ranks.total(comm, self.seen))
        if seen.size == 0:
            raise ValueError(
                "auto_bounds found no unflagged pointing. Unset it, and give bounds or a center."
            )
        lats = np.array(ranks.everyone(comm, self.lat))
        steps = np.diff(seen, append=seen[0] + _LON_BINS)
        first, width = seen[(steps.argmax() + 1) % seen.size], _LON_BINS - steps.max() + 1
        lon, lat = np.meshgrid(
            np.linspace(first, first + width, 201) * (360 / _LON_BINS),
            np.linspace(lats[:, 0].min(), lats[:, 1].max(), 201),
        )
        center = (lon.mean() % 360, lat.mean())
        frame = {"coord": op.coord_frame, "proj": op.projection, "center_deg": center}
        unit, _ = op.create_wcs(**frame, res_deg=(1.0, 1.0), dims=(1, 1))
        extent = 2 * np.nanmax(np.abs(unit.wcs_world2pix(lon, lat, 0)), axis=(1, 2))
        if op.resolution:
            step = np.array([side.to_value(u.deg) for side in op.resolution])
            dims = 2 * np.ceil(extent / step / 2).astype(int) + 2
        else:
            dims = np.array(op.dimensions)
            step = np.maximum(extent, 360 / _LON_BINS) / np.maximum(dims - 2, 1)
        return Geometry.flat(*op.create_wcs(**frame, res_deg=tuple(step), dims=tuple(dims)))


def find_geometry(data: Any, settings: ReadSettings, comm: ranks.Comm) -> Geometry:
    """Collective. It does not depend on which detectors are mapped, so splits share it."""
    op = settings.pointing.beams[0].pixels
    if not wants_bounds(op):
        with ranks.together(comm):
            return Geometry.of_operator(op)
    footprint, error = Footprint(), None
    bare = replace(settings, signals=[], det_flags=None, extensions=())
    for ob in data.obs:
        try:
            with pointing_loaded(ob, settings) as readable:
                detectors = ob.select_local_detectors(flagmask=settings.det_mask)
                if readable and detectors and (streams := Streams(ob, detectors, bare)).detectors:
                    footprint.add(streams)
        except Exception as caught:
            hint = "auto_bounds needs all pointing at the start: else unset it, and give bounds."
            error = error or ValueError(f"{caught} ({hint})")
    ranks.raise_on_all(comm, error)
    return footprint.geometry(op, comm)
