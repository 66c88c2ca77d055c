"""ADMM's column side against dense least squares."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from dphi_mpi.phi_step.backends.kernel import KernelBackend
from dphi_mpi.problem.arrays import sparse
from tests.against_central import plants
from tests.kernels.dense_columns import achievable_set, columns_of, entries_of

CASES = {
    "chain": lambda: plants.problem(plants.chain(11), horizon=4),
    "horizon 1": lambda: plants.problem(plants.chain(3), horizon=1),
    "uneven patches": lambda: plants.problem(plants.star(), horizon=3, hops=1),
    "noises": lambda: plants.problem(plants.masses(3), feedback="output", horizon=5),
    "slow links": lambda: plants.problem(plants.chain(), horizon=5, hops=3, locality={"speed": 1}),
    "coupled penalty": lambda: plants.problem(
        plants.chain(), given=plants.coupled_matrices(plants.chain()), horizon=3
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_projection_is_that_of_dense_least_squares(case):
    problem, draw = CASES[case](), np.random.default_rng(0)
    columns = columns_of(problem)
    penalty = block_diag(*(problem.matrices[name].toarray() for name in ("Qx", "Qu")))
    left = plants.signed(draw, 5, len(penalty)) * (draw.random((5, len(penalty))) < 0.3)
    outputs, taps = columns.outputs(sparse(left)), np.eye(columns.tap_count)
    projector, shape = KernelBackend(columns).projector(outputs), (len(outputs.row), len(taps))
    for _ in range(2):  # the second factorisation reuses what the first laid out
        scale, weight = draw.uniform(0.1, 2, columns.count), draw.uniform(0, 5, shape)
        linear_term, y, cost = draw.normal(size=shape), np.empty(shape), np.empty(columns.count)
        found = np.empty((len(columns.signal), len(taps)))
        projector.factorise(scale, weight)
        projector.project(linear_term, y, cost, found)
        for column in range(columns.count):
            entries, rows = entries_of(columns, column), outputs.column == column
            signals = columns.signal[entries]
            reads = np.kron(left[outputs.row[rows]][:, signals], taps)
            h2 = np.kron(penalty[signals][:, signals], taps)
            hessian = scale[column] * h2 + reads.T * weight[rows].ravel() @ reads
            point, moves = achievable_set(problem, columns, column)
            slope = moves.T @ (hessian @ point - reads.T @ linear_term[rows].ravel())
            best = point - moves @ np.linalg.solve(moves.T @ hessian @ moves, slope)
            assert found[entries].ravel() == pytest.approx(best, abs=1e-8)
            assert y[rows].ravel() == pytest.approx(reads @ best, abs=1e-8)
            assert cost[column] == pytest.approx(best @ h2 @ best, abs=1e-8)
