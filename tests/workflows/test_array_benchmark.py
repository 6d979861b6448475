"""The main benchmark, on half a minute of data."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from workflows import array_benchmark
from workflows.observatory.arrays import INJECTED, WORKLOADS, simulate


@pytest.mark.filterwarnings("ignore")
def test_results_gather_in_the_folder_until_the_workload_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(array_benchmark, "_warm_up", lambda args: None)
    brief = '{"iter_max": 2, "noise_rounds": 1, "subpixel": "slope"}'
    tiny = ["--workloads", "array38", "--traits", brief, "--out", str(tmp_path), "--minutes"]
    array_benchmark.main([*tiny, "0.5", "--parts", "quality"])
    found = array_benchmark.main([*tiny, "0.5", "--parts", "steps"])["array38"]
    assert found["samples"] == 38 * 2 * 30 * 50 and found["steps"]["modes"] >= 1
    text = (tmp_path / "arrays.md").read_text(encoding="utf-8")
    assert all(words in text for words in ("not converged", "one pass", "I transfer"))
    assert (tmp_path / "arrays.png").stat().st_size > 5000
    assert "run" not in array_benchmark.main([*tiny, "0.4", "--parts", "steps"])["array38"]


def test_sotodlib_sees_the_same_sky_in_the_same_pixels_and_no_glitches(tmp_path):
    pytest.importorskip("sotodlib")
    from workflows.benchmarks.detvecs import Contender

    survey = simulate(replace(WORKLOADS["array38"], minutes=0.5), tmp_path)
    for ob in survey.data.obs:
        ob.detdata["sky"].data[ob.detdata["flags"].data != 0] += 5.0
    peer = Contender(survey, "nearest", str(tmp_path), deslope=False, nmat_type="NmatUnit")
    binned = peer.map_of("sky", 2) / INJECTED
    polarised = np.flatnonzero(binned[:, 1])
    assert polarised.size > 500

    def misfit(shift):
        true = survey.patch.sky[polarised + shift]
        return np.std(binned[polarised] - true, axis=0) / true.std(axis=0)

    row = fits.getdata(survey.pixels.fits_header).shape[1]
    # Q and U take up some of the variation of I within each pixel.
    assert np.all(misfit(0) < [0.15, 0.6, 0.6])
    assert all(misfit(0)[0] < 0.5 * misfit(shift)[0] for shift in (-1, 1, -row, row))
