"""Series of whole-process runs, the ratios between them, and their plots."""

from __future__ import annotations

import math
import sys
from pathlib import Path
from typing import Any, Literal

from matplotlib.figure import Figure

from benchmarks.findings import Findings, Row, Spec
from benchmarks.process import Measured, NotMeasured, Runner, Way
from benchmarks.projection import Projection, project

FIGURES = {
    "beta": "β",
    "seconds": "whole process (s)",
    "us_per_node": "time per node (µs)",
    "us_per_node_iteration": "time per node and iteration (µs)",
    "setup_seconds": "set-up, with the columns' nominal solves (s)",
    "phi_seconds": "Φ steps, with all exchanges (s)",
    "proof_seconds": "following and bounding the closed loop (s)",
    "verify_seconds": "the independent check (s)",
    "cost_looseness": "the upper end of the cost's range, over the cost",
    "beta_looseness": "β over the lower end of its range",
    "clarabel_seconds": "inside Clarabel (s)",
    "d_share": "D step's share of the run",
    "d_share_with_exchanges": "D step and all exchanges, as a share of the run",
    "us_per_node_round": "Φ step per node and round (µs)",
    "memory_mb": "peak memory, all ranks (MB)",
    "rank_memory_mb": "peak memory of the largest rank (MB)",
    "kb_per_node": "peak memory per node (kB)",
    "rounds": "neighbour rounds",
    "reductions": "reductions",
    "bytes": "bytes sent, busiest rank",
    "bytes_per_round": "bytes per round, busiest rank",
    "peers": "peers, busiest rank",
}


class Series(Spec):
    solver: Literal["dphi", "central", "before"] = "dphi"  # these three are as in `Way`
    latency: float = 0.0
    cold: bool = False
    ranks: int = 2
    set: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies empty defaults)
    vary: dict[str, list[Any]] = {}  # noqa: RUF012
    """Config keys, or `ranks`, that move together. The first one names the points."""


class Target(Spec):
    """A figure, or a ratio of two. `name@point` is one run, `name` the series' largest value."""

    what: str
    figure: str
    of: str
    over: str | None = None
    at_least: float | None = None
    at_most: float | None = None


class Plot(Spec):
    name: str
    x: str  # the label of the points' axis
    series: list[str]
    figures: list[str]
    log: bool = True


class Runs(Spec, tag="runs", tag_field="kind"):
    title: str
    problem: dict[str, Any]
    series: dict[str, Series]
    columns: list[str]
    repeats: int = 1  # the quickest counts
    targets: list[Target] = []  # noqa: RUF012
    plots: list[Plot] = []  # noqa: RUF012
    projection: Projection | None = None

    def __post_init__(self) -> None:
        """Find a slip in the config before the runs, not after them."""
        points = {f"{name}@{at}" for name, s in self.series.items() for at, _ in _points(s)}
        named = [name for plot in self.plots for name in plot.series]
        named += [name for target in self.targets for name in (target.of, target.over) if name]
        figures = [figure for plot in self.plots for figure in plot.figures]
        figures += [*self.columns, *(target.figure for target in self.targets)]
        if unknown := {*named} - points - {*self.series} | {*figures} - {*FIGURES}:
            raise ValueError(f"no such series, point or figure: {', '.join(sorted(unknown))}")

    def measure(self, runner: Runner, stem: Path) -> Findings:
        rows = []
        for name, series in self.series.items():
            for index, (at, changes) in enumerate(_points(series)):
                row = {"series": name, "at": at} | self._run(runner, series, changes, index == 0)
                print(f"{name} {at or ''}: {row['status']}", file=sys.stderr)
                rows.append(row)
        shown = ["series", "at", "nodes", "ranks", "status", "iterations", "beta", "cost"]
        table = [{key: row.get(key) for key in shown + self.columns} for row in rows]
        findings = Findings(self.title, {"Runs": table}, details={"runs": rows})
        for target in self.targets:
            value = _look_up(rows, target.of, target.figure)
            if target.over is not None:
                divisor = _look_up(rows, target.over, target.figure)
                value = value / divisor if value is not None and divisor else None
            findings.target(target.what, value, target.at_least, target.at_most)
        if self.projection:
            project(self.projection, rows, findings)
        for plot in self.plots:
            _draw(plot, rows).savefig(f"{stem}-{plot.name}.png", dpi=130)
        return findings

    def _run(self, runner: Runner, series: Series, changes: Row, first: bool) -> Row:
        central = series.solver == "central"
        ranks = 1 if central else changes.pop("ranks", series.ranks)
        try:
            config = runner.config(self.problem, series.set | changes)
            if "ranks" in series.vary and runner.max_nodes:
                ranks = min(ranks, runner.max_nodes)
            if first and not central:  # so that no measured run compiles a kernel
                ring = {"plant": {"tiled_ring": {"nodes": 10}}, "algorithm.max_iterations": 3}
                ring["uncertainty.channels"] = "states"
                runner.run(runner.config(config, ring), way=Way(series.solver))
            way = Way(series.solver, series.latency, series.cold)
            tries = [runner.run(config, ranks, way) for _ in range(self.repeats)]
        except NotMeasured as reason:
            return {"status": f"not measured: {reason}"}
        return {"ranks": ranks} | figures_of(min(tries, key=lambda run: run.seconds))


def _points(series: Series) -> list[tuple[Any, Row]]:
    together = list(zip(*series.vary.values(), strict=True)) or [()]
    return [(next(iter(v), None), dict(zip(series.vary, v, strict=True))) for v in together]


def figures_of(run: Measured) -> Row:
    summary = run.summary
    nodes, phases, traffic = summary["sizes"]["node"], summary["phases"], summary.get("traffic")
    row = {key: summary[key] for key in ("status", "iterations", "beta", "cost", "phases")}
    limit = summary.get("settings", {}).get("algorithm", {}).get("max_iterations")
    if row["status"] == "failed" and row["iterations"] == limit and row["beta"] is not None:
        row["status"] = "at max_iterations"
    row |= {"nodes": nodes, "seconds": run.seconds, "us_per_node": 1e6 * run.seconds / nodes}
    row |= {"memory_mb": run.memory / 1e6, "kb_per_node": run.memory / 1e3 / nodes}
    row["us_per_node_iteration"] = row["us_per_node"] / max(summary["iterations"], 1)
    row["clarabel_seconds"] = phases.get("clarabel")
    row["phi_seconds"], row["setup_seconds"] = phases.get("phi_step", 0.0), phases.get("set-up")
    row["proof_seconds"], row["verify_seconds"] = phases.get("proof"), phases.get("verify")
    if summary.get("beta_range"):
        row["cost_looseness"] = summary["cost_range"][1] / summary["cost"]
        row["beta_looseness"] = summary["beta"] / (summary["beta_range"][0] or math.nan)
    if traffic:
        for key in ("rounds", "reductions", "bytes", "peers"):
            row[key] = max(rank[key] for rank in traffic)
        row["rank_memory_mb"] = max(rank["peak_memory"] for rank in traffic) / 1e6
        row["phi_seconds"] = _with_exchanges(traffic, "phi_step")
        row["d_share"] = phases.get("d_step", 0.0) / run.seconds
        row["d_share_with_exchanges"] = _with_exchanges(traffic, "d_step") / run.seconds
        row["bytes_per_round"] = row["bytes"] / max(row["rounds"], 1)
        row["us_per_node_round"] = 1e6 * row["phi_seconds"] / nodes / max(row["rounds"], 1)
    return row


def _with_exchanges(traffic: list[Row], phase: str) -> float:
    """An upper bound on a phase: a summary does not say which phase an exchange belongs to."""
    return max(r["seconds"].get(phase, 0.0) + r["seconds"].get("exchange", 0.0) for r in traffic)


def finished(row: Row) -> bool:
    """Whether a run gave a controller. A quick failure is not a quick run."""
    return row["status"] in ("solved", "target-missed", "at max_iterations")


def _look_up(rows: list[Row], name: str, figure: str) -> float | None:
    chosen = [row for row in rows if name in (row["series"], f"{row['series']}@{row['at']}")]
    values = [row.get(figure) if finished(row) else None for row in chosen]
    return None if None in values else max(values)


def _draw(plot: Plot, rows: list[Row]) -> Figure:
    across = min(len(plot.figures), 3)
    down = -(-len(plot.figures) // across)
    page = Figure(figsize=(4.2 * across, 3.3 * down), layout="constrained")
    for place, figure in enumerate(plot.figures, 1):
        axes = page.add_subplot(down, across, place, xlabel=plot.x, title=FIGURES[figure])
        for colour, name in enumerate(plot.series):
            kept = [r for r in rows if r["series"] == name and finished(r) and r.get(figure)]
            at = [row[plot.x if plot.x in row else "at"] for row in kept]
            axes.plot(at, [row[figure] for row in kept], f"o-C{colour}", label=name)
        if plot.log and any(len(line.get_xdata()) for line in axes.lines):
            axes.set_xscale("log")
            low, high = axes.dataLim.intervaly
            axes.set_yscale("log" if high > 10 * low else "linear")
        if axes.get_yscale() == "linear":
            axes.set_ylim(0, 1.1 * max(axes.dataLim.y1, 1e-3))
        axes.grid(alpha=0.3)
    page.axes[0].legend()
    return page
