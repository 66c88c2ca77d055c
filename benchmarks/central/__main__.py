"""`python -m benchmarks.central CONFIG OUT`: the central counterpart of `dphi run`."""

from __future__ import annotations

import json
import math
import sys
from pathlib import Path

from benchmarks.central import CentralModel, algorithm_1, scaled_norm
from benchmarks.plants import whole_problem


def main(config: Path, out: Path) -> None:
    problem = whole_problem(config)
    model, algorithm = CentralModel(problem), problem.settings.algorithm
    if algorithm.method == "minimize":
        history = [(iterate.beta, iterate.response.cost) for iterate in algorithm_1(model)]
    elif algorithm.method == "fixed-scaling":
        found = model.phi_step(None, algorithm.beta_max or math.inf)
        criterion = problem.settings.uncertainty.criterion
        history = [(scaled_norm(found.magnitude, criterion), found.cost)] if found else []
    else:
        sys.exit(f"the central model runs minimize and fixed-scaling, not {algorithm.method}")
    beta, cost = history[-1] if history else (None, None)
    met = history and history[-1][0] <= (algorithm.beta_max or math.inf) * (1 + 1e-6)
    summary = {
        "status": "solved" if met else "target-missed" if history else "infeasible",
        "beta": beta,
        "cost": cost,
        "iterations": len(history),
        "history": [{"beta": beta, "cost": cost} for beta, cost in history],
        "sizes": {"node": problem.nodes},
        "phases": {"phi_step": model.seconds, "clarabel": model.solver_seconds},
    }
    out.mkdir(parents=True, exist_ok=True)
    (out / "summary.json").write_text(json.dumps(summary))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
