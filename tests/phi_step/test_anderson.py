"""Anderson acceleration against its textbook form, which keeps every iterate."""

import numpy as np
import pytest

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.phi_step.anderson import MEMORY, Anderson


@pytest.mark.parametrize(("block", "relaxation"), [(1, 1.0), (3, 1.0), (5, 1.6)])
def test_each_extrapolation_is_the_least_squares_mix_of_the_plain_iterates(block, relaxation):
    draw, size = np.random.default_rng(block), 1100  # more than two chunks
    rates, target = np.geomspace(0.01, 1, size), draw.normal(size=size)
    anderson, state, steps, images = Anderson(Communicator(), size, block), np.zeros(size), [], []
    for done in range(1, 31):
        steps.append(rates * (target - state))
        anderson.store(steps[-1])
        state += relaxation * steps[-1]
        images.append(state.copy())
        assert anderson.accelerate(state, relaxation) == (done % block == 0)
        expected = images[-1]
        if done % block == 0 and done > 1:
            changes, moves = (np.diff(each[-MEMORY - 1 :], axis=0) for each in (steps, images))
            gram = changes @ changes.T
            mix = np.linalg.solve(gram + 1e-6 * np.diag(gram.diagonal()), changes @ steps[-1])
            expected = images[-1] - mix @ moves
        assert np.linalg.norm(state - expected) <= 0.2 * np.linalg.norm(expected - images[-1])
    plain = target * (1 - relaxation * rates) ** 30
    assert np.linalg.norm(state - target) < 0.2 * np.linalg.norm(plain)
