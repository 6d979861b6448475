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
"""The gains within this fraction of the median average to one."""
_DEMODULATED = re.compile(r"^demod[24][ri]_")


def common_mode_gains(weight: Weight, names: Sequence[str], response: np.ndarray) -> np.ndarray:
    """Each stream's regression on the array's mean, over its present `response` to intensity.

    NaN where too little noise is shared to tell. A demodulated polarisation stream, which sees no
    common mode, takes the gain of its detector's intensity stream. Collective over `weight.comm`.
    """
    gains = np.full(len(names), np.nan)
    if not isinstance(weight, CorrelatedWeight):
        return gains
    siblings = [_DEMODULATED.sub("demod0_", name) for name in names]
    response = np.where(np.array(names) == np.array(siblings), response, 0.0)
    for cluster in weight.clusters:
        gains[cluster.rows] = _regression(cluster, response[cluster.rows])
    found = dict(zip(names, gains, strict=True))
    found = {k: v for part in ranks.everyone(weight.comm, found) for k, v in part.items()}
    return np.array([found.get(name, np.nan) for name in siblings])


def _regression(cluster: Cluster, response: np.ndarray) -> np.ndarray:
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
    every = np.concatenate(ranks.everyone(comm, gains[sees]))
    middle = np.quantile(every, 0.5, method="higher")
    return gains / every[np.abs(every - middle) <= _TYPICAL * abs(middle)].mean()
