"""Sums over each column's entries."""

import numpy as np
import pytest

from dphi_mpi.phi_step.columns import column_sums


@pytest.mark.parametrize("counts", [[2, 3], [0, 2, 0, 0, 1, 0], [0, 0], []], ids=str)
def test_an_empty_column_sums_to_zero_and_takes_nothing_from_the_next(counts):
    counts = np.array(counts, np.int64)
    values = 2.0 ** np.arange(counts.sum())
    expected = np.bincount(np.repeat(np.arange(len(counts)), counts), values, len(counts))
    assert np.array_equal(column_sums(np.append(0, counts.cumsum()), values), expected)
