"""The controller's realisation as sparse state-space matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from dphi_mpi.containment.taps import whole_matrix, whole_taps
from dphi_mpi.control.realisation import Realisation, realisation_of
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Sparse, sparse
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import SHAPES

StateSpace: TypeAlias = tuple[Sparse, Sparse, Sparse, Sparse]


def controller_state_space(
    part: LocalProblem, design: Design, comm: Communicator, reference: bool = False
) -> StateSpace:
    """A, B, C and D of a design's whole controller, from y to u. Collective.

    With `reference` its input is y and then the references r; otherwise those are zero.
    """

    def taps(operator: str) -> list[Sparse]:
        if operator in SHAPES:
            return [whole_matrix(part, comm, operator)]
        return whole_taps(part, design, comm, operator)

    realisation = realisation_of(part.problem.settings)
    measured = part.plant_size(realisation.measured)
    a, b, c, d = state_space(realisation, part.sizes, taps, measured)
    return (a, b, c, d) if reference else (a, b[:, :measured], c, d[:, :measured])


def state_space(
    realisation: Realisation,
    sizes: dict[str, int],
    taps: Callable[[str], list[Sparse]],
    plant_size: int = 0,
) -> StateSpace:
    """A, B, C and D of a realisation. `taps` gives an operator's taps, from tap 0.

    `sizes` has the size of each index set. The controller's state ξ is the past of each equation's
    signal in turn and then the past of y, each with the newest first, as far back as it is read.
    With tracking, `plant_size` is the number of entries of y before the references.
    """
    width = {signal: sizes[kind] for signal, kind in realisation.kinds.items()}
    depth = dict.fromkeys([*(each.signal for each in realisation.equations), "y"], 0)
    lags = {}  # of each term: its matrices, from the lag `delay` on
    for term in (term for equation in realisation.equations for term in equation.terms):
        if term.operator:
            found = taps(term.operator)
        else:
            passed = term.passes(np.arange(width[term.source]), plant_size)
            found = [sparse(sp.diags_array(passed.astype(float)))]
        lags[term] = found[term.first :]
        depth[term.source] = max(depth[term.source], term.delay + len(lags[term]) - 1)
    start, order = {}, 0
    for signal, steps in depth.items():
        start[signal], order = order, order + steps * width[signal]

    # Each signal is written as a matrix that multiplies the vector (ξ, y).
    def picked(rows: int, first: int) -> Sparse:
        return sp.eye_array(rows, order + width["y"], k=first, format="csr")

    now = {"y": picked(width["y"], order)}

    def history(signal: str, first: int, count: int) -> Sparse:
        """The signal at the lags `first` to `first` + `count` − 1, one above the other."""
        present = [] if first else [now[signal]]
        skipped = max(first - 1, 0) * width[signal]
        past = picked((count - len(present)) * width[signal], start[signal] + skipped)
        return sp.vstack([*present, past], format="csr")

    for equation in realisation.equations:
        total = sp.csr_array((width[equation.signal], order + width["y"]))
        for term in equation.terms:
            if lags[term]:
                wide = sp.hstack(lags[term], format="csr")
                total += term.sign * wide @ history(term.source, term.delay, len(lags[term]))
        now[equation.signal] = total
    kept = [history(signal, 0, steps) for signal, steps in depth.items() if steps]
    following, u = sp.vstack([picked(0, 0), *kept], format="csr"), now["u"]
    return (
        sparse(following[:, :order]),
        sparse(following[:, order:]),
        sparse(u[:, :order]),
        sparse(u[:, order:]),
    )
