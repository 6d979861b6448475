"""The coordinate frames of a pointing and of a WCS, and the header keys that name them."""

from typing import Any

from toast.observation import default_values as defaults

from .source import PointingSource

HORIZONTAL = "AZEL"
_WORDS = {"C": "equatorial", "E": "ecliptic", "G": "Galactic", HORIZONTAL: "horizontal"}
_OF_AXIS = {"RA": "C", "ELON": "E", "GLON": "G", "TLON": HORIZONTAL}
_OF_BORESIGHT = {defaults.boresight_radec: "C", defaults.boresight_azel: HORIZONTAL}


def wcs_frame(wcs: Any) -> str:
    """C, E, G or HORIZONTAL; or else words for a frame that TOAST cannot point in."""
    wcs.wcs.set()
    axis, system, equinox = wcs.wcs.lngtyp.strip(), wcs.wcs.radesys.strip(), wcs.wcs.equinox
    if axis in ("RA", "ELON") and system != "ICRS" and (system, equinox) != ("FK5", 2000.0):
        return f"{system} {equinox:g}"
    return _OF_AXIS.get(axis, axis)


def is_known(frame: str) -> bool:
    return frame in _WORDS


def pointing_frame(detector_pointing: Any) -> str | None:
    """Its `coord_out`, or else what the name of its boresight says, if anything."""
    declared = getattr(detector_pointing, "coord_out", None)
    return declared or _OF_BORESIGHT.get(getattr(detector_pointing, "boresight", ""))


def frame_mismatch(source: PointingSource) -> list[str]:
    """A warning if the WCS and the pointing differ: PixelsWCS does not turn one into the other.

    It is no error, since a boresight may be in another frame than its name says.
    """
    for beam in source.beams if source.geometry.wcs is not None else []:
        have, want = pointing_frame(beam.pixels.detector_pointing), wcs_frame(source.geometry.wcs)
        if have not in (None, want) and beam.pixels.center_offset is None:
            remedy = "Give PixelsWCS the pointing's frame"
            if want in ("C", "E", "G") and have != HORIZONTAL:
                remedy += (
                    f", or the detector pointing coord_out={want!r} and the boresight's own frame "
                    "as coord_in"
                )
            return [
                f"the WCS is in {_WORDS.get(want, want)} coordinates but the pointing is in "
                f"{_WORDS[str(have)]} ones, so the sky lands in the wrong place. {remedy}."
            ]
    return []


def frame_header(source: PointingSource) -> dict[str, tuple[str, str]]:
    """A frame that is not known, or in doubt, is left out."""
    pixels, weights, wcs = source.beams[0].pixels, source.beams[0].weights, source.geometry.wcs
    frame = pointing_frame(pixels.detector_pointing) if wcs is None else wcs_frame(wcs)
    header = {}
    if frame in _WORDS and not frame_mismatch(source) and not getattr(pixels, "center_offset", 0):
        header["COORDSYS"] = (str(frame), f"The pixels are in {_WORDS[str(frame)]} coordinates")
    convention = "IAU" if getattr(weights, "IAU", False) else "COSMO"
    assumed = "" if weights.has_trait("IAU") else ", assumed"
    header["POLCCONV"] = (convention, f"The sign convention of U{assumed}")
    axes = getattr(weights, "detector_pointing", getattr(weights, "detector_pointing_out", None))
    if source.nnz > 1 and (other := pointing_frame(axes)) not in (None, frame):
        header["POLFRAME"] = (str(other), "The frame of Q and U")
    return header
