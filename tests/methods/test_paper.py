"""Both of the paper's algorithms on its ring, run to their ends."""

import pytest

from dphi_mpi.plants.rings import ring
from tests.against_central import plants
from tests.against_central.runs import outcome_of

# Where Algorithm 1 ends with a central solver: β, and the iterations.
CENTRAL = {"nu": (2.5440, 18), "linf": (4.4037, 25), "l1": (4.0952, 31)}


def to_the_end(method, criterion):
    problem = plants.problem(ring(10, 420, 3), criterion, horizon=30, performance={"input": 50})
    outcome = outcome_of(problem, method, beta_step=0.05)
    assert outcome.status == "solved", outcome.message
    assert outcome.history[0].cost == pytest.approx(1124.6507, rel=1e-6)
    return outcome


@pytest.mark.parametrize("criterion", CENTRAL)
def test_algorithm_1_goes_as_far_and_as_fast_as_a_central_solver(criterion):
    outcome, (beta, iterations) = to_the_end("minimize", criterion), CENTRAL[criterion]
    assert outcome.design.beta <= 1.01 * beta
    assert len(outcome.history) <= iterations + 2


@pytest.mark.parametrize("criterion", CENTRAL)
def test_algorithm_2_comes_within_5_percent(criterion):
    assert to_the_end("randomize", criterion).design.beta <= 1.05 * CENTRAL[criterion][0]
