"""The check under exact containment, where the taps are the closed loop's response."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.tolerances import ACHIEVABILITY, AGREEMENT
from dphi_mpi.results.verify import figures
from dphi_mpi.results.verify.certificate import LowerBound
from dphi_mpi.results.verify.findings import Verification, mismatch, rounding_error
from dphi_mpi.results.verify.gain import WorstGain
from dphi_mpi.results.verify.pieces import counted_faults, valid_pieces, valid_scaling
from dphi_mpi.results.verify.view import View


def check_exact(part: LocalProblem, design: Design, comm: Communicator) -> Verification:
    """Recompute a design's figures, and list where they differ from its claims. Collective."""
    view, size = View(part, comm), part.problem.settings.uncertainty.size
    counts: Counter[str] = Counter()
    with np.errstate(all="ignore"):  # an overflow ends as a fault, not as a warning
        scaling = valid_scaling(view, design.scaling, counts)
        measures = figures.Residual(view), figures.beta(view, scaling), figures.cost(view)
        gain = None if size is None else WorstGain(view, size)
        proof = None if design.beta_lower_bound is None else LowerBound(view, design.certificate)
        for phi in valid_pieces(view, design.pieces(), counts):
            for measure in (*measures, gain, proof):
                if measure is not None:
                    measure.add(phi)
        residual, beta, cost = (measure.value() for measure in measures)
        worst_gain = math.inf if gain is None else gain.value(beta)
        bound, flaw = (None, None) if proof is None else proof.value()

    far, faults = counted_faults(counts, comm)
    if not residual <= ACHIEVABILITY:
        faults.append(f"the taps are not achievable: residual {residual:.3g} > {ACHIEVABILITY:g}")
    faults += mismatch("beta", design.beta, beta, rounding_error(view, view.reads, view.enters))
    floor = rounding_error(view, view.penalty, view.variance) if view.norm == "h2" else 0
    faults += mismatch("cost", design.cost, cost, floor)
    if design.worst_gain is not None or worst_gain != math.inf:
        faults += mismatch("worst_gain", design.worst_gain, worst_gain)
    if bound is not None and design.beta_lower_bound:  # zero needs no proof
        if flaw:
            faults.append(f"the certificate of the lower bound {flaw}")
        elif not design.beta_lower_bound <= bound * (1 + AGREEMENT):
            faults.append(
                f"beta_lower_bound is reported as {design.beta_lower_bound:.9g}, "
                f"but its certificate proves {bound:.9g}"
            )
    bounded = None if worst_gain == math.inf else worst_gain
    return Verification(residual, far, beta, cost, bounded, bound, faults)
