"""The answer does not depend on the number of ranks. As a script, this prints its answers."""

import json
from functools import cache
from pathlib import Path

import pytest

from dphi_mpi.network.group import Network
from tests.against_central import plants
from tests.against_central.runs import outcome_of


def cases():
    """Name: the problem, the method and its settings."""
    chain, masses = plants.chain(11), plants.masses(10)
    coupled, few = plants.coupled_matrices(chain, channels=9), {"max_iterations": 3}
    sized = {"uncertainty": {"size": 0.2}}
    return {
        "nu": (plants.problem(chain, "nu"), "minimize", few),
        "l1": (plants.problem(masses, "l1"), "minimize", {"max_iterations": 2}),
        "random": (plants.problem(chain, "linf"), "randomize", few),
        "islands": (plants.problem(plants.islands(), "linf"), "minimize", few),
        "one way": (plants.problem(plants.one_way(10), "nu"), "nominal", {}),
        "full control": (plants.problem(masses, "l1", feedback="full-control"), "minimize", few),
        "output": (
            plants.problem(chain, "l1", feedback="output", horizon=4, **sized),
            "nominal",
            {},
        ),
        "coupled": (
            plants.problem(chain, "linf", coupled, horizon=4),
            "minimize",
            {"max_iterations": 2},
        ),
        "margin": (plants.problem(chain, "nu"), "best-margin", {}),
        "robust": (plants.problem(chain, "linf", **sized), "robust-performance", {}),
        "infeasible": (plants.problem(chain, "linf"), "fixed-scaling", {"beta_max": 0.5}),
    }


def answers(network):
    found = {}
    for name, (problem, method, algorithm) in cases().items():
        outcome = outcome_of(problem, method, network, **algorithm)
        figures = [getattr(outcome.design, key, None) for key in ("beta", "cost", "worst_gain")]
        found[name] = [outcome.status, len(outcome.history), *figures]
    return found


@cache
def alone():
    return answers(Network())


@pytest.mark.parametrize("ranks", [3, 10])
def test_several_ranks_give_the_answers_of_one(on_ranks, ranks):
    assert [name for name, answer in alone().items() if answer[2] is None] == ["infeasible"]
    printed = on_ranks(ranks, Path(__file__), timeout=400).stdout
    expected = {name: pytest.approx(answer, rel=1e-4) for name, answer in alone().items()}
    assert json.loads(printed) == expected


if __name__ == "__main__":
    from dphi_mpi.network.launch import world

    network = world()
    found = answers(network)
    if network.rank == 0:
        print(json.dumps(found))
