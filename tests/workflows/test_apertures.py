"""The atmosphere workflows, on a few minutes of data under a coarse sky."""

import numpy as np
import pytest

from workflows import atmosphere_benchmark, large_aperture, small_aperture


def tiny(folder):
    coarse = [f"--sim_atmosphere_coarse.{axis}step" for axis in "xyz"]
    return [
        *("--out_dir", str(folder), "--minutes", "1", "--pixels", "7"),
        *("--sim_atmosphere.disable", "--sim_atmosphere_coarse.n_bandpass_freqs", "3"),
        *(word for option in coarse for word in (option, "Quantity('500 m')")),
        *("--destriper.iter_max", "3", "--ml.noise_rounds", "2"),
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "workflow, options",
    [
        (small_aperture, ["--demodulate.enable"]),
        (large_aperture, ["--destriper.enable", "--minutes", "4"]),
    ],
)
def test_workflow_maps_the_sky_and_plots_it(workflow, options, tmp_path):
    results = workflow.main(tiny(tmp_path) + options)
    assert all(np.isfinite(result.noise).all() for result in results.values())
    if workflow is large_aperture:
        # Bands of about 40 to 2.5 pixels. The first two are nearly as large as the map, and in
        # the last two the slopes have a pixel window of their own.
        intensity, polarisation = results["messenger"].transfer
        np.testing.assert_allclose(intensity, 1, atol=0.1)
        np.testing.assert_allclose(intensity[3:5], 1, atol=0.03)
        np.testing.assert_allclose(polarisation[:5], 1, atol=0.01)
    written = {path.name for path in tmp_path.iterdir()}
    assert written >= {"ml_map.fits", "maps.png", "spectra.png", "timing.csv", "config_log.toml"}


@pytest.mark.filterwarnings("ignore")
def test_benchmark_prints_its_tables(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(atmosphere_benchmark, "SOTODLIB_PATIENCE", 0.3)
    brief = ["--ml.iter_max", "15", "--ml.noise_rounds", "1", "--ml.subpixel", "slope"]
    results = atmosphere_benchmark.main([*tiny(tmp_path), *brief])
    assert results["correlated"].noise[1].mean() < results["uncorrelated"].noise[1].mean()
    assert "| TOAST MapMaker" in capsys.readouterr().out
