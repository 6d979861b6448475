"""Skies that vary within pixels, against healpy and analytic answers."""

import healpy as hp
import numpy as np
import toast
from astropy.wcs import WCS

from workflows.observatory import telescopes
from workflows.observatory.sky_patch import Patch
from workflows.simulations import smooth_sky
from workflows.simulations.raster import simulate_raster


def test_harmonic_sky_is_healpys_at_the_pixel_centres():
    size = hp.Alm.getsize(12)
    alm = np.array([1, 1j]) @ np.random.default_rng(0).normal(size=(3, 2, size))
    alm[:, :13] = alm[:, :13].real
    alm[:, hp.Alm.getlm(12)[0] < 2] = 0.0
    found = smooth_sky.from_alm(alm)(*hp.pix2ang(8, np.arange(768), lonlat=True))
    np.testing.assert_allclose(found.T, hp.alm2map(alm, 8), atol=1e-4)


def test_pixel_means_of_a_wave_have_the_pixel_window():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---CAR", "DEC--CAR"], [0, 0], [1, 1]

    def wave(lon, lat):
        return np.outer(np.cos(2 * np.pi * lat / 8), [1, 2, 3])

    means = smooth_sky.wcs_means(wave, wcs, (5, 7), np.arange(35))
    centres = wave(None, np.arange(35) // 7)
    np.testing.assert_allclose(means, np.sinc(1 / 8) * centres, rtol=2e-3, atol=1e-12)


def test_healpix_means_lie_at_the_pixel_centres_in_either_order():
    def position(lon, lat):
        return hp.ang2vec(lon, lat, lonlat=True)

    for nest in (True, False):
        means = smooth_sky.healpix_means(position, 16, np.arange(3072), nest)
        assert (hp.vec2pix(16, *means.T, nest) == np.arange(3072)).all()


def test_samples_see_the_sky_where_they_point():
    raster = simulate_raster(12, noise=False, sky=lambda x, y: np.outer(y, [1.0, 0.5, -0.25]))
    middle = raster.pixels.wcs.wcs_pix2world(5.5, 5.5, 0)[1]
    sign = np.sign(raster.pixels.wcs.wcs.cdelt[1])

    def opposite(lon, lat):
        return -sign * np.outer(60 * (lat - middle), [1.0, 0.5, -0.25])

    smooth_sky.observe(raster.data, opposite, raster.weights)
    for ob in raster.data.obs:
        assert np.abs(ob.detdata["signal"].data).max() < 1e-6
        assert set(ob.detdata) == {"signal", "flags"}


def test_patch_holds_the_mean_of_what_is_seen_in_each_pixel():
    centre, pixels = (telescopes.RA, telescopes.DEC), toast.ops.PixelsHealpix(nside=512)
    patch = Patch(pixels, centre, 3.0, 0.1)
    lon, lat = (centre + np.random.default_rng(0).uniform(-0.4, 0.4, (40000, 2))).T
    index = hp.ang2pix(512, lon, lat, nest=True, lonlat=True)
    within = patch.at(lon, lat)[:, 0] - patch.sky[index, 0]
    hits = np.bincount(index)
    full = hits > 0.9 * hits.max()
    assert within.std() > 5e-6
    assert np.std(np.bincount(index, within)[full] / hits[full]) < 0.1 * within.std()
