"""The answer does not depend on the number of ranks. As a script, this prints its answers."""

import json
from pathlib import Path

import pytest

from dphi_mpi.network.communicator import Communicator
from tests.against_central import plants
from tests.against_central.runs import outcome_of


def cases(ranks):
    """Name: the problem, the method and its settings."""
    chain, masses = plants.chain(11), plants.masses(10)
    few, sized = {"max_iterations": 2}, {"uncertainty": {"size": 0.2}}
    coupled = plants.coupled_matrices(chain, channels=9)
    output = plants.problem(chain, "l1", feedback="output", horizon=3, **sized)
    quick = {
        "nu": (plants.problem(chain, "nu"), "minimize", few),
        "l1": (plants.problem(chain, "l1", horizon=4), "minimize", few),
        # On ten ranks, some have no column and some none that the bound touches.
        "interior point": (
            plants.problem(plants.islands(), "l1"),
            "fixed-scaling",
            {"beta_max": 3.09},
        ),
        "islands": (plants.problem(plants.islands(), "linf"), "randomize", few),
        "margin": (plants.problem(chain, "linf", horizon=4), "best-margin", {}),
        "infeasible": (plants.problem(chain, "linf"), "fixed-scaling", {"beta_max": 0.5}),
    }
    if ranks > 3:  # a round takes milliseconds once ranks outnumber cores this much
        return quick
    return quick | {
        "one way": (plants.problem(plants.one_way(10), "nu"), "nominal", {}),
        "full control": (plants.problem(masses, "l1", feedback="full-control"), "minimize", few),
        "output": (output, "nominal", {}),
        "coupled": (plants.problem(chain, "linf", coupled, horizon=4), "minimize", few),
        "robust": (plants.problem(chain, "linf", **sized), "robust-performance", {}),
    }


def solutions(comm, ranks):
    found = {}
    for name, (problem, method, algorithm) in cases(ranks).items():
        outcome = outcome_of(problem, method, comm, **algorithm)
        figures = [getattr(outcome.design, key, None) for key in ("beta", "cost", "worst_gain")]
        found[name] = [str(outcome.status), len(outcome.history), *figures]
    return found


@pytest.mark.parametrize("ranks", [3, 10])
def test_several_ranks_give_the_answers_of_one(on_ranks, ranks):
    alone = solutions(Communicator(), ranks)
    assert [name for name, answer in alone.items() if answer[2] is None] == ["infeasible"]
    printed = on_ranks(ranks, Path(__file__), timeout=400).stdout
    expected = {
        name: [pytest.approx(item, 1e-4) if isinstance(item, float) else item for item in answer]
        for name, answer in alone.items()
    }
    assert json.loads(printed) == expected


if __name__ == "__main__":
    from dphi_mpi.network.launch import world

    comm = world()
    found = solutions(comm, comm.size)
    if comm.rank == 0:
        print(json.dumps(found))
