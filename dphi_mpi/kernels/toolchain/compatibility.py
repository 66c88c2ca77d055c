"""What to do when numba has changed a name that the kernels use, and that it does not promise."""

from __future__ import annotations

import pkgutil

import numba

from dphi_mpi.problem.status import InputError

KNOWN_TO_WORK = "numba>=0.61,<0.69"


def has_numba_name(name: str) -> bool:
    """Whether numba has this dotted name, such as "types.unliteral"."""
    try:
        pkgutil.resolve_name(f"numba:{name}")
    except (ImportError, AttributeError):
        return False
    return True


def unsupported_numba(cause: str) -> InputError:
    """The error for a numba with which the kernels cannot be compiled."""
    return InputError(
        f"numba {numba.__version__} cannot compile the solver's kernels ({cause}). Install a"
        f" version that is known to work, with pip install '{KNOWN_TO_WORK}'"
    )
