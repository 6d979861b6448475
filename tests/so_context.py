"""A small sotodlib context on disk: its databases, and a file for each observation."""

import json

import numpy as np
from sotodlib import core
from sotodlib.io.metadata import write_dataset

RATE, N_SAMPLE, N_DET = 10.0, 2000, 8
DETECTORS = [f"sch_{k:02d}" for k in range(N_DET)]
STARTS = {"obs_rising": 1735711200.0, "obs_setting": 1735711200.0 + 5.37 * 3600}


def write(folder, signals=None):
    """Returns the context file. `signals` has an array for each observation, or they are zero."""
    observations, files = core.metadata.ObsDb(), core.metadata.ObsFileDb()
    numbers = ["start_time float", "stop_time float", "n_samples int", "wafer_count int"]
    words = {"telescope": "satp1", "wafer_slots_list": "ws0", "stream_ids_list": "ufm_mv1"}
    observations.add_obs_columns(numbers + [f"{key} string" for key in words])
    files.add_detset("ufm_mv1_tune", DETECTORS)
    for (name, start), azimuth in zip(STARTS.items(), (133.6, 226.4), strict=True):
        times = {"timestamp": start, "start_time": start, "stop_time": start + N_SAMPLE / RATE}
        observations.update_obs(name, times | words | {"n_samples": N_SAMPLE, "wafer_count": 1})
        signal = signals[name] if signals else np.zeros((N_DET, N_SAMPLE))
        _timestreams(start, azimuth, signal).save(str(folder / f"{name}.h5"), overwrite=True)
        files.add_obsfile(str(folder / f"{name}.h5"), name, "ufm_mv1_tune", 0, N_SAMPLE)
    ids = [(d, f"Mv1_f090_Ar00c{k // 2}{'AB'[k % 2]}", "ufm_mv1") for k, d in enumerate(DETECTORS)]
    info = core.metadata.ResultSet(["dets:readout_id", "dets:det_id", "dets:stream_id"], ids)
    write_dataset(info, str(folder / "det_info.h5"), "all", overwrite=True)
    _focal_plane().save(str(folder / "focal_plane.h5"), "all", overwrite=True)
    databases = {"obsdb": observations, "obsfiledb": files}
    context = {name: f"{name}.sqlite" for name in databases}
    for name in ("det_info", "focal_plane"):
        scheme = core.metadata.ManifestScheme().add_data_field("dataset")
        databases[name] = core.metadata.ManifestDb(scheme=scheme)
        databases[name].add_entry({"dataset": "all"}, f"{name}.h5")
    for name, database in databases.items():
        database.to_file(str(folder / f"{name}.sqlite"))
    metadata = [
        {"db": str(folder / "det_info.sqlite"), "det_info": True},
        {"db": str(folder / "focal_plane.sqlite"), "name": "focal_plane"},
    ]
    context |= {"tags": {}, "obs_loader_type": "axis-manager", "metadata": metadata}
    (folder / "context.yaml").write_text(json.dumps(context))
    return str(folder / "context.yaml")


def _read(files, name, dets=None, **_):
    (path, *_), *_ = files.get_files(name)["ufm_mv1_tune"]
    return core.AxisManager.load(path).restrict("dets", dets)


core.OBSLOADER_REGISTRY["axis-manager"] = _read


def _focal_plane():
    """The last detector has no measured pointing, as is usual."""
    plane, k = core.AxisManager(core.LabelAxis("dets", DETECTORS)), np.arange(N_DET)
    xi = np.where(k == N_DET - 1, np.nan, 0.01 * np.cos(k // 2 * 1.6))
    columns = {"xi": xi, "eta": 0.01 * np.sin(k // 2 * 1.6), "gamma": k * np.pi / 2 + k // 2 * 0.4}
    for key, values in columns.items():
        plane.wrap(key, values, [(0, "dets")])
    return plane


def _timestreams(start, azimuth, signal):
    samples, t = core.OffsetAxis("samps", N_SAMPLE), np.arange(N_SAMPLE) / RATE
    tod = core.AxisManager(core.LabelAxis("dets", DETECTORS), samples)
    boresight, both = core.AxisManager(samples), [(0, "dets"), (1, "samps")]
    for key, degrees in {
        "az": azimuth + 4 * np.sin(t / 4),
        "el": 50 + 0 * t,
        "roll": 0 * t,
    }.items():
        boresight.wrap(key, np.radians(degrees), [(0, "samps")])
    tod.wrap("boresight", boresight)
    tod.wrap("timestamps", start + t, [(0, "samps")])
    tod.wrap("hwp_angle", 2 * np.pi * (0.61 * t % 1.0), [(0, "samps")])
    glitches = np.zeros(signal.shape, np.uint8)
    glitches[2, 700:720] = 1
    tod.wrap("glitches", glitches, both)
    return tod.wrap("signal", (signal + glitches).astype(np.float32), both)
