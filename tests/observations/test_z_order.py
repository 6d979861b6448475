import healpy as hp
import numpy as np
from astropy.wcs import WCS

from toast_messenger.observations.pointing.geometry import Geometry


def test_healpix_cells_are_the_parent_pixels():
    pixels = np.arange(12 * 8**2)
    for nest in (True, False):
        parents = hp.vec2pix(4, *hp.pix2vec(8, pixels, nest), nest=True)
        np.testing.assert_array_equal(Geometry.healpix(8, nest).z_order(pixels) >> 2, parents)


def test_wcs_cells_are_square_tiles():
    place = Geometry.z_order(Geometry.flat(WCS(naxis=2), (12, 20)), np.arange(240))
    tiles = (place >> 4).reshape(3, 4, 5, 4)
    assert np.unique(place).size == 240 and np.unique(tiles).size == 15
    assert (tiles == tiles[:, :1, :, :1]).all()
