"""The column kernel against PIQP, and its arithmetic rate against the machine's."""

from __future__ import annotations

import json
import subprocess
import sys
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.columns import ActiveColumns
from benchmarks.findings import Findings, Row, Spec
from benchmarks.process import ROOT, NotMeasured, Runner
from dphi_mpi.phi_step.backends.with_piqp import PiqpSolver
from dphi_mpi.problem.tolerances import COLUMN_GAP_FACTOR


class Case(Spec):
    """One problem to time: the config keys that it sets, and the speed-up that it must reach."""

    set: dict[str, Any]
    at_least: float | None = None  # times faster than PIQP


class Kernel(Spec, tag="kernel", tag_field="kind"):
    """The benchmark of the time per column, for the kernel and for PIQP on the same programs."""

    title: str
    problem: dict[str, Any]
    cases: dict[str, Case]
    sample: int = 100  # the columns that PIQP solves, spread evenly
    count_arithmetic: bool = True  # this compiles the kernel afresh

    def measure(self, runner: Runner, stem: Path) -> Findings:
        """Time every case, and count the kernel's arithmetic if asked to."""
        rows, configs = [], []
        findings = Findings(self.title, {"Time per column": rows})
        for name, case in self.cases.items():
            speed_up = None
            try:
                configs.append(runner.config(self.problem, case.set))
                rows.append({"case": name} | _race(ActiveColumns(configs[-1]), self.sample))
                speed_up = rows[-1]["PIQP (µs)"] / rows[-1]["kernel (µs)"]
            except NotMeasured as reason:
                findings.notes.append(f"{name} is not measured: it {reason}.")
            findings.target(f"{name}: times faster than PIQP", speed_up, case.at_least)
        findings.notes.append(
            "PIQP's time is that of its solve alone, without set-up, at the kernel's tolerance. "
            "The kernel's includes packing the columns and unpacking their taps."
        )
        if self.count_arithmetic:
            peak = _peak_rate()
            pairs = zip(rows, _counts(configs), strict=True)
            findings.tables["Arithmetic"] = [_rate(row, count, peak) for row, count in pairs]
            findings.notes.append(
                "Arithmetic is every addition, multiplication and division that the kernel "
                "executes, padding included. The peak is one core's rate in BLAS's dgemm."
            )
        return findings


def _quickest(action: Callable[[], object], repeats: int = 5) -> float:
    return min(timeit.repeat(action, number=1, repeat=repeats))


def _race(active: ActiveColumns, sample: int) -> Row:
    """Time the kernel on all active columns and PIQP on a sample, and compare their costs."""
    batch, ours, theirs = active.batch, active.again(), active.batch.blank(active.columns)
    count, tolerance = len(batch.listed), active.columns.stacked.settings.solver.tolerance
    seconds, solved = [], []
    library = PiqpSolver(active.columns, active.nominal_cost)
    for position in np.unique(np.linspace(0, count - 1, sample).astype(int)):
        program = library.program(batch, position)
        solver = library.set_up(program)
        solver.settings.eps_abs, solver.settings.eps_rel = 1e-8, 1e-9  # PIQP's defaults
        seconds.append(_quickest(solver.solve, 3))
        if (found := library.solution(program, solver.result)) is not None:
            program.record(found, theirs)
            solved.append(position)
    return {
        "columns": count,
        "unsolved": int((~(ours.gap <= COLUMN_GAP_FACTOR * tolerance)).sum()),
        "Newton steps": float(ours.steps.mean()),
        "kernel (µs)": 1e6 * _quickest(active.again) / count,
        "PIQP (µs)": 1e6 * float(np.mean(seconds)),
        "PIQP solved": f"{len(solved)} of {len(seconds)}",
        "largest difference in cost": float(abs(ours.cost[solved] / theirs.cost[solved] - 1).max()),
    }


def _peak_rate() -> float:
    """Floating-point operations per second in a large matrix product."""
    square = np.random.default_rng(0).random((1500, 1500))
    other, out = square.copy(), np.empty_like(square)
    return 2 * len(square) ** 3 / _quickest(lambda: np.matmul(square, other, out=out))


def _counts(configs: list[dict[str, Any]]) -> list[Row]:
    """The kernel's operations on each config, counted in a process of its own."""
    command = [sys.executable, "-m", "benchmarks.arithmetic"]
    printed = subprocess.check_output(command, input=json.dumps(configs).encode(), cwd=ROOT)
    return json.loads(printed)


def _rate(row: Row, count: Row, peak: float) -> Row:
    operations = count["scalar"] + count["vector"]
    rate = operations / (1e-6 * row["kernel (µs)"] * row["columns"])
    return {
        "case": row["case"],
        "operations per column": operations / row["columns"],
        "GFLOP/s": rate / 1e9,
        "peak GFLOP/s": peak / 1e9,
        "share of peak": rate / peak,
        "share in vector instructions": count["vector"] / operations,
        "registers": count["registers"],
    }
