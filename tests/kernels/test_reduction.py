"""The reduced model has every achievable column, and no other."""

import numpy as np
import pytest
from scipy.linalg import null_space

from dphi_mpi.phi_step.backends.subspace import Subspace
from tests.against_central import plants
from tests.kernels.dense_columns import achievable_set, columns_of, random_plant


def outside(basis, vectors):
    """How far vectors are from the span of an orthonormal basis."""
    return abs(vectors - basis @ (basis.T @ vectors)).max(initial=0)


@pytest.mark.parametrize("feedback", ["state", "output"])
@pytest.mark.parametrize("locality", [{}, {"speed": 1}, {"speed": 1, "delay": 1}], ids=str)
def test_the_model_spans_exactly_the_achievable_columns(feedback, locality):
    verdicts = set()
    for seed in range(24):
        sizes = {"horizon": 1 + seed % 4, "hops": seed % 3}
        problem = plants.problem(random_plant(seed), feedback=feedback, locality=locality, **sizes)
        columns = columns_of(problem)
        sets = [achievable_set(problem, columns, column) for column in range(columns.count)]
        exists = all(point is not None for point, _ in sets)
        verdicts.add(exists)
        assert (columns.unreachable is None) == exists, seed
        if not exists:
            assert columns.unreachable.proved, seed
            continue
        for column, (point, moves) in enumerate(sets):
            space = Subspace(columns, column)
            dynamics, basis = space.dynamics.toarray(), space.basis.toarray()
            spanned = basis @ null_space(dynamics)
            assert np.linalg.matrix_rank(spanned, 1e-9) == moves.shape[1], (seed, column)
            assert outside(moves, spanned) < 1e-8, (seed, column)
            z = np.linalg.lstsq(dynamics, space.impulse)[0]
            assert outside(moves, basis @ z - point) < 1e-8, (seed, column)
    assert verdicts == {True, False}


def test_a_weak_actuator_counts_as_an_actuator():
    weak = plants.dynamics(plants.band(4, 0), np.diag([1, 1e-12, 1, 1]))
    absent = plants.dynamics(plants.band(4, 0), np.diag([1, 0, 1, 1]))
    assert columns_of(plants.problem(weak, horizon=1)).unreachable is None
    assert columns_of(plants.problem(absent, horizon=1)).unreachable.proved
