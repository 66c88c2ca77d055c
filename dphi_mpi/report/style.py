"""The colours, fonts and layout that all figures share."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

INK, MUTED, RULE = "#1c2430", "#667085", "#d5dae1"
# Okabe and Ito's colours, which readers with any colour vision tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
BLUE, RED = COLOURS[:2]
YELLOW = "#f0e442"  # the eighth of them: good for an area, but too faint for a curve
MARKERS = "os^DvP"
WIDTH = 9.0  # inches

_RC_PARAMS: dict[str, Any] = {
    "font.size": 9.5,
    "text.color": INK,
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.wspace": 0.04,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 10),
    "grid.color": RULE,
    "grid.linewidth": 0.5,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 3.5,
}


def png(draw: Callable[[Figure], None], dpi: int = 170) -> bytes:
    """A drawing as a PNG file. It neither reads nor changes the user's matplotlib settings."""
    with matplotlib.style.context(["default", _RC_PARAMS]):
        figure, file = Figure(figsize=(WIDTH, 3.2)), io.BytesIO()
        draw(figure)
        figure.savefig(file, format="png", dpi=dpi, metadata={"Software": None})
    return file.getvalue()


def whole_ticks(axis: Any, most: int = 8) -> None:
    """Put ticks on an axis at whole numbers only, with at most `most` intervals."""
    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1))
    axis.set_major_formatter("{x:,.0f}")


def time_axis(axes: Axes, sample_time: float | None) -> None:
    """Label an x axis whose data are in units of the sample time or, without one, in steps."""
    if sample_time is None:
        whole_ticks(axes.xaxis, 5)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.set_xlabel("step" if sample_time is None else "time")


def panels(figure: Figure, count: int, across: int = 3, **options: Any) -> list[Axes]:
    """A grid of `count` axes, with the figure made as tall as its rows."""
    across = min(across, count)
    rows = -(-count // across)
    figure.set_figheight(figure.get_figheight() * rows)
    grid = list(figure.subplots(rows, across, squeeze=False, **options).flat)
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]
