"""The nominal design under approximate containment, with its proof, against a central LQR."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

from benchmarks.findings import Findings, Spec
from benchmarks.process import Runner, problem_of
from dphi_mpi.driver.attempt import AttemptObserver
from dphi_mpi.methods.solve import solve
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.results.verify import check


class Riccati(Spec, tag="riccati", tag_field="kind"):
    """Both sides are function calls in this process, on one core, with the plant in memory."""

    title: str
    problem: dict[str, Any]
    at_least: float
    repeats: int = 3  # of our side; the quickest counts, so loading the kernels does not

    def measure(self, runner: Runner, stem: Path) -> Findings:
        problem = problem_of(runner.config(self.problem, {}))
        designing, checking = [], []
        for _ in range(self.repeats):
            comm, start = Communicator(), time.perf_counter()
            part = distribute(problem, comm)
            design = solve(part, comm, AttemptObserver()).design
            designing.append(time.perf_counter() - start)
            faults = check(part, design, comm).faults if design else ["no controller"]
            checking.append(time.perf_counter() - start - designing[-1])
        dense = [problem.matrices[name].toarray() for name in ("A", "B", "Qx", "Qu")]
        start = time.perf_counter()
        cost_to_go = solve_discrete_are(*dense)
        central, ours = time.perf_counter() - start, min(designing)
        row = {
            "states": len(cost_to_go),
            "design, proof and D step (s)": ours,
            "the independent check (s)": min(checking),
            "solve_discrete_are (s)": central,
            "cost over the LQR's": design and design.cost / float(np.trace(cost_to_go)),
        }
        findings = Findings(self.title, {"Times": [row]}, notes=faults)
        findings.target("times faster", None if faults else central / ours, self.at_least)
        findings.target("with the check too", None if faults else central / (ours + min(checking)))
        return findings
