"""Costates that prove that a disturbance has no local response.

Write a column's achievability equations as E φ + b = 0. If E' λ = 0 and b' λ = 1, they have no
solution. In floating point E' λ is only small, and λ rules out every φ with |E' λ|' |φ| < 1. Its
*cover* is the size of response up to which that holds, as `results.verify.refutation` defines it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dphi_mpi.phi_step.patch import Patch
from dphi_mpi.problem.arrays import Floats

_ROUNDING = 1e-15  # of a sum's terms: more than the verifier allows for, so that it agrees
CERTAIN_COVER = 1e12  # a response of this size could not be stored with a residual of even 1e-4


def refute(patch: Patch, impulse: int, cover: float) -> Floats | None:
    """Costates, (rows, T + 1), with at least this cover for the patch's state `impulse`; or None.

    They are the part of b in the null space of E', found by inverse iteration on E E' + δ² I.
    Below CERTAIN_COVER they count only if E' λ is all rounding error, since otherwise they may just
    show that the response is large.
    """
    (rows, signals), taps, states = patch.plant.shape, patch.allowed.shape[1], patch.states
    own = sp.diags_array((np.arange(min(rows, signals)) < states) * 1.0, shape=(rows, signals))
    whole = sp.kron(sp.csr_array(patch.plant), sp.eye_array(taps))
    whole = sp.csc_array(whole - sp.kron(own, sp.eye_array(taps, k=1)))
    allowed = np.flatnonzero(patch.allowed)
    equations, gain = whole[:, allowed], abs(patch.plant).max(axis=0)
    gain[:states] = 1
    gain = np.where(gain > 0, gain, 1.0).repeat(taps)[allowed]
    best, widest = None, 0.0
    for unit in (1 / gain, patch.unit.repeat(taps)[allowed]):
        scaled = equations @ sp.diags_array(unit)
        length = np.sqrt(scaled.power(2).sum(axis=1))
        length[length == 0] = 1
        scaled = sp.diags_array(1 / length) @ scaled
        for damping in (1e-13, 1e-9):
            above, below = (damping * sp.eye_array(size) for size in scaled.shape)
            try:
                factors = splu(sp.block_array([[above, scaled], [scaled.T, -below]], format="csc"))
            except RuntimeError:  # singular in floating point
                continue
            vector = np.zeros(sum(scaled.shape))
            vector[impulse * taps] = 1
            for _ in range(4):
                vector = factors.solve(vector)
                vector[len(length) :] = 0
                vector /= abs(vector).max()
                costates = vector[: len(length)] / length
                defect = (abs(equations.T @ costates) / gain).sum()
                rounding = _ROUNDING * (abs(equations).T @ abs(costates) / gain).sum()
                value = costates[impulse * taps]
                found = abs(value) / max(defect + rounding, 1e-300)
                if found > widest and (found >= CERTAIN_COVER or defect <= rounding):
                    best, widest = (costates / value).reshape(rows, taps), found
            if widest >= CERTAIN_COVER:
                return best
    return best if widest >= cover else None
