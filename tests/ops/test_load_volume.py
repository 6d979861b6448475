"""Each observation of a volume is read once, whatever leads to it and whatever its format."""

import os
import shutil

import h5py
import numpy as np
import pytest
import toast
from toast.io import observation_hdf_save_v1

import toast_messenger as tm
from tests import mpi, volumes
from toast_messenger.observations.volume import VolumeLoader

pytestmark = pytest.mark.filterwarnings("error:LoadVolume")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    data = volumes.survey({}, {}, {}).data
    return volumes.save(tmp_path_factory.mktemp("saved"), data, session_dirs=True)


@pytest.fixture
def indexed(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "volume")


@pytest.fixture
def plain(indexed):
    (indexed / "index.sqlite").unlink()
    return indexed


def load(folder, data=None, **traits):
    """The observations' names, and those of the unreadable files."""
    data = toast.Data() if data is None else data
    tm.LoadVolume(volume=folder, **traits).apply(data)
    failed = [os.path.basename(path) for path in data["unreadable_observations"]]
    return "".join(sorted(ob.name for ob in data.obs)), failed


@pytest.mark.parametrize("index", ["DEFAULT", None])
def test_links_are_followed_and_add_nothing_twice(indexed, index, tmp_path):
    shutil.move(indexed / "a", tmp_path / "elsewhere")
    for link, target in {
        "a": tmp_path / "elsewhere",
        "latest": "b",
        "b/loop": indexed,
        "a/back": indexed,
        "c/again.h5": "c.h5",
    }.items():
        (indexed / link).symlink_to(target)
    os.link(indexed / "b/b.h5", indexed / "hard.h5")
    volumes.save(tmp_path / "neighbour", volumes.survey({"name": "x"}).data)
    (indexed / "up").symlink_to("..")
    assert load(indexed, volume_index=index) == ("abc", [])


def test_a_pattern_may_choose_either_link_to_a_folder(plain):
    (plain / "latest").symlink_to("b")
    assert load(plain, pattern="latest/") == load(plain, pattern="b/") == ("b", [])
    with pytest.raises(ValueError, match="no regex"):
        load(plain, pattern="*.h5")


def test_broken_links_are_named(plain):
    (plain / "session").symlink_to("unmounted")
    (plain / "self.h5").symlink_to("self.h5")
    with pytest.warns(RuntimeWarning, match="lead nowhere.*session'"):
        assert load(plain) == ("abc", ["self.h5"])


def test_a_copy_is_left_out_and_another_version_is_refused(plain):
    shutil.copytree(plain / "b", plain / "b_backup")
    with pytest.warns(RuntimeWarning, match="copies.*b_backup"):
        assert load(plain) == ("abc", [])
    with h5py.File(plain / "b_backup/b.h5", "r+") as file:
        file["detdata/signal"][0, 0] += 1
    with pytest.raises(ValueError, match="different versions of observation 'b'"):
        load(plain)


def test_namesakes_of_other_detectors_or_times_are_kept(plain):
    volumes.save(plain / "band", volumes.survey({"detectors": ["x", "y", "z"]}).data)
    volumes.save(plain / "later", volumes.survey({"start": 500.0}).data)
    assert load(plain) == ("aaabc", [])


def test_overlapping_loads_add_nothing_twice(plain):
    data = toast.Data()
    assert load(plain / "b", data) == ("b", [])
    assert load(plain, data) == load(plain, data) == ("abc", [])


def test_the_index_decides_and_every_disagreement_is_told(indexed):
    volumes.save(indexed, volumes.survey({"name": "x"}).data, volume_index=None)
    shutil.move(indexed / "a", indexed / "moved")
    shutil.rmtree(indexed / "b")
    with pytest.warns(RuntimeWarning, match=r"does not list are left out: '[^']*x.h5'\. .*None"):
        assert load(indexed) == ("ac", ["b.h5"])
    assert load(indexed, volume_index=None) == ("acx", [])
    (indexed / "index.sqlite").write_text("no database" * 100)
    with pytest.warns(RuntimeWarning, match="index.*cannot be read"):
        assert load(indexed) == ("acx", [])
    with pytest.raises(ValueError, match="volume_index='nowhere' is not a file"):
        load(indexed, volume_index="nowhere")


FORMATS = ("0", "1", "2", "2, compressed")


def write_formats(folder):
    data = volumes.survey(*({"name": name} for name in FORMATS), comm=serial()).data
    for ob in data.obs:
        ob.detdata["flags"]["D1", 5:9] = 1
        ob.intervals.create_col("half", [(1e9, ob.shared["times"][300])], ob.shared["times"])
    signals = {ob.name: ob.detdata["signal"].data.copy() for ob in data.obs}
    for ob in data.obs[:2]:
        path = observation_hdf_save_v1.save_hdf5(ob, str(folder), force_serial=True)
        with h5py.File(path, "r+") as file:  # uncompressed, the two differ in nothing else
            file.attrs["toast_format_version"] = int(ob.name)
    volumes.save(folder, data.select(obs_index=2), volume_index=None)
    squeezed = [("signal", {"quanta": 1e-7}), ("flags", {})]
    volumes.save(folder, data.select(obs_index=3), volume_index=None, detdata=squeezed)
    return signals


def serial():
    return toast.Comm(toast.mpi.MPI and toast.mpi.MPI.COMM_SELF)


def read_formats(world, folder):
    data, found = toast.Data(toast.Comm(world)), {}
    tm.LoadVolume(volume=folder).apply(data)
    assert not data["unreadable_observations"]
    for ob in data.obs:
        assert isinstance(ob.loader, VolumeLoader) and len(ob.shared) == 0
        ob.loader.load(ob)
        for det in ob.local_detectors:
            assert ob.detdata["flags"][det].sum() == 4 * (det == "D1")
            found[ob.name, int(det[1])] = ob.detdata["signal"][det].copy()
        assert len(ob.intervals["half"]) == 1
        ob.loader.unload(ob)
    return found


@pytest.mark.parametrize("n_rank", [1, 2])
def test_every_format_gives_each_rank_its_own_detectors(n_rank, tmp_path):
    signals = write_formats(tmp_path)
    parts = [read_formats(None, tmp_path)] if n_rank == 1 else mpi.run(2, read_formats, tmp_path)
    found = [item for part in parts for item in part.items()]
    assert len(found) == 3 * len(FORMATS)
    for (name, row), signal in found:
        np.testing.assert_allclose(signal, signals[name][row], atol=1e-6)
