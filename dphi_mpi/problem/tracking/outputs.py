"""The tracked outputs, as combinations of what the controller reads."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Floats, Ints, Sparse, entry_rows, identity, sparse
from dphi_mpi.problem.matrices import real_matrix, require_shape
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.status import InputError

_MEASURED = 1e-9  # the relative error within which an output is a combination of measurements
_MOST_COMBINED = 1_000  # measurements that are searched for one output


class Outputs(NamedTuple):
    """The outputs are `of_state` · x. The controller forms them as `of_reading` · y.

    Under state feedback y is x, and the two are the same.
    """

    of_state: Sparse
    of_reading: Sparse


def tracked_outputs(problem: Problem, given: Any, title: str) -> Outputs:
    """The outputs that the matrix `given` names, or the measurements if it is None.

    `title` names it in messages. Raises InputError if the controller cannot know an output.
    """
    c, measured = problem.matrices["C"], problem.settings.feedback == "output"
    measurements, states = c.shape
    if given is None:
        of_reading = identity(measurements) if measured else c
    else:
        of_reading = real_matrix(given, title, vector="row")
        if not measured or of_reading.shape[1] != measurements or measurements == states:
            other = f" (or {measurements}, one for each measurement)" if measured else ""
            why = "one for each state" + other * (measurements != states)
            require_shape(of_reading, title, (None, states), why)
            if measured:
                of_reading = _from_measurements(of_reading, c, title)
    of_state = sparse(of_reading @ c) if measured else of_reading
    for output in np.flatnonzero(np.diff(of_state.indptr) == 0)[:1]:
        raise InputError(f"{title}: output {output} (counted from 0) is always zero; leave it out")
    return Outputs(of_state, of_reading)


def _from_measurements(wanted: Sparse, c: Sparse, title: str) -> Sparse:
    """A sparse S with S C = wanted."""
    rows, columns, values, seen_by = [], [], [], sparse(c.T)
    for output in range(wanted.shape[0]):
        span = slice(*wanted.indptr[output : output + 2])
        found = _combination(wanted.indices[span], wanted.data[span], c, seen_by)
        if found is None:
            raise InputError(
                f"{title}: output {output} (counted from 0) is not a combination of nearby"
                " measurements, so the controller cannot know its error; add a sensor for it"
            )
        rows.append(np.full(len(found[0]), output))
        columns.append(found[0])
        values.append(found[1])
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse(sp.coo_array((np.concatenate(values), places), (wanted.shape[0], c.shape[0])))


def _combination(
    states: Ints, values: Floats, c: Sparse, seen_by: Sparse
) -> tuple[Ints, Floats] | None:
    """The measurements, and their factors, that add up to these values on these states; or None.

    Those that see no other state are tried first, and then ever wider circles of them.
    """
    if not len(states):
        return states, values
    covered, tried = states, 0
    while tried < len(near := np.unique(seen_by[covered].indices)) <= _MOST_COMBINED:
        rows, tried = c[near], len(near)
        wider = np.union1d(covered, rows.indices)
        block, target = rows[:, wider].toarray(), np.zeros(len(wider))
        target[np.searchsorted(wider, states)] = values
        peaks = abs(block).max(axis=1)  # so that a sensor's unit does not matter
        block /= peaks[:, None]
        outside = entry_rows(rows)[~np.isin(rows.indices, covered)]
        allowed = _MEASURED * abs(values).max()
        for used in np.setdiff1d(np.arange(tried), outside), np.arange(tried):
            factors = np.linalg.lstsq(block[used].T, target, rcond=None)[0]
            factors[abs(factors) < 1e-3 * allowed] = 0
            if abs(factors @ block[used] - target).max() <= allowed:
                return near[used], factors / peaks[used]
        covered = wider
    return None
