"""A large-aperture telescope under atmosphere: no half-wave plate, and a flat map."""

from collections.abc import Sequence
from typing import Any

import toast
from astropy import units as u

from .observatory import pipeline, telescopes
from .observatory.sky_patch import Quality


def flat_pixels() -> Any:
    return toast.ops.PixelsWCS(
        name="pixels",
        auto_bounds=False,
        center=(telescopes.RA * u.deg, telescopes.DEC * u.deg),
        resolution=(0.05 * u.deg, 0.05 * u.deg),
        dimensions=(400, 300),
    )


def main(argv: Sequence[str] | None = None) -> dict[str, Quality]:
    return pipeline.run(telescopes.LARGE, flat_pixels(), argv, __doc__)


if __name__ == "__main__":
    with toast.mpi.exception_guard(comm=toast.get_world()[0]):
        main()
