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
        *("--destriper.iter_max", "3"),
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "workflow, options",
    [(small_aperture, ["--demodulate.enable"]), (large_aperture, ["--destriper.enable"])],
)
def test_workflow_maps_the_sky_and_plots_it(workflow, options, tmp_path):
    results = workflow.main(tiny(tmp_path) + options)
    assert all(np.isfinite(result.noise).all() for result in results.values())
    if workflow is large_aperture:
        np.testing.assert_allclose(results["messenger"].transfer, 1, atol=0.01)
    written = {path.name for path in tmp_path.iterdir()}
    assert written >= {"ml_map.fits", "maps.png", "spectra.png", "timing.csv", "config_log.toml"}


@pytest.mark.filterwarnings("ignore")
def test_benchmark_prints_its_tables(tmp_path, capsys):
    results = atmosphere_benchmark.main([*tiny(tmp_path), "--ml.iter_max", "15"])
    assert results["correlated"].noise[1].mean() < results["uncorrelated"].noise[1].mean()
    assert "| TOAST MapMaker" in capsys.readouterr().out
