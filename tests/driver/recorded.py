"""`python recorded.py OUT JSON`: a run per list of overrides, with a log of all its MPI calls."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np

from dphi_mpi.cli.config import load_config
from dphi_mpi.driver import attempt, recorder
from dphi_mpi.driver.destination import Destination
from dphi_mpi.driver.observer import RunObserver
from dphi_mpi.driver.run import run
from dphi_mpi.methods.search.policy import Policy
from dphi_mpi.network.launch import world
from dphi_mpi.phi_step import chunker
from dphi_mpi.phi_step.admm.coupled import RowColumnAdmm
from dphi_mpi.phi_step.independent import IndependentColumns
from dphi_mpi.phi_step.interior_point.step import CoupledInteriorPoint
from tests.driver.jobs import RING

calls = []


class Recorder:
    """Stands in for a communicator, and for each one that is made from it."""

    def __init__(self, real):
        self._real = real

    def __getattr__(self, name):
        def call(*arguments, **options):
            entry = {"name": name}
            if name == "Neighbor_alltoallv":
                array, (counts, _) = arguments[0]
                targets = zip(self._real.outedges, counts, strict=True)
                entry["to"] = {rank: count * array.itemsize for rank, count in targets}
            elif arguments:
                first = arguments[0]
                entry["bytes"] = (
                    first.nbytes if isinstance(first, np.ndarray) else len(pickle.dumps(first))
                )
            calls.append(entry)
            result = getattr(self._real, name)(*arguments, **options)
            return Recorder(result) if isinstance(result, MPI.Comm) else result

        return call


def marking(function, mark):
    def marked(*arguments, **options):
        calls.append({"name": mark})
        return function(*arguments, **options)

    return marked


if __name__ == "__main__":  # pytest imports this file too, and must not start MPI
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.Get_rank()
    MPI.COMM_WORLD = Recorder(MPI.COMM_WORLD)
    RunObserver.iterated = marking(RunObserver.iterated, "iterated")
    attempt.solve = marking(attempt.solve, "solve")
    for step, name in (
        (IndependentColumns, "solve"),
        (RowColumnAdmm, "solve"),
        (CoupledInteriorPoint, "solve"),
        (Policy, "improve"),
    ):
        setattr(step, name, marking(getattr(step, name), "Φ step"))
    recorder.usage = marking(recorder.usage, "counted")
    chunker._PULSE_SECONDS = np.inf  # so that the calls do not depend on the machine's speed
    out = Path(sys.argv[1])
    for number, overrides in enumerate(json.loads(sys.argv[2])):
        calls.clear()
        config = load_config(RING, overrides)
        folder = out / str(number)
        run(config, world(), Destination(folder, checkpoint_every=np.inf))
        (folder / f"calls-{rank}.json").write_text(json.dumps(calls))
