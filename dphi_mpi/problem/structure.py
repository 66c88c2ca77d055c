"""What is coupled to what in a problem. That picks the Φ step, and sizes its memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dphi_mpi.problem.arrays import is_diagonal
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.settings import Settings
from dphi_mpi.problem.transpose import dual


@dataclass(frozen=True)
class Structure:
    """The couplings between the columns of Φ.

    Full control is solved as the state feedback of the transposed problem, so every field here
    refers to that: its L1 is the user's L∞, and its columns are the user's rows.
    """

    transposed: bool
    output_feedback: bool  # the rows of Φ must be achievable too, which ties all columns
    criterion: str
    norm: str
    blocks: bool
    channel_per_column: bool = True  # column j of G comes from column j of Φ alone
    cost_per_column: bool = True  # the disturbances are uncorrelated
    one_column_per_channel: bool = True  # each column of G comes from a single column of Φ

    @classmethod
    def of_settings(cls, settings: Settings) -> Structure:
        """For a problem whose weights, H and E are all given as numbers."""
        transposed = settings.feedback == "full-control"
        criterion, norm = settings.uncertainty.criterion, settings.performance.norm
        return cls(
            transposed,
            output_feedback=settings.feedback == "output",
            criterion=dual(criterion) if transposed else criterion,
            norm=dual(norm) if transposed else norm,
            blocks=settings.uncertainty.blocks is not None,
            channel_per_column=settings.feedback != "output",
            one_column_per_channel=settings.feedback != "output",
        )

    @classmethod
    def of(cls, problem: Problem, everywhere: Callable[[bool], bool] = bool) -> Structure:
        """For a whole problem; or for a rank's part, given a test that holds on all ranks."""
        plain, matrices = cls.of_settings(problem.settings), problem.matrices
        entering, variance = ("Hx", "Qx") if plain.transposed else ("Ew", "Qw")
        variances = [variance, "Qv"] if plain.output_feedback else [variance]
        same_nodes = np.array_equal(problem.node_of["z"], problem.node_of["x"])
        one_to_one = plain.channel_per_column and same_nodes and is_diagonal(matrices[entering])
        by_channel = matrices["Hx"] if plain.transposed else matrices["Ew"].tocsc()
        single = plain.one_column_per_channel and bool((np.diff(by_channel.indptr) <= 1).all())
        return replace(
            plain,
            one_column_per_channel=everywhere(single),
            channel_per_column=everywhere(one_to_one),
            cost_per_column=everywhere(all(is_diagonal(matrices[name]) for name in variances)),
        )

    @property
    def independent_columns(self) -> bool:
        """Whether a Φ step falls apart into one problem per column; or else they are coupled."""
        sums_over_rows = "l1" in (self.criterion, self.norm)
        return self.channel_per_column and self.cost_per_column and not sums_over_rows

    @property
    def tied_by_bound_alone(self) -> bool:
        """Whether the columns share nothing but the bound's sums of their magnitudes."""
        return self.one_column_per_channel and self.cost_per_column and self.norm == "h2"

    @property
    def independent_margin(self) -> bool:
        """Whether the least β can be found, and proved, column by column.

        Without blocks L1 has the same least β as L∞, the spectral radius of M.
        """
        return self.channel_per_column and not (self.blocks and self.criterion == "l1")
