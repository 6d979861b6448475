"""A small-aperture telescope under atmosphere: a half-wave plate, and a HEALPix map."""

from collections.abc import Sequence

import toast

from . import aperture, observatory
from .sky_patch import Quality


def main(argv: Sequence[str] | None = None) -> dict[str, Quality]:
    pixels = toast.ops.PixelsHealpix(name="pixels", nside=128)
    return aperture.run(observatory.SMALL, pixels, argv, __doc__)


if __name__ == "__main__":
    with toast.mpi.exception_guard(comm=toast.get_world()[0]):
        main()
