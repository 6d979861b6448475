"""The six figures of Huffenberger & Næss (arXiv:1705.01893), from our solves."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from toast_messenger.plots import image, plot_chi2, plot_chi2_per_mode, plot_map_sequence

from ..simulations.raster import SIDE, SOURCES, Raster
from .runs import SHOWN, Run

Runs = dict[str, Run]
PER_DECADE = 10


def centred(picture: np.ndarray) -> np.ndarray:
    """The mean of these maps is all but unconstrained, and would hide everything else."""
    return picture - np.nanmean(picture)


def map_convergence(runs: Runs) -> Figure:
    rows = []
    for name in ("8x5", "pcg"):
        maps = {f"iteration {i}": runs[name].maps[i] for i in SHOWN[name]}
        rows.append({title: centred(sky) for title, sky in maps.items()})
        rows.append({title: centred(sky - runs["default"].last) for title, sky in maps.items()})
    labels = ["messenger 8×5", "minus converged map", "PCG", "minus converged map"]
    return plot_map_sequence(rows, [1000, 100] * 2, labels, "µK")


def model_and_schedules(sky: np.ndarray, runs: Runs) -> Figure:
    difference = centred(runs["8x5"].maps[40] - runs["16x10"].last)
    row = {"input": sky, "10 × (8×5 − 16×10)": 10 * difference}
    return plot_map_sequence([row], 1000, unit="µK")


def chi2_history(cases: dict[str, Runs]) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, (title, runs) in zip(figure.subplots(1, 2), cases.items(), strict=True):
        plot_chi2({name: run.report for name, run in runs.items() if name != "fixed"}, ax=ax)
        ax.axhline(runs["pcg"].excess(500, runs["default"].report.chi2), color="0.5", ls=":")
        ax.set(title=title, ylim=(1e-8, 3e3))
    return figure


def mode_convergence(runs: Runs) -> Figure:
    figure = Figure(figsize=(10, 7), layout="constrained")
    titles = {"no cooling": "λ = 1", "fixed": "λτ = N(1 Hz)", "8x5": "8×5", "pcg": "PCG"}
    target = runs["default"].modes.binned(PER_DECADE)
    for ax, (name, title) in zip(figure.subplots(2, 2).ravel(), titles.items(), strict=True):
        modes = runs[name].modes.binned(PER_DECADE)
        if name == "8x5":
            modes.chi2 = {i: modes.chi2[i] for i in SHOWN[name]}
        plot_chi2_per_mode(modes, target, ax)
        ax.set(title=title, xlim=(0.03, modes.frequency[-1]), ylim=(0.1, 1e3))
    return figure


def final_modes(runs: Runs) -> Figure:
    figure = Figure(figsize=(6, 8), layout="constrained")
    axes = figure.subplots(3, 1, sharex=True)
    modes = runs["16x10"].modes
    base = modes.chi2[160]
    for name, iteration in {"8x5": 40, "16x10": 160, "pcg": 500}.items():
        chi2 = runs[name].modes.chi2[iteration]
        panels = replace(modes, chi2=dict(enumerate([chi2, chi2 - base, chi2 / base])))
        panels = panels.binned(PER_DECADE)
        for ax, values in zip(axes, panels.chi2.values(), strict=True):
            ax.semilogx(panels.frequency, values, ".-", label=f"{name} after {iteration}")
    axes[0].set(ylabel="χ² per mode", yscale="log")
    axes[1].set(ylabel="minus that of 16×10")
    axes[2].set(ylabel="over that of 16×10", xlabel="frequency [Hz]")
    axes[0].legend()
    return figure


def differential_maps(
    fine: tuple[np.ndarray, Run], lone: tuple[np.ndarray, Run], coarse: Raster, coarse_run: Run
) -> Figure:
    coarse_sky = 1e6 * coarse.sky[..., 0]
    size = len(fine[0])
    column, row = (round((v / SIDE + 0.5) * size) for v in SOURCES[0][:2])
    reach = round(24 / SIDE * size)
    window = np.s_[row - reach : row + reach, column - reach : column + reach]
    zoom = {title: centred(picture[window]) for title, picture in _sequence(*lone).items()}
    rows = [
        _sequence(*fine),
        zoom,
        _sequence(coarse_sky, coarse_run),
        _brute_force(coarse, coarse_sky),
    ]
    labels = ["messenger 16×10", "one source, no noise", "coarse map", "brute force"]
    return plot_map_sequence(rows, [1000, 100, 1000, 1000], labels, "µK")


def _sequence(sky: np.ndarray, run: Run) -> dict[str, np.ndarray]:
    row = {f"iteration {i}": run.maps[i] for i in SHOWN["16x10"]}
    return row | {"10 × error": 10 * centred(run.maps[160] - sky)}


def _brute_force(raster: Raster, sky: np.ndarray) -> dict[str, np.ndarray]:
    solution, row = raster.data["dense_solution"], {}
    for k in (0, 1, solution.rank - 2, solution.rank - 1):
        mode = np.full(sky.size, np.nan)
        mode[solution.pixels] = solution.eigenmodes[k, :, 0]
        row[f"mode {k}, scaled"] = (1000 * mode / np.nanmax(np.abs(mode))).reshape(sky.shape)
    solved = 1e6 * image(raster.data["dense_map"])
    return row | {"solution": solved, "10 × error": 10 * centred(solved - sky)}
