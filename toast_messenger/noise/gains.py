"""The detectors' gains relative to each other, from the noise that they share.

Shared modes are learned with the detectors' true gains. If the pointing has other gains, a smooth
sky lies outside the span of the modes, seems well measured where it is not, and is lost.
"""

import re
from collections.abc import Sequence

import numpy as np

from .. import ranks
from .correlated import Cluster, CorrelatedWeight
from .weight import Weight
from .woodbury import summed

_MEASURED = 5e3
"""The common mode's power over a detector's own, summed over Fourier modes, that gives 1% gains."""
_TYPICAL = 0.25
"""The gains within this fraction of the median set the smooth part, which becomes one."""
_DEMODULATED = re.compile(r"^demod[24][ri]_")


def common_mode_gains(
    weight: Weight, names: Sequence[str], response: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Each stream's regression on the array's mean, over its present `response` to intensity.

    What is smooth in the streams' `places` on the focal plane is left out: the atmosphere's own
    gradient and curvature put several percent there, and smooth errors cost the map little.

    NaN where too little noise is shared to tell. A demodulated polarisation stream, which sees no
    common mode, takes the gain of its detector's intensity stream. Collective over `weight.comm`.
    """
    gains = np.full(len(names), np.nan)
    if not isinstance(weight, CorrelatedWeight):
        return gains
    siblings = [_DEMODULATED.sub("demod0_", name) for name in names]
    response = np.where(np.array(names) == np.array(siblings), response, 0.0)
    for cluster in weight.clusters:
        gains[cluster.rows] = _regression(cluster, response[cluster.rows], places[cluster.rows])
    found = dict(zip(names, gains, strict=True))
    found = {k: v for part in ranks.everyone(weight.comm, found) for k, v in part.items()}
    return np.array([found.get(name, np.nan) for name in siblings])


def _regression(cluster: Cluster, response: np.ndarray, places: np.ndarray) -> np.ndarray:
    noise, comm, gains = cluster.noise, cluster.comm, np.full(response.size, np.nan)
    sees, counts = response != 0.0, np.diff(np.maximum(cluster.edges, 1))
    n_seeing = ranks.total(comm, int(sees.sum()))
    if n_seeing < 2 or not noise.n_modes:
        return gains
    mean = summed(comm, np.sign(response) @ noise.coupling) / n_seeing
    weight = summed(comm, sees @ (1.0 / noise.private)) / n_seeing
    if (mean**2 @ noise.shared * weight) @ counts < _MEASURED:
        return gains
    gains[sees] = noise.coupling[sees] @ (mean * (noise.shared @ counts)) / response[sees]
    own = np.column_stack([gains, places])
    every = np.vstack(ranks.everyone(comm, own[sees]))
    middle = np.quantile(every[:, 0], 0.5, method="higher")
    typical = every[np.abs(every[:, 0] - middle) <= _TYPICAL * abs(middle)]
    centre, size = typical[:, 1:].mean(axis=0), np.ptp(typical[:, 1:], axis=0).max() or 1.0
    distinct = len(np.unique(np.rint(100 * (typical[:, 1:] - centre) / size), axis=0))

    def surfaces(rows: np.ndarray) -> np.ndarray:
        """A constant, a plane or a quadratic: at most one term for every two places."""
        x, y = ((rows[:, 1:] - centre) / size).T
        terms = np.column_stack([np.ones_like(x), x, y, x * x, y * y, x * y])
        return terms[:, : 6 if distinct >= 12 else 3 if distinct >= 6 else 1]

    return gains / (surfaces(own) @ np.linalg.lstsq(surfaces(typical), typical[:, 0], 1e-6)[0])
