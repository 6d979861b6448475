"""Reproduce the figures of Huffenberger & Næss (arXiv:1705.01893), and measure its claims.

    python -m workflows.paper            # 150 × 150 pixels
    python -m workflows.paper --full     # the paper's 600 × 600

It runs in one process, and writes figure1.png to figure6.png and claims.json.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import toast

from toast_messenger.plots import image

from .reproduction import figures, runs
from .reproduction.figures import Runs
from .simulations.raster import Raster


def single_beam_claims(sky: np.ndarray, case: Runs) -> dict[str, Any]:
    """χ² above the converged map's, and the rms distance in I from that map and `sky`."""
    best = case["default"]
    stops = [
        ("8x5", 40),
        ("16x10", 160),
        ("no cooling", 160),
        *(("pcg", i) for i in (50, 100, 500)),
    ]
    lead = np.less(case["8x5"].report.history["chi2"], case["pcg"].report.chi2)
    return {
        "default": {
            "passes": best.report.passes,
            "chi2_per_dof": best.report.chi2_per_dof,
            "centre_error_uK": _centre_rms(best.last - sky),
        },
        "8x5_passes_pcg_500_at": int(lead.argmax()) if lead.any() else None,
        "pcg_passes_8x5_40_at": _first_below(case["pcg"], case["8x5"].report.history["chi2"][40]),
        "pcg_passes_16x10_at": _first_below(case["pcg"], case["16x10"].report.chi2),
    } | {
        f"{name} after {i}": {
            "chi2_excess": case[name].excess(i, best.report.chi2),
            "distance_uK": float(np.nanstd(case[name].maps[i] - best.last)),
            "centre_error_uK": _centre_rms(case[name].maps[i] - sky),
        }
        for name, i in stops
    }


def brute_force_claims(raster: Raster, case: Runs) -> dict[str, Any]:
    solution, sky = raster.data["dense_solution"], 1e6 * raster.sky[..., 0]
    maps = {"brute force": 1e6 * image(raster.data["dense_map"]), "16x10": case["16x10"].maps[160]}
    return {
        "hit_pixels": solution.pixels.size,
        "constrained_modes": solution.rank,
        "last_eigenvalues": (solution.eigenvalues[-2:] / solution.eigenvalues[0]).tolist(),
        "chi2_excess": {i: case["16x10"].excess(i, solution.chi2) for i in (160, 320)},
        "default": {
            "passes": case["default"].report.passes,
            "chi2_excess": case["default"].excess(-1, solution.chi2),
        },
        "error_uK": {name: float(np.nanstd(found - sky)) for name, found in maps.items()},
    }


def _centre_rms(picture: np.ndarray) -> float:
    """Over the central 90′ square, which both rasters cover."""
    edge = len(picture) // 8
    return float(np.nanstd(picture[edge:-edge, edge:-edge]))


def _first_below(run: runs.Run, chi2: float) -> int | None:
    return next((i for i, value in enumerate(run.report.history["chi2"]) if value < chi2), None)


def single_beam(size: int, out: Path) -> dict[str, Any]:
    sky, case = runs.single_beam(size, subpixel=True)
    cases = {"with sub-pixel structure": case, "without": runs.single_beam(size, False)[1]}
    figures.map_convergence(case).savefig(out / "figure1.png")
    figures.model_and_schedules(sky, case).savefig(out / "figure2.png")
    figures.chi2_history(cases).savefig(out / "figure3.png")
    figures.mode_convergence(case).savefig(out / "figure4.png")
    figures.final_modes(case).savefig(out / "figure5.png")
    return {title: single_beam_claims(sky, case) for title, case in cases.items()}


def differential(size: int, out: Path) -> dict[str, Any]:
    sky, case = runs.differential(size)
    raster, coarse = runs.coarse_differential(min(50, size // 2), size)
    lone = runs.lone_source(size)
    figure = figures.differential_maps((sky, case["16x10"]), lone, raster, coarse["16x10"])
    figure.savefig(out / "figure6.png")
    small = min(size, 150)  # the frozen bias is on large scales, and takes many passes
    return {
        "error_uK": {name: float(np.nanstd(run.last - sky)) for name, run in case.items()},
        "shadows": runs.shadows(lone[1]),
        "coarse": brute_force_claims(raster, coarse),
        "bias": {f"{apart} arcmin": runs.frozen_bias(small, apart) for apart in (18.0, 4.8)},
    }


def main(arguments: Sequence[str] | None = None) -> dict[str, Any]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    sizes = parser.add_mutually_exclusive_group()
    sizes.add_argument("--size", type=int, default=150, help="pixels across the map, 30 or more")
    sizes.add_argument("--full", dest="size", action="store_const", const=600, help="--size 600")
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="output folder")
    args = parser.parse_args(arguments)
    if args.size < 30:
        parser.error("--size must be 30 or more")
    if toast.get_world()[1] > 1:
        parser.error("run this in one process; OMP_NUM_THREADS sets its threads")
    args.out.mkdir(parents=True, exist_ok=True)
    claims: dict[str, Any] = {"format_version": 1, "size": args.size}
    for experiment in (single_beam, differential):
        claims[experiment.__name__] = experiment(args.size, args.out)
        (args.out / "claims.json").write_text(json.dumps(claims, indent=1) + "\n")
    print(json.dumps(claims, indent=1))
    return claims


if __name__ == "__main__":
    main()
