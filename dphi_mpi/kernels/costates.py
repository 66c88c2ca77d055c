"""A column's achievability equations on the plant's own data, and their Lagrange multipliers.

With φ(p) = (x(p), u(p)) the column's entries at tap p, and x(T + 1) = 0, the equations are

    [A B] φ(p) − x(p + 1) = 0      in the rows of the patch's states, and in those just outside.

Their multipliers λ(p) are the *costates*. Where φ minimises a function whose gradient is g,

    g(p) + [A B]' λ(p) − λ(p − 1) = 0      on every entry that locality allows.

A reduced model (`layout.Models`) gives only η(p), the gradient of the cost-to-go in the next ξ. Its
*costate map* finds λ(p) from η(p) and h = g(p) − λ(p − 1). The map is a list of operations on one
vector, which holds h, then λ(p), then η(p) padded to the number of states, and then workspace.
"""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from dphi_mpi.kernels.compiler import inner, kernel
from dphi_mpi.kernels.layout import Array, Csr, Floats2D
from dphi_mpi.problem.arrays import Ints

# vector[target] += factor · vector[source]; or vector[target] *= factor, if the two are the same.
OPERATION = np.dtype([("target", np.uint32), ("source", np.uint32), ("factor", np.float64)])
Operations: TypeAlias = Annotated[Any, Array(OPERATION, 1)]


class CostateMaps(NamedTuple):
    """Each stage's costate map. Its operations are applied from the last to the first."""

    start: Ints  # (stages + 1,) into the operations
    operations: Operations


@inner
def record(log: Operations, logged: int, target: int, source: int, factor: float) -> int:
    """Append an operation to the `logged` ones, unless its factor is zero. Returns their number."""
    if factor == 0:
        return logged
    log[logged].target, log[logged].source, log[logged].factor = target, source, factor
    return logged + 1


@inner
def gather(by_signal: Csr, signals: Ints, states: int, slot: Ints) -> tuple[Floats2D, Ints]:
    """[A B] on a patch's signals, and the state of each row: the patch's, then those just outside.

    `by_signal` is [A B] transposed. `slot` is workspace with −1 for every state, and is left so.
    """
    for k in range(states):
        slot[signals[k]] = k
    count = states
    for signal in signals:
        for k in range(by_signal.start[signal], by_signal.start[signal + 1]):
            if slot[by_signal.index[k]] < 0:
                slot[by_signal.index[k]] = count
                count += 1
    plant, row = np.zeros((count, len(signals))), np.empty(count, np.int64)
    for j, signal in enumerate(signals):
        if j < states:
            row[j] = signal
        for k in range(by_signal.start[signal], by_signal.start[signal + 1]):
            plant[slot[by_signal.index[k]], j] = by_signal.value[k]
            row[slot[by_signal.index[k]]] = by_signal.index[k]
    for state in row:
        slot[state] = -1
    return plant, row


@kernel
def patch_plant(by_signal: Csr, signals: Ints, states: int, slot: Ints) -> tuple[Floats2D, Ints]:
    """`gather`, for Python to call."""
    return gather(by_signal, signals, states, slot)
