"""The closed loop under approximate containment, where the taps are not the response."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.containment.leaky_response import LeakyResponse
from dphi_mpi.containment.taps import pieces_with, whole_matrix, whole_taps
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, sparse
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.status import InputError

DIED_OUT = 1e-6  # G ends once every impulse's internal signals stay below this share of their peak

# G joins every pair of channels, so it is computed only within these limits.
MOST_TAPS = 150_000_000  # of G, over all ranks; they take 600 MB
MOST_MEMORY = 50_000_000  # numbers in the whole controller and its past signals, on each rank
MOST_WORK = 4e11  # multiplications, which take a few minutes
QUICK_WORK = 1e10  # the same for M in a report, which takes a few seconds


class ApproximateLoop:
    """The `ClosedLoop` of a design whose taps leak. Its constructor is collective.

    The response has no end, so `duration` is the longest time for which the proof follows an
    impulse, and at least four horizons.
    """

    confined = False

    def __init__(self, part: LocalProblem, design: Design, comm: Communicator) -> None:
        assert design.windows is not None
        self._part, self._design, self._comm = part, design, comm
        least = 4 * (part.problem.settings.horizon + 1)
        self.duration = int(comm.max(design.windows.steps.max(initial=least)))

    @cached_property
    def _response(self) -> LeakyResponse:
        """The whole loop, on every rank. Collective."""
        part, comm = self._part, self._comm
        return LeakyResponse(
            part.problem.settings,
            partial(whole_matrix, part, comm),
            partial(whole_taps, part, self._design, comm),
        )

    def uncertainty_columns(self, expected: int) -> NDArray[np.float32]:
        """The columns of G of this rank's channels, shaped (taps, all channels, own channels).

        They are in single precision, from tap 0 until the response has died out. Collective.
        Raises InputError if they are too many, for which `expected` estimates their number.
        """
        part, channels = self._part, self._part.sizes["z"]
        most = self._most_steps(MOST_WORK)
        if expected <= most:
            own = part.ids["z"][part.owned("z")]
            taps = np.zeros((most + 1, channels, len(own)), np.float32)  # mapped only as it is used
            for step, tap in enumerate(self._uncertainty_taps(own), 1):
                if step > most:
                    break
                taps[step] = tap
            else:
                return taps[: step + 1]
        raise InputError(
            "delta: under approximate containment the worst case needs the whole response between"
            f" all {channels:,} channels, over {max(expected, most):,} steps or more, which is too"
            " large to compute; use constant or varying"
        )

    def magnitude(self) -> Sparse | None:
        """M, summed until the response has died out, or at least for `duration` steps."""
        assert self._comm.size == 1
        channels, most = self._part.sizes["z"], self._most_steps(QUICK_WORK)
        if most < self.duration:
            return None
        total = np.zeros((channels, channels))
        for tap in itertools.islice(self._uncertainty_taps(np.arange(channels)), most):
            total += abs(tap)
        return sparse(total)

    @property
    def work(self) -> int:
        """The number of taps of the controller and its leak."""
        return self._response.work

    def follow(self, w: Floats, negligible: float) -> Iterator[tuple[Floats, Floats]]:
        """The response of the whole loop, until its internal signals are negligible."""
        assert self._comm.size == 1
        return self._until_quiet(w, np.zeros((self._part.sizes["v"], w.shape[1])), negligible)

    def _most_steps(self, work: float) -> int:
        """For how many steps all of G can be followed and kept, with this much work. Collective."""
        part, settings = self._part, self._part.problem.settings
        blocks = [block for block in settings.stored_blocks if block.endswith("xw")]
        own = sum(piece.taps.size for block in blocks for piece in pieces_with(self._design, block))
        taps, channels = self._comm.sum(own), part.sizes["z"]
        past = 2 * len(blocks) * settings.horizon * part.sizes["x"] * channels
        if taps + past > MOST_MEMORY:
            return 0
        # The leak has about as many taps again as the controller.
        return int(min(MOST_TAPS / channels**2, work / (2 * taps * channels)))

    def _uncertainty_taps(self, channels: Ints) -> Iterator[Floats]:
        """Taps 1, 2, … of these columns of G, until those of all ranks have died out."""
        matrix = partial(whole_matrix, self._part, self._comm)
        w, v = (matrix(name)[:, channels].toarray() for name in ("Ew", "Ev"))
        on_x, on_u = matrix("Hx"), matrix("Hu")
        for x, u in self._until_quiet(w, v, DIED_OUT):
            yield on_x @ x + on_u @ u if len(u) else on_x @ x

    def _until_quiet(self, w: Floats, v: Floats, share: float) -> Iterator[tuple[Floats, Floats]]:
        """x and u after these impulses, until all ranks' stay below this share of their peaks."""
        peak, quiet = np.zeros(w.shape[1]), 0
        for x, u, activity in self._response.follow(w, v):
            yield x, u
            peak = np.maximum(peak, activity)
            quiet = 0 if self._comm.any((activity > share * peak).any()) else quiet + 1
            if quiet > self._response.memory:
                return
