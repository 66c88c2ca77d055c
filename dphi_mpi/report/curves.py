"""The figures that compare runs: cost against margin, and β per iteration."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dphi_mpi.report.analysis import RunAnalysis
from dphi_mpi.report.style import COLOURS, CRITERIA, INK, MARKERS, MUTED, panels, whole_ticks

NORMS = {"h2": "H2 cost", "l1": "L1 cost", "linf": "L∞ cost", "max": "largest-entry cost"}
LONGEST_NAME = 40  # characters in a legend

Drawn = list[tuple[RunAnalysis, dict[str, Any]]]  # runs, each with the look of its line


def trade_off(figure: Figure, runs: Sequence[RunAnalysis]) -> None:
    """One panel per criterion and norm, since their margins and costs cannot be compared."""
    groups = _grouped(runs, lambda run: (run.criterion, run.norm))
    for axes, group in zip(panels(figure, len(groups)), groups, strict=True):
        first = group[0][0]
        names = {run.reference.name if run.reference else None for run, _ in group}
        against = names.pop() if len(names) == 1 else None
        for run, look in group:
            _, cost_unit, beta_unit = run.reference if against and run.reference else ("", 1, 1)
            with np.errstate(divide="ignore"):
                margin = beta_unit / np.append(run.history("beta"), run.summary["beta"])
            cost = np.append(run.history("cost"), run.summary["cost"]) / cost_unit
            axes.plot(margin[:-1], cost[:-1], **look)
            axes.plot(margin[-1], cost[-1], "o", markersize=10, mfc="none", color=look["color"])
            if bound := run.summary["beta_lower_bound"]:
                _level(axes, beta_unit / bound, "proved limit", look["color"], upright=True)
        relative = f", relative to {against}" if against else ""
        if against:
            axes.plot(1, 1, "*", markersize=11, color=INK)
            axes.annotate(against, (1, 1), (0, 8), textcoords="offset points", ha="center")
        if 0 < 10 * axes.dataLim.ymin < axes.dataLim.ymax:  # near the best margin, cost soars
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:,.10g}")
        axes.margins(0.07)
        axes.set(xlabel="margin 1/β" + relative, ylabel=NORMS[first.norm] + relative)
        axes.set_title(f"{CRITERIA[first.criterion]} criterion")
    _legend(figure, runs)


def convergence(figure: Figure, runs: Sequence[RunAnalysis]) -> None:
    groups = _grouped(runs, lambda run: run.criterion)
    for axes, group in zip(panels(figure, len(groups)), groups, strict=True):
        for run, look in group:
            beta = run.history("beta")
            axes.plot(np.arange(1, len(beta) + 1), beta, **look)
        for target in {run.summary["settings"]["algorithm"]["beta_max"] for run, _ in group}:
            if target is not None:
                _level(axes, target, "target", MUTED)
        for run, look in group:
            if bound := run.summary["beta_lower_bound"]:
                _level(axes, bound, "proved lower bound", look["color"])
        whole_ticks(axes.xaxis)
        axes.margins(0.04, 0.1)
        axes.set(xlabel="iteration", ylabel="β")
        axes.set_title(f"{CRITERIA[group[0][0].criterion]} criterion")
    _legend(figure, runs)


def _look(index: int) -> dict[str, Any]:
    marker = MARKERS[index // len(COLOURS) % len(MARKERS)]
    return {"color": COLOURS[index % len(COLOURS)], "marker": marker}


def _grouped(runs: Sequence[RunAnalysis], key: Callable[[RunAnalysis], Hashable]) -> list[Drawn]:
    groups: dict[Hashable, Drawn] = defaultdict(list)
    for index, run in enumerate(runs):
        groups[key(run)].append((run, _look(index)))
    return list(groups.values())


def _level(axes: Axes, value: float, label: str, colour: str, upright: bool = False) -> None:
    """A dashed line across the axes. Only the first of each kind is labelled."""
    (axes.axvline if upright else axes.axhline)(value, linestyle="--", linewidth=1, color=colour)
    if any(text.get_text() == label for text in axes.texts):
        return
    axes.annotate(
        label,
        (value, 0) if upright else (0, value),
        (-3, 4) if upright else (4, 3),
        xycoords=axes.get_xaxis_transform() if upright else axes.get_yaxis_transform(),
        textcoords="offset points",
        color=MUTED,
        rotation=90 * upright,
        horizontalalignment="right" if upright else "left",
    )


def _legend(figure: Figure, runs: Sequence[RunAnalysis]) -> None:
    if len(runs) == 1:
        return
    names = [
        run.name if len(run.name) <= LONGEST_NAME else "…" + run.name[1 - LONGEST_NAME :]
        for run in runs
    ]
    across = min(len(runs), 110 // (max(map(len, names)) + 8))
    figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(runs) // across))
    lines = [Line2D([], [], **_look(index)) for index in range(len(runs))]
    legend = figure.legend(lines, ["name"] * len(runs), loc="outside lower center", ncols=across)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)  # a folder's name is never a formula
