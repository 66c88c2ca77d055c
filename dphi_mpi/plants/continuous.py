"""Descriptor and continuous-time plants as x⁺ = A x + B u, with their sparsity kept."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from dphi_mpi.plants.hold import zero_order_hold
from dphi_mpi.problem.arrays import Floats, Sparse, entry_rows, identity, sparse
from dphi_mpi.problem.matrices import position, real_matrix, require_shape
from dphi_mpi.problem.model import Dynamics
from dphi_mpi.problem.settings import Limits
from dphi_mpi.problem.status import InputError

Discretisation: TypeAlias = Literal["euler", "hold"]

_LARGE_ERROR = 0.05  # a relative error of discretisation above this gets a warning
_MOST_RATE = 100  # the most time constants of the fastest mode that one step may span
_FAR_OUTSIDE = 1.3  # a spectral radius that is clearly outside the unit circle
_MOST_EIGENVALUES = 300  # a larger plant's look is judged by so many of its states


def descriptor_diagonal(descriptor: Any, states: int) -> Floats:
    """The diagonal of E. Raises InputError if E has more than that, or a zero on it."""
    e = real_matrix(descriptor, "E", "diagonal")
    if e.shape in {(1, states), (states, 1)}:
        diagonal = e.toarray().ravel()
    else:
        require_shape(e, "E", (states, states), "like A")
        for entry in np.flatnonzero(entry_rows(e) != e.indices)[:1]:
            raise InputError(
                f"E has an entry off its diagonal {position(e, entry)}, so its inverse would "
                "couple distant nodes; lump it to a diagonal"
            )
        diagonal = e.diagonal()
    for row in np.flatnonzero(diagonal == 0)[:1]:
        raise InputError(
            f"E is zero in row {row + 1} (counted from 1), which makes that equation algebraic; "
            "eliminate it first"
        )
    return diagonal


def without_descriptor(plant: Dynamics, descriptor: Any) -> Dynamics:
    """Divide E x⁺ = A x + B u, or E ẋ = A x + B u, by a diagonal E."""
    diagonal = descriptor_diagonal(descriptor, plant.a.shape[0])
    with np.errstate(over="ignore"):
        inverse = sp.diags_array(1 / diagonal)
    a, b = real_matrix(inverse @ plant.a, "E⁻¹A"), real_matrix(inverse @ plant.b, "E⁻¹B")
    return replace(plant, a=a, b=b)


def discretised(
    plant: Dynamics,
    time_step: float | None,
    discretise: Discretisation = "euler",
    limits: Limits | None = None,
) -> Dynamics:
    """The plant as it is or, given a time step, ẋ = A x + B u sampled. A note says how."""
    if time_step is None:
        if discretise != "euler":
            raise InputError(f"discretise: {discretise} needs a time_step")
        return replace(plant, notes=plant.notes + _continuous_look(plant))
    if not 0 < time_step < math.inf:
        raise InputError(f"time_step must be a positive number, not {time_step}")
    a = real_matrix(time_step * plant.a, "time_step · A")
    b = real_matrix(time_step * plant.b, "time_step · B")
    plant = replace(plant, continuous_b=plant.b, sample_time=float(time_step))
    if discretise == "hold":
        return _held(plant, a, b, time_step, limits or Limits())
    return _euler(plant, a, b, time_step)


def _continuous_look(plant: Dynamics) -> tuple[str, ...]:
    """A note if A is stable by its real parts, but has eigenvalues far outside the unit circle."""
    states = np.argsort(plant.state_node, kind="stable")
    if len(states) > _MOST_EIGENVALUES:  # whole nodes, since half of one may well be unstable
        node = plant.state_node[states]
        states = states[: np.searchsorted(node, node[_MOST_EIGENVALUES]) or _MOST_EIGENVALUES]
    a = plant.a[states][:, states].toarray()
    if a.trace() > 1e-6 * abs(a).max():  # the sum of the real parts
        return ()
    modes = np.linalg.eigvals(a)
    radius = abs(modes).max()
    if radius < _FAR_OUTSIDE or modes.real.max() > 1e-4 * radius:
        return ()
    return (
        "A looks like a continuous-time model: it is stable by the real parts of its eigenvalues, "
        f"but their magnitudes reach about {radius:.2g}. It is taken as discrete; if it is "
        "continuous, give a time_step.",
    )


def _held(plant: Dynamics, a: Sparse, b: Sparse, time_step: float, limits: Limits) -> Dynamics:
    """The exact zero-order hold, for a = time_step A and b = time_step B."""
    hold = zero_order_hold(a, b, limits)
    note = (
        f"Discretised by the exact zero-order hold with time_step {time_step:g}. It is stored "
        f"sparse, with up to {np.diff(hold.a.indptr).max():,} entries in a row of A. What is left "
        f"out of [A B] sums to at most {hold.truncation:.1e} in any row or column."
    )
    return replace(
        plant,
        a=real_matrix(hold.a, "the sampled A"),
        b=real_matrix(hold.b, "the sampled B"),
        continuous=(plant.a, plant.b),
        truncation=hold.truncation,
        notes=(*plant.notes, note),
    )


def _euler(plant: Dynamics, a: Sparse, b: Sparse, time_step: float) -> Dynamics:
    """Forward Euler, x⁺ = (I + a) x + b u. Unlike the hold, it couples no new nodes."""
    if (rate := _spectral_radius_bound(a)) > _MOST_RATE:
        raise InputError(
            f"time_step {time_step:g} spans up to {rate:.2g} time constants of A's fastest mode, "
            f"so the discrete plant would mean nothing; use {0.1 * time_step / rate:.1g} or less"
            ", or `discretise: hold`"
        )
    in_a, in_b = _step_errors(a, b)
    note = (
        f"Discretised by forward Euler with time_step {time_step:g}. Against the exact "
        f"zero-order hold, the relative error in the 1-norm is about {in_a:.2g} in A and "
        f"{in_b:.2g} in B. The guarantee is for the discrete plant."
    )
    if max(in_a, in_b) > _LARGE_ERROR:
        note += " That error is large: reduce time_step, or use `discretise: hold`."
    return replace(plant, a=sparse(identity(a.shape[0]) + a), b=b, notes=(*plant.notes, note))


def _spectral_radius_bound(a: Sparse, power: int = 8) -> float:
    """‖|a|ᵏ‖∞^(1/k) for k = `power`: an upper bound that hardly depends on the states' units."""
    size, growth, rate = abs(a), np.ones(a.shape[0]), 1.0
    for _ in range(power):
        growth = size @ growth
        if (peak := growth.max()) == 0:
            return 0.0
        growth /= peak
        rate *= peak ** (1 / power)
    return rate


def _step_errors(a: Sparse, b: Sparse) -> tuple[float, float]:
    """The relative errors of Euler's I + a and b, estimated in the 1-norm.

    The exact matrices are blocks of exp([[a, b], [0, 0]]), which is never formed.
    """
    from scipy.sparse.linalg import LinearOperator, expm_multiply, onenormest

    states, size = a.shape[0], sum(b.shape)
    if b.nnz:
        b = b / abs(b).sum(axis=0).max()  # the error is linear in b, and its units slow expm
    generator = sparse(sp.vstack([sp.hstack([a, b]), sp.csr_array((b.shape[1], size))]))
    euler = identity(size) + generator
    is_state = np.arange(size) < states

    def relative_error(columns: Any) -> float:
        def apply(vector: Floats) -> Floats:
            vector = vector.ravel() * columns
            return expm_multiply(generator, vector) - euler @ vector

        def apply_transposed(vector: Floats) -> Floats:
            vector = vector.ravel()
            return (expm_multiply(generator.T, vector) - euler.T @ vector) * columns

        error = LinearOperator((size, size), apply, apply_transposed, dtype=np.float64)
        scale = abs(euler[:states]).sum(axis=0)[columns].max() or 1.0
        return float(onenormest(error, t=1) / scale)  # t = 1 draws no random numbers

    return relative_error(is_state), relative_error(~is_state)
