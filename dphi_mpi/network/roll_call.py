"""Finding out which call each rank of a script has reached. Standard library only.

At each call that all ranks must make, a rank names that call and waits for the others' names. One
such gathering is a *round*.

A call that talks to neighbours only, `Controller.step_local`, has no round. But a rank that has
waited long for a neighbour answers the next round with "waiting", and goes on waiting. If the
round shows that the neighbour has moved on to another call, without the exchange, neither of them
can ever go on, and the job is ended. If the neighbour was only slow, nothing comes of it.
"""

from __future__ import annotations

import struct
import sys
import time
from collections.abc import Iterable
from typing import Any

from dphi_mpi.network.abort import report_and_abort

LEAVING = "the end of the script"
_WAITING = "waiting"
_ANSWER = struct.Struct("q56s")  # a rank's count of exchanges, and the name of its call
_PATIENCE = 1.0  # the seconds that a rank waits for its neighbours before it answers a round


class RollCall:
    """The rounds of one job, on an mpi4py communicator that nothing else uses."""

    def __init__(self, communicator: Any) -> None:
        self._comm = communicator
        self._exchanges = 0  # that this rank has begun under `wait_for_neighbours`
        self._round: Any = None  # the request of the round that is under way
        self._mine = b""
        self._answers = bytearray(_ANSWER.size * communicator.Get_size())

    def calls(self, mine: str) -> list[str]:
        """The call that each rank has reached, once all have reached one."""
        while True:
            if self._round is None:
                self._answer(mine)
            self._round.Wait()
            calls = [call for _, call in self._finish()]
            if _WAITING not in calls:
                return calls

    def leave(self) -> None:
        """At exit, answer the other ranks' rounds, so that they raise instead of waiting."""
        while set(self.calls(LEAVING)) != {LEAVING}:
            pass

    def wait_for_neighbours(self, exchange: Any, neighbours: Iterable[int]) -> None:
        """Wait for the request of an exchange, or end the job if a neighbour has skipped it."""
        self._exchanges += 1
        due = time.monotonic() + _PATIENCE
        while not exchange.Test():
            if time.monotonic() < due:
                continue
            if self._round is None:
                self._answer(_WAITING)
            if self._round.Test():
                answers, due = self._finish(), time.monotonic() + _PATIENCE
                for other in neighbours:
                    exchanges, call = answers[other]
                    if call != _WAITING and exchanges < self._exchanges:
                        self._end_job(other, call)

    def _answer(self, call: str) -> None:
        self._mine = _ANSWER.pack(self._exchanges, call.encode())
        self._round = self._comm.Iallgather(self._mine, self._answers)

    def _finish(self) -> list[tuple[int, str]]:
        self._round = None
        return [
            (exchanges, call.rstrip(b"\0").decode(errors="replace"))
            for exchanges, call in _ANSWER.iter_unpack(self._answers)
        ]

    def _end_job(self, other: int, call: str) -> None:
        text = (
            f"dphi: every rank must make the same calls, but rank {self._comm.Get_rank()} waits in"
            f" Controller.step_local and rank {other} came to {call}"
        )
        report_and_abort(lambda: print(text, file=sys.stderr), 2)
