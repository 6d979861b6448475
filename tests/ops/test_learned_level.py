"""A learned model of pure noise, against the model that the noise was drawn from."""

import numpy as np
import pytest

import toast_messenger as tm
from tests import sims, telescopes


def test_the_noise_that_the_map_absorbs_still_counts():
    scan = telescopes.observe(rings=1, seconds=120, throw=2.0, atmosphere=0.0, knee=1e-5)
    scan.map(name="true", subpixel="nearest")
    scan.map(noise_estimator=tm.EstimateNoise(), subpixel="nearest")
    learned, true = (sims.whole(scan.data[f"{key}_cov"])[scan.deep(), 0] for key in ("ml", "true"))
    assert scan.data["ml_report"].chi2_per_dof == pytest.approx(1, abs=0.02)
    assert np.median(learned / true) == pytest.approx(1, abs=0.03)
