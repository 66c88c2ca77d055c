"""The two-loop recursion on inner products, against the dense BFGS update."""

import numpy as np
import pytest

from dphi_mpi.methods.search.bfgs import CurvaturePair, inverse_hessian_times
from dphi_mpi.network.communicator import Communicator


def dense_inverse(first_guess, pairs):
    inverse = np.diag(first_guess)
    for move, change, curvature in pairs:
        turn = np.eye(len(move)) - np.outer(move, change) / curvature
        inverse = turn @ inverse @ turn.T + np.outer(move, move) / curvature
    return inverse


@pytest.mark.parametrize("count", [0, 1, 7])
def test_any_number_of_pairs_takes_at_most_two_reductions(count):
    draw, comm = np.random.default_rng(count), Communicator()
    guess, vector = draw.uniform(1, 2, (2, 12))
    steps = [(move, move * draw.uniform(1, 5, 12)) for move in draw.normal(size=(count, 12))]
    pairs = [CurvaturePair(move, change, move @ change) for move, change in steps]
    found = inverse_hessian_times(comm, steps, vector, lambda given: guess * given)
    assert found == pytest.approx(dense_inverse(guess, pairs) @ vector, rel=1e-10)
    assert comm.traffic.reductions <= 2


def test_a_pair_with_negative_curvature_is_left_out():
    draw, comm = np.random.default_rng(0), Communicator()
    vector, first, second, third = draw.normal(size=(4, 12))
    good = [(first, 2 * first), (third, 3 * third + first / 9)]
    found, expected = (
        inverse_hessian_times(comm, pairs, vector, lambda given: given)
        for pairs in ([good[0], (second, -second), good[1]], good)
    )
    assert found == pytest.approx(expected, rel=1e-12)
