"""The preconditioner's traits, through the mapmaker."""

import pytest

from tests import sims


@pytest.fixture(scope="module")
def sim():
    return sims.ground(nside=256, knee=0.5, alpha=3.0)


@pytest.mark.filterwarnings("ignore:.*χ² per degree")  # the sky was laid on HEALPix pixels
@pytest.mark.parametrize("pixelisation", ["nest", "ring", "wcs"])
def test_every_budget_gives_the_same_map_and_more_memory_fewer_passes(sim, pixelisation):
    sim.pixels.nest = pixelisation != "ring"
    flat = sims.wcs_for(sim, (120, 120), 0.23)
    pixels = flat if pixelisation == "wcs" else sim.pixels
    passes = {}
    for name, memory in [("whole", 4.0), ("cells", 3e-4)]:
        sim.map(name=name, pixel_pointing=pixels, preconditioner_memory=memory, tolerance=1e-4)
        report = sim.data[f"{name}_report"]
        assert report.converged and report.preconditioner == "split"
        passes[name] = report.passes
    assert passes["whole"] < passes["cells"]
    assert sim.data["cells_report"].chi2 == pytest.approx(sim.data["whole_report"].chi2, abs=0.01)


def test_too_small_a_budget_warns_and_goes_on(sim):
    with pytest.warns(RuntimeWarning) as caught:
        sim.map(preconditioner="Split", preconditioner_memory=0.0, iter_max=3)
    assert "preconditioner_memory is too small" in str(caught[0].message)
    assert sim.data["ml_report"].preconditioner == "binned"
    assert sim.data["ml_report"].iterations == 3
