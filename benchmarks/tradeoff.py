"""Cost against margin: the paper's experiment, and `best-cost` beside it."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import solve_discrete_are

from benchmarks.central import d_step
from benchmarks.findings import Findings, Row, Spec
from benchmarks.process import NotMeasured, Runner, problem_of
from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.model import Problem

ALGORITHMS = {"minimize": "Algorithm 1", "randomize": "Algorithm 2"}
CRITERIA = {"nu": "ν", "l1": "L1", "linf": "L∞"}
Curves = dict[str, list[Row]]  # β and cost, by method


class Tradeoff(Spec, tag="tradeoff", tag_field="kind"):
    title: str
    problem: dict[str, Any]
    criteria: list[str]
    ranks: int = 2
    shared: int = 0  # iterates of each algorithm at whose β best-cost runs too
    beyond: int = 0  # further runs of best-cost, between their last β and the best margin
    published: dict[str, dict[str, int]] = {}  # noqa: RUF012 (iterations, by method and criterion)

    def measure(self, runner: Runner, stem: Path) -> Findings:
        findings = Findings(self.title, {"Ends": [], "At the same margin": []})
        try:
            problem = problem_of(runner.config(self.problem, {}))
        except NotMeasured as reason:
            findings.notes.append(f"Not measured: {reason}.")
            return findings
        lqr_cost, lqr_magnitude = lqr(problem)
        page = Figure(figsize=(4.4 * len(self.criteria), 3.8), layout="constrained")
        for place, criterion in enumerate(self.criteria, 1):
            lqr_beta = d_step(sparse(lqr_magnitude), criterion)[1]
            curves = self._curves(runner, criterion, findings)
            findings.details[criterion] = curves | {"LQR": [{"beta": lqr_beta, "cost": lqr_cost}]}
            lqr_row = {"criterion": criterion, "method": "LQR", "beta": lqr_beta, "cost": lqr_cost}
            findings.tables["Ends"].append(lqr_row)
            axes = page.add_subplot(1, len(self.criteria), place, title=CRITERIA[criterion])
            _draw(axes, curves, lqr_beta, lqr_cost)
        page.savefig(stem.with_suffix(".png"), dpi=130)
        return findings

    def _solve(self, runner: Runner, criterion: str, method: str, beta: float | None = None) -> Row:
        changes = {"uncertainty.criterion": criterion, "algorithm.method": method}
        changes |= {} if beta is None else {"algorithm.beta_max": beta}
        try:
            run = runner.run(runner.config(self.problem, changes), self.ranks)
            summary = run.summary | {"seconds": run.seconds}
        except NotMeasured as reason:
            summary = {"status": f"not measured: {reason}"}
        print(f"{criterion} {method} {beta or ''}: {summary['status']}", file=sys.stderr)
        return summary

    def _curves(self, runner: Runner, criterion: str, findings: Findings) -> Curves:
        curves: Curves = {}
        for method in [*ALGORITHMS, *["best-margin"] * bool(self.shared)]:
            summary = self._solve(runner, criterion, method)
            figures = ("status", "iterations", "beta", "cost", "beta_lower_bound", "seconds")
            row = {"criterion": criterion, "method": method} | {k: summary.get(k) for k in figures}
            row["iterations in the paper"] = self.published.get(method, {}).get(criterion)
            findings.tables["Ends"].append(row)
            if summary["status"] == "solved":
                end = {key: summary[key] for key in ("beta", "cost")}
                curves[method] = summary["history"] if method in ALGORITHMS else [end]
        if self.shared:
            curves["best-cost"] = self._best_cost(runner, criterion, curves, findings)
        return curves

    def _best_cost(
        self, runner: Runner, criterion: str, curves: Curves, findings: Findings
    ) -> list[Row]:
        rivals: list[tuple[str | None, Row]] = []
        for method in sorted(ALGORITHMS.keys() & curves.keys()):
            places = np.linspace(len(curves[method]) - 1, 0, self.shared, endpoint=False)
            rivals += [(method, curves[method][k]) for k in np.unique(places.round().astype(int))]
        if rivals and "best-margin" in curves:
            last = min(step["beta"] for _, step in rivals)
            nearly = curves["best-margin"][0]["beta"] * (1 + 1e-3)
            betas = np.linspace(nearly, last, self.beyond, endpoint=False)
            rivals += [(None, {"beta": float(beta)}) for beta in betas if beta < last]
        curve, excess = [], []
        for method, step in rivals:
            summary = self._solve(runner, criterion, "best-cost", step["beta"])
            cost = summary["cost"] if summary["status"] == "solved" else None
            row = {"criterion": criterion, "beta": step["beta"], "status": summary["status"]}
            row |= {"best-cost": cost, "against": method, "its cost": step.get("cost")}
            findings.tables["At the same margin"].append(row | {"seconds": summary.get("seconds")})
            if cost is not None:
                curve.append({"beta": step["beta"], "cost": cost})
            if method is not None:
                excess.append(None if cost is None else cost / step["cost"])
        name = CRITERIA[criterion]
        worst = max(excess) if excess and None not in excess else None
        findings.target(f"{name}: best-cost over Algorithms 1 and 2, at worst", worst, None, 1.001)
        reached = None
        if curve and "best-margin" in curves:
            reached = min(step["beta"] for step in curve) / curves["best-margin"][0]["beta"]
        findings.target(f"{name}: best-cost's least β over the best margin's", reached, None, 1.002)
        return sorted(curve, key=lambda step: step["beta"])


def lqr(problem: Problem) -> tuple[float, np.ndarray]:
    """The H2 cost and the magnitude matrix of the centralised optimal state feedback."""
    names = ("A", "B", "Qx", "Qu", "Qw", "Hx", "Hu", "Ew")
    a, b, qx, qu, qw, hx, hu, ew = (problem.matrices[name].toarray() for name in names)
    value = solve_discrete_are(a, b, qx, qu)
    gain = -np.linalg.solve(qu + b.T @ value @ b, b.T @ value @ a)
    loop, reads, response, magnitude = a + b @ gain, hx + hu @ gain, ew, 0
    while abs(response).max() > 1e-12 * abs(ew).max():
        magnitude, response = magnitude + abs(reads @ response), loop @ response
    return float(np.trace(value @ qw)), magnitude


def _draw(axes: Any, curves: Curves, lqr_beta: float, lqr_cost: float) -> None:
    styles = {"minimize": "o-C0", "randomize": "x--C1", "best-cost": "s-C2", "best-margin": "*C3"}
    for method, curve in curves.items():
        margin = [lqr_beta / step["beta"] for step in curve]
        cost = [step["cost"] / lqr_cost for step in curve]
        size = 11 if method == "best-margin" else 4
        axes.plot(margin, cost, styles[method], ms=size, label=ALGORITHMS.get(method, method))
    if axes.dataLim.y1 > 4 * axes.dataLim.y0:
        axes.set_yscale("log")
    axes.set(xlabel="margin relative to LQR", ylabel="cost relative to LQR")
    axes.grid(alpha=0.3)
    if curves:
        axes.legend()
