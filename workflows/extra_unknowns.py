"""What exact gaps, sample variances and pickup templates cost, and whether the error is honest.

python -m workflows.extra_unknowns --topic gaps
python -m workflows.extra_unknowns --topic pickup --plate --figure pickup.png
"""

import argparse
import time
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
import toast

import toast_messenger as tm
from toast_messenger import plots

from .common.tables import markdown
from .simulations import workloads

_BINS = toast.ops.TemplateMatrix(templates=[toast.templates.Periodic(key="azimuth", bins=20)])
CASES: dict[str, dict[str, dict[str, Any]]] = {
    "gaps": {
        "bridged": {},
        "exact": {"gaps": "exact"},
        "loud stretches, ignored": {"det_data": "loud"},
        "loud stretches, `sample_variance`": {"det_data": "loud", "sample_variance": "variance"},
    },
    "pickup": {
        "no pickup": {},
        "pickup, ignored": {"det_data": "dirty"},
        "pickup, `azimuth_order=5`": {"det_data": "dirty", "azimuth_order": 5},
        "the same, `pickup_threshold=1e-3`": {
            "det_data": "dirty",
            "azimuth_order": 5,
            "pickup_threshold": 1e-3,
        },
        "no pickup, `Periodic(bins=20)`": {"template_matrix": _BINS},
    },
}


def spoil(data: toast.Data) -> None:
    """Flag glitches, and add the detdata `loud`, its `variance`, and `dirty`, which has pickup."""
    rng = np.random.default_rng(0)
    for ob in data.obs:
        for key, units in {"variance": u.K**2, "loud": u.K, "dirty": u.K}.items():
            ob.detdata.create(key, units=units)
        azimuth, n = np.unwrap(ob.shared["azimuth"].data), ob.n_local_samples
        x = 2 * (azimuth - azimuth.mean()) / np.ptp(azimuth)
        for det in ob.local_detectors:
            signal, variance = ob.detdata["signal"][det], ob.detdata["variance"][det]
            for glitch, stretch in rng.integers(0, n, (10, 2)):
                ob.detdata["flags"][det, glitch : glitch + rng.integers(1, 50)] = 1
                variance[stretch : stretch + 500] = 5e-7 * 10 ** rng.uniform(0, 3)
            ob.detdata["loud"][det] = signal + np.sqrt(variance) * rng.normal(size=n)
            ob.detdata["dirty"][det] = signal + np.polyval(rng.normal(0, 0.1, 4), x)


def make_map(survey: workloads.Workload, **traits: Any) -> tuple[np.ndarray, tm.Report]:
    """The map less the sky, with zero mean in I. It also replaces `ml_map`."""
    tm.MessengerMapMaker(
        name="ml",
        pixel_pointing=survey.pixels,
        stokes_weights=survey.weights,
        subpixel="nearest",  # the sky was scanned from these pixels
        output_dir=None,
        iter_max=500,
        map_rcond_threshold=1e-2,
        **traits,
    ).apply(survey.data)
    product = survey.data["ml_map"]
    dist, seen = product.distribution, product.data[..., 0] != 0
    sky = survey.sky.T.reshape(dist.n_submap, dist.n_pix_submap, 3)[dist.local_submaps]
    residual = (product.data - sky)[seen]
    residual[:, 0] -= residual[:, 0].mean()
    product.data[seen] = residual
    return residual, survey.data["ml_report"]


def measure(survey: workloads.Workload, traits: dict[str, Any]) -> tuple[list[str], np.ndarray]:
    """A row of the table, and a picture. The true error is the largest of I, Q and U."""
    best, _ = make_map(survey, tolerance=1e-4, **traits)
    began = time.process_time()
    residual, report = make_map(survey, **traits)
    seconds = time.process_time() - began
    noise = np.sqrt(np.mean(best**2, axis=0))
    error = np.max(np.sqrt(np.mean((residual - best) ** 2, axis=0)) / noise)
    cells = [f"{1e6 * noise[0]:.1f}", f"{1e6 * noise[1]:.1f}", f"{report.chi2_per_dof:.3f}"]
    cells += [str(report.passes), f"{seconds:.1f}", f"{report.error:.1g}", f"{error:.0e}"]
    return cells, plots.image(survey.data["ml_map"])


def plot(images: dict[str, np.ndarray], path: str) -> None:
    """In units of each image's own scatter, which its title gives."""
    row = {
        f"{name.replace('`', '')}\nσ = {1e6 * np.nanstd(image):.0f} µK": image / np.nanstd(image)
        for name, image in images.items()
    }
    plots.plot_map_sequence([row], 3.0, unit="I less the sky, in σ").savefig(
        path, dpi=110, bbox_inches="tight"
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--topic", choices=CASES, default="gaps")
    parser.add_argument("--scale", type=float, default=0.25, help="of the ground workload")
    parser.add_argument("--nside", type=int, default=512)
    parser.add_argument("--knee", type=float, default=1.0, help="in Hz")
    parser.add_argument("--alpha", type=float, default=3.0)
    parser.add_argument("--plate", action="store_true", help="add a half-wave plate at 2 Hz")
    parser.add_argument("--figure", help="a PNG file for the first three residual maps")
    args = parser.parse_args(arguments)
    plate: dict[str, Any] = {"hwp_rpm": 120.0, "hwp_angle": "hwp_angle"} if args.plate else {}
    survey = workloads.ground(
        args.scale, nside=args.nside, knee=args.knee, alpha=args.alpha, **plate
    )
    spoil(survey.data)
    results = {name: measure(survey, traits) for name, traits in CASES[args.topic].items()}
    header = [
        "Case",
        "I error (µK)",
        "Q error (µK)",
        "χ²/dof",
        "Passes",
        "CPU (s)",
        "Reported",
        "True",
    ]
    print(markdown(header, [[name, *cells] for name, (cells, _) in results.items()]))
    if args.figure:
        plot({name: image for name, (_, image) in list(results.items())[:3]}, args.figure)


if __name__ == "__main__":
    main()
