"""A small-aperture telescope under atmosphere: a half-wave plate, and a HEALPix map."""

from collections.abc import Sequence

import toast

from .observatory import pipeline, telescopes
from .observatory.sky_patch import Quality


def main(argv: Sequence[str] | None = None) -> dict[str, Quality]:
    pixels = toast.ops.PixelsHealpix(name="pixels", nside=128)
    return pipeline.run(telescopes.SMALL, pixels, argv, __doc__)


if __name__ == "__main__":
    with toast.mpi.exception_guard(comm=toast.get_world()[0]):
        main()
