"""Small volumes, made without a simulator, of a sky that is known on any pixels."""

import astropy.units as u
import numpy as np
import toast
from toast.noise import Noise

import toast_messenger as tm
from tests.sims import Sim

SKY = np.array([3.0, 2.0, -1.0])
"""I, Q and U everywhere, in the equatorial frame."""


def observation(comm, name="a", lon=40.0, lat=-30.0, size=1.0, n=600, start=0.0, **arrays):
    """Three detectors on a Lissajous scan at 50 Hz, under a white noise model of 1 K a sample."""
    t = np.arange(n)
    noise = np.random.default_rng(list(name.encode())).normal(size=(3, n))
    given = {
        "signal": noise,
        "times": 1e9 + start + t / 50,
        "lon": lon + size / 2 * np.sin(t / 61.3) / np.cos(np.radians(lat)),
        "lat": lat + size / 2 * np.sin(t / 37.7),
        "pol_angles": [0.0, 60.0, 120.0],
    }
    ob = tm.observation_from_arrays(comm, name=name, **given | arrays)
    freq, psd = np.geomspace(1e-3, 25.0, 40) * u.Hz, np.full(40, 1 / 50) * u.K**2 * u.s
    dets = ob.all_detectors
    ob["noise_model"] = Noise(dets, dict.fromkeys(dets, freq), dict.fromkeys(dets, psd))
    return ob


def survey(*fields, comm=None, **common):
    """Each field is the keywords of an observation."""
    data = toast.Data(comm or toast.Comm())
    for k, field in enumerate(fields or [{}]):
        if k % data.comm.ngroups == data.comm.group:
            keywords = {"name": "abcdef"[k], "start": 1e3 * k} | common | field
            data.obs.append(observation(data.comm, **keywords))
    beam = toast.ops.PointingDetectorSimple()
    pixels = toast.ops.PixelsHealpix(detector_pointing=beam, nside=128)
    return Sim(data, pixels, toast.ops.StokesWeights(detector_pointing=beam, mode="I"))


def save(folder, data, **traits):
    toast.ops.SaveHDF5(volume=str(folder), **traits).apply(data)
    return folder
