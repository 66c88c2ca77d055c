"""D-Φ iteration in one process, by cvxpy and Clarabel. It shares no solver code with dphi_mpi."""

from benchmarks.central.d_step import d_step, scaled_norm
from benchmarks.central.iteration import Iterate, algorithm_1
from benchmarks.central.model import CentralModel, Response

__all__ = ["CentralModel", "Iterate", "Response", "algorithm_1", "d_step", "scaled_norm"]
