"""The benchmarks' own plant, and a config's problem in one piece for the central references."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dphi_mpi.cli.config import load_config
from dphi_mpi.driver.specification import build_problem
from dphi_mpi.problem.model import GeneratedRing, Problem


def whole_problem(config: Path) -> Problem:
    source = build_problem(load_config(config)).source
    return source.window(np.arange(source.nodes)) if isinstance(source, GeneratedRing) else source


def half_actuated_chain(nodes: int) -> tuple[sp.csr_array, sp.csr_array]:
    """A and B of an unstable chain, with one state per node and an input at every second node.

    Each state spreads about 30% to each neighbour in a step, and the total grows by 10%.
    """
    links = np.random.default_rng(0).uniform(0.25, 0.35, nodes - 1)
    stays = 1 - np.append(links, 0) - np.append(0, links)
    a = 1.1 * sp.diags_array([links, stays, links], offsets=[-1, 0, 1], format="csr")
    return a, sp.eye_array(nodes, format="csr")[:, ::2]


def write_chain(parent: Path, nodes: int, all_actuated: bool = False) -> Path:
    """`half_actuated_chain`, or the same with B = I, as a plant folder in `parent`."""
    a, b = half_actuated_chain(nodes)
    b = sp.eye_array(nodes, format="csr") if all_actuated else b
    folder = parent.resolve() / f"chain-{nodes}-{b.shape[1]}"
    folder.mkdir(exist_ok=True)
    for name, matrix in {"A": a, "B": b}.items():
        sp.save_npz(folder / f"{name}.npz", matrix)
    return folder
