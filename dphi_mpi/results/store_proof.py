"""A stored certificate of infeasibility. Any number of ranks can read it back."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path

import numpy as np

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.proof import Multipliers, Proof
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.store_bundle import Bundle, span_of, write_bundle


def write_proof(root: Path, part: LocalProblem, proof: Proof, comm: Communicator) -> str:
    """Write a certificate as a new bundle in `root`, and return its name. Collective."""
    arrays = (
        (f"{table}_{name}", array)
        for table, entries in vars(proof).items()
        if entries is not None
        for name, array in entries._asdict().items()
    )
    span = span_of(part.ids["node"][part.owner == part.rank])
    return write_bundle(root, "proof", comm, arrays, span, {})


def read_proof(root: Path, name: str, part: LocalProblem) -> Proof:
    """The share of a stored certificate that `part` holds."""
    bundle, nodes = Bundle(root, name), part.ids["node"][part.owner == part.rank]
    found: dict[str, list[Multipliers]] = {field.name: [] for field in fields(Proof)}
    try:
        for read in bundle.shares(span_of(nodes)):
            for table, parts in found.items():
                if f"{table}_node" in read.names:
                    mine = np.isin(read(f"{table}_node"), nodes)
                    arrays = (read(f"{table}_{each}")[mine] for each in Multipliers._fields)
                    parts.append(Multipliers(*arrays))
        return Proof(**{table: Multipliers.joined(parts) for table, parts in found.items()})
    except InputError:
        raise
    except (IndexError, ValueError):
        raise InputError(f"{bundle.folder} is damaged: its arrays differ in shape") from None
