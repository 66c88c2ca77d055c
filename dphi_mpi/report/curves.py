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
from dphi_mpi.report.style import COLOURS, INK, MARKERS, MUTED, panels, whole_ticks
from dphi_mpi.results.verdict import CRITERION_NAMES

NORMS = {"h2": "H2 cost", "l1": "L1 cost", "linf": "L∞ cost", "max": "largest-entry cost"}
LONGEST_NAME = 40  # characters in a legend

StyledRuns = list[tuple[RunAnalysis, dict[str, Any]]]  # runs, each with its curve's style


def trade_off(figure: Figure, runs: Sequence[RunAnalysis]) -> None:
    """Draw each run's cost against its margin 1/β, one point per iteration.

    There is one panel per criterion and norm, since their margins and costs cannot be compared. If
    a panel's runs all have a centralised reference of one kind, both axes are relative to it.
    """
    groups = _grouped(runs, lambda run: (run.criterion, run.norm))
    for axes, group in zip(panels(figure, len(groups)), groups, strict=True):
        first = group[0][0]
        names = {run.reference.name if run.reference else None for run, _ in group}
        baseline = names.pop() if len(names) == 1 else None
        for run, style in group:
            _, cost_unit, beta_unit = run.reference if baseline and run.reference else ("", 1, 1)
            with np.errstate(divide="ignore"):
                margin = beta_unit / np.r_[run.history("beta"), run.summary.beta]
            cost = np.r_[run.history("cost"), run.summary.cost] / cost_unit
            axes.plot(margin[:-1], cost[:-1], **style)
            axes.plot(margin[-1], cost[-1], "o", markersize=10, mfc="none", color=style["color"])
            if len(runs) == 1 and run.summary.frontier:  # as its folders are numbered
                for number, place in enumerate(zip(margin[:-1], cost[:-1], strict=True), 1):
                    axes.annotate(
                        str(number), place, (-5, 6), textcoords="offset points", ha="right"
                    )
            if bound := run.summary.beta_lower_bound:
                _dashed_level(
                    axes, beta_unit / bound, "proved limit", style["color"], vertical=True
                )
        relative = f", relative to {baseline}" if baseline else ""
        if baseline:
            axes.plot(1, 1, "*", markersize=11, color=INK)
            axes.annotate(baseline, (1, 1), (8, -2), textcoords="offset points", va="top")
        # Near the best margin the cost rises steeply.
        if 0 < 10 * axes.dataLim.ymin < axes.dataLim.ymax:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:,.10g}")
        axes.margins(0.07)
        axes.set(xlabel="margin 1/β" + relative, ylabel=NORMS[first.norm] + relative)
        axes.set_title(f"{CRITERION_NAMES[first.criterion]} criterion")
    _legend(figure, runs)


def convergence(figure: Figure, runs: Sequence[RunAnalysis]) -> None:
    """Draw each run's β per iteration, with its target and lower bound. One panel per criterion."""
    groups = _grouped(runs, lambda run: run.criterion)
    for axes, group in zip(panels(figure, len(groups)), groups, strict=True):
        for run, style in group:
            beta = run.history("beta")
            axes.plot(np.arange(1, len(beta) + 1), beta, **style)
        for target in {run.summary.settings.algorithm.beta_max for run, _ in group}:
            if target is not None:
                _dashed_level(axes, target, "target", MUTED)
        for run, style in group:
            if bound := run.summary.beta_lower_bound:
                _dashed_level(axes, bound, "proved lower bound", style["color"])
        whole_ticks(axes.xaxis)
        axes.margins(0.04, 0.1)
        axes.set(xlabel="iteration", ylabel="β")
        axes.set_title(f"{CRITERION_NAMES[group[0][0].criterion]} criterion")
    _legend(figure, runs)


def _curve_style(index: int) -> dict[str, Any]:
    """The colour and marker of the run with this index."""
    marker = MARKERS[index // len(COLOURS) % len(MARKERS)]
    return {"color": COLOURS[index % len(COLOURS)], "marker": marker}


def _grouped(
    runs: Sequence[RunAnalysis], key: Callable[[RunAnalysis], Hashable]
) -> list[StyledRuns]:
    """The runs of each panel. A run has the same style in every figure."""
    groups: dict[Hashable, StyledRuns] = defaultdict(list)
    for index, run in enumerate(runs):
        groups[key(run)].append((run, _curve_style(index)))
    return list(groups.values())


def _dashed_level(
    axes: Axes, value: float, label: str, colour: str, vertical: bool = False
) -> None:
    """Mark a value with dashes across the axes. Each label is written only once."""
    (axes.axvline if vertical else axes.axhline)(value, linestyle="--", linewidth=1, color=colour)
    if any(text.get_text() == label for text in axes.texts):
        return
    axes.annotate(
        label,
        (value, 0) if vertical else (0, value),
        (-3, 4) if vertical else (4, 3),
        xycoords=axes.get_xaxis_transform() if vertical else axes.get_yaxis_transform(),
        textcoords="offset points",
        color=MUTED,
        rotation=90 * vertical,
        horizontalalignment="right" if vertical else "left",
    )


def _legend(figure: Figure, runs: Sequence[RunAnalysis]) -> None:
    """Name the runs below the figure, if there are several."""
    if len(runs) == 1:
        return
    names = [
        run.name if len(run.name) <= LONGEST_NAME else "…" + run.name[1 - LONGEST_NAME :]
        for run in runs
    ]
    across = min(len(runs), 110 // (max(map(len, names)) + 8))
    figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(runs) // across))
    handles = [Line2D([], [], **_curve_style(index)) for index in range(len(runs))]
    legend = figure.legend(handles, ["name"] * len(runs), loc="outside lower center", ncols=across)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)  # a folder's name is never a formula
