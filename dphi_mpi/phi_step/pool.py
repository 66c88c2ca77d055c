"""Working memory for the kernels."""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.lanes import WIDTH
from dphi_mpi.problem.arrays import Floats


def aligned_pool(size: int) -> Floats:
    """Memory that starts on a 64-byte boundary, so that no vector load spans two cache blocks."""
    memory = np.empty(size + WIDTH)
    return memory[-memory.ctypes.data % (8 * WIDTH) // 8 :][:size]
