"""A config's problem in one piece, as the central model and the dense references need it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from dphi_mpi.cli.config import load_config
from dphi_mpi.driver.specification import build_problem
from dphi_mpi.problem.model import GeneratedRing, Problem


def whole_problem(config: Path) -> Problem:
    source = build_problem(load_config(config)).source
    return source.window(np.arange(source.nodes)) if isinstance(source, GeneratedRing) else source
