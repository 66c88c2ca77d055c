"""The check that a tracking controller's sums are those of the plant that it was designed for."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.local_problem import LocalProblem

_ROUNDING = 1e-12


def sum_faults(part: LocalProblem, comm: Communicator) -> list[str]:
    """The fault if β and the zero steady error would not hold for the loop as it is run.

    The controller computes σ⁺ = S (y, σ) − r. The design's plant must have the same rows for σ,
    with y replaced by what it measures; S must keep each sum whole; and σ must reach the plant only
    through the controller. Collective.
    """
    problem, named = part.problem, part.problem.matrices
    if not problem.settings.tracking.outputs:
        return []
    kind = "v" if problem.settings.feedback == "output" else "x"
    is_sum = {each: part.ids[each] >= part.plant_size(each) for each in "xv"}
    sums, plant = (
        {each: part.owned(each)[is_sum[each][part.owned(each)] == wanted] for each in "xv"}
        for wanted in (True, False)
    )
    update = named["S" + kind][sums[kind]]
    states = sp.eye_array(len(is_sum["x"]), format="csr")
    readings = sp.eye_array(len(is_sum[kind]), format="csr")
    measures = named["C"] if kind == "v" else states
    errors = named["Ev"] if kind == "v" else 0 * named["Ew"]
    on_sums, on_own = np.flatnonzero(is_sum["x"]), np.flatnonzero(is_sum[kind])
    pairs = [
        (named["A"][sums["x"]], update @ measures),
        (named["Ew"][sums["x"]], update @ errors),
        (measures[sums[kind]], states[sums["x"]]),
        (update[:, on_own], readings[sums[kind]][:, on_own]),
    ]
    zeros = [named["B"][sums["x"]], errors[sums[kind]], named["Hx"][:, on_sums]]
    zeros += [named["A"][plant["x"]][:, on_sums], measures[plant[kind]][:, on_sums]]
    wrong = any(matrix.count_nonzero() for matrix in zeros) or any(
        abs((stored - run).data).max(initial=0) > _ROUNDING * abs(run.data).max(initial=0)
        for stored, run in pairs
    )
    if comm.any(wrong or not problem.sums):
        return ["the controller's error sums are not those of the plant that it was designed for"]
    return []
