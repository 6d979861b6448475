"""Plots of a solve. Each function returns its figure; save it with `savefig`.

Nothing here touches pyplot, so it all works in a batch job.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import healpy as hp
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import ranks
from .solve.brute_force import DenseSolution
from .solve.chi2_per_mode import ModeChi2
from .solve.report import Report

__all__ = ["image", "plot_chi2", "plot_chi2_per_mode", "plot_eigenmodes", "plot_map_sequence"]

_PATCH_RADIUS = np.radians(45.0)


def image(sky: Any, stokes: int = 0) -> np.ndarray:
    """One column of a PixelData as a picture, NaN where the map is empty. Collective.

    HEALPix is projected: a patch gnomonically, more by Mollweide. Every rank gets the whole map.
    """
    dist = sky.distribution
    values = np.full((dist.n_submap, dist.n_pix_submap), np.nan)
    own = np.where(sky.data.any(axis=2), sky.data[..., stokes], np.nan)
    for submaps, part in ranks.everyone(dist.comm, (dist.local_submaps, own)):
        values[submaps] = part
    return _project(values.ravel()[: dist.n_pix], dist)


def plot_map_sequence(
    rows: Sequence[Mapping[str, np.ndarray]],
    limit: float | Sequence[float],
    labels: Sequence[str] = (),
    unit: str = "",
) -> Figure:
    """Rows of titled images, each row on a colour scale of ±`limit`. NaN is drawn grey."""
    n_column = max(len(row) for row in rows)
    height, width = next(iter(rows[0].values())).shape
    size = (2.1 * n_column * max(1, width / height) ** 0.5 + 1.1, 2.3 * len(rows))
    figure = Figure(figsize=size, layout="compressed")
    grid = figure.subplots(len(rows), n_column, squeeze=False)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.8")
    for axes, row, top in zip(grid, rows, np.broadcast_to(limit, len(rows)), strict=True):
        for ax, (title, picture) in zip(axes, row.items(), strict=False):
            drawn = ax.imshow(picture, origin="lower", cmap=colours, vmin=-top, vmax=top)
            ax.set_title(title, fontsize=10)
            ax.set(xticks=[], yticks=[])
        for ax in axes[len(row) :]:
            ax.set_axis_off()
        figure.colorbar(drawn, ax=axes, label=unit, pad=0.01, aspect=15)
    for ax, label in zip(grid[:, 0], labels, strict=False):
        ax.set_ylabel(label)
    return figure


def plot_chi2(
    reports: Mapping[str, Report], least: float | None = None, ax: Axes | None = None
) -> Figure:
    """Each solve's χ² against its passes, as a fraction above `least`: by default the lowest."""
    ax = ax or _new_axes()
    least = min(report.chi2 for report in reports.values()) if least is None else least
    for label, report in reports.items():
        passes, chi2 = (np.array(report.history[key], float) for key in ("passes", "chi2"))
        shown = (chi2 > least) & (passes > 0)
        ax.loglog(passes[shown], chi2[shown] / least - 1, label=label)
    ax.set(xlabel="passes", ylabel="χ² / least χ² − 1")
    ax.legend(fontsize=9)
    return cast(Figure, ax.figure)


def plot_chi2_per_mode(
    modes: ModeChi2, reference: ModeChi2 | None = None, ax: Axes | None = None
) -> Figure:
    """A stream's χ² per mode at each iteration, and in black the last one of `reference`."""
    ax = ax or _new_axes()
    colours = colormaps["viridis_r"](np.linspace(0.1, 0.9, len(modes.chi2)))
    for colour, (iteration, chi2) in zip(colours, modes.chi2.items(), strict=True):
        ax.loglog(modes.frequency, chi2, color=colour, label=str(iteration))
    if reference is not None:
        last = reference.chi2[max(reference.chi2)]
        ax.loglog(reference.frequency, last, "k--", label="reference")
    ax.set(xlabel="frequency [Hz]", ylabel="χ² per mode")
    ax.legend(title="iteration", fontsize=8, title_fontsize=8, ncols=2)
    return cast(Figure, ax.figure)


def plot_eigenmodes(solution: DenseSolution, distribution: Any, stokes: int = 0) -> Figure:
    """The eigenvalues, and the two most and two least constrained modes.

    `distribution` is that of the brute-force map.
    """
    figure = Figure(figsize=(13, 2.8), layout="constrained")
    spectrum, *axes = figure.subplots(1, 5)
    spectrum.semilogy(np.maximum(solution.eigenvalues / solution.eigenvalues[0], 1e-17), ".", ms=3)
    spectrum.set(xlabel="mode", ylabel="eigenvalue / largest")
    chosen = np.clip([0, 1, solution.rank - 2, solution.rank - 1], 0, solution.rank - 1)
    for ax, k in zip(axes, chosen, strict=True):
        values = np.full(distribution.n_pix, np.nan)
        values[solution.pixels] = solution.eigenmodes[k, :, stokes]
        top, colours = np.nanmax(np.abs(values)), colormaps["RdBu_r"].with_extremes(bad="0.8")
        ax.imshow(_project(values, distribution), colours, vmin=-top, vmax=top, origin="lower")
        ax.set(title=f"mode {k}", xticks=[], yticks=[])
    return figure


def _new_axes() -> Axes:
    return Figure(figsize=(6, 4), layout="constrained").subplots()


def _project(values: np.ndarray, dist: Any) -> np.ndarray:
    if hasattr(dist, "wcs"):
        return values.reshape(dist.wcs_shape)
    nside, nest = hp.npix2nside(values.size), getattr(dist, "nest", True)
    seen = np.column_stack(hp.pix2vec(nside, np.flatnonzero(np.isfinite(values)), nest))
    centre = seen.sum(axis=0)
    centre /= np.linalg.norm(centre) or 1.0
    radius = np.arccos(min((seen @ centre).min(initial=1.0), 1.0)) + hp.nside2resol(nside)
    if centre.any() and radius < _PATCH_RADIUS:
        return values[hp.vec2pix(nside, *_gnomonic(centre, radius), nest)]
    theta, phi, inside = _mollweide()
    return np.where(inside, values[hp.ang2pix(nside, theta, phi, nest)], np.nan)


def _gnomonic(centre: np.ndarray, radius: float) -> np.ndarray:
    """The direction, of shape (3, row, column), of each point of a picture of a patch."""
    phi = np.arctan2(centre[1], centre[0])
    west = np.array([np.sin(phi), -np.cos(phi), 0.0])
    north = np.cross(west, centre)
    y, x = np.meshgrid(*[np.tan(radius) * np.linspace(-1, 1, 400)] * 2, indexing="ij")
    return centre[:, None, None] + np.multiply.outer(west, x) + np.multiply.outer(north, y)


def _mollweide() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ and φ of each point of a picture of the sphere, and whether it is on the sphere."""
    y, x = np.meshgrid(np.linspace(-1, 1, 400), np.linspace(-1, 1, 800), indexing="ij")
    inside, angle = x**2 + y**2 < 1, np.arcsin(y)
    sin_lat = np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1)
    return np.arccos(sin_lat), -np.pi * np.where(inside, x, 0.0) / np.cos(angle), inside
