"""Plots of a solve. Each function draws on the axes it is given, or returns a new figure.

Nothing here touches pyplot, so it all works in a batch job.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def plot_map_sequence(
    rows: Sequence[Mapping[str, np.ndarray]],
    limit: float | Sequence[float],
    labels: Sequence[str] | None = None,
    unit: str = "",
) -> Figure:
    """Rows of titled images, each row on a colour scale of ±`limit`. NaN is drawn grey."""
    n_column = max(len(row) for row in rows)
    figure = Figure(figsize=(2.1 * n_column + 1.1, 2.3 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), n_column, squeeze=False)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.8")
    for axes, row, top in zip(grid, rows, np.broadcast_to(limit, len(rows)), strict=True):
        for ax, (title, image) in zip(axes, row.items(), strict=False):
            drawn = ax.imshow(image, origin="lower", cmap=colours, vmin=-top, vmax=top)
            ax.set_title(title, fontsize=10)
            ax.set(xticks=[], yticks=[])
        for ax in axes[len(row) :]:
            ax.set_axis_off()
        figure.colorbar(drawn, ax=axes, label=unit, pad=0.01, aspect=15)
    for ax, label in zip(grid[:, 0], labels or (), strict=False):
        ax.set_ylabel(label)
    return figure
