"""Catching stop signals, so that all ranks can stop together at a safe point.

A safe point is a place in the iteration that every rank reaches, and at which the run can be saved.
"""

from __future__ import annotations

import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack

from dphi_mpi.network.abort import abort, flush_output
from dphi_mpi.network.environment import launched
from dphi_mpi.network.spawn import handling_stop_signals, stop_signals

_GRACE = 4.0  # the seconds for which an impatient run waits to reach a safe point


class Signals:
    """A context in which the first stop signal is kept in `number` instead of ending the process.

    Reading a file, compiling and factorising reach no safe point for a while. The command does not
    wait for them: it is `impatient`, and a few seconds after a signal it calls `before_abort` and
    ends the job, unless `hold` is set. A script is not impatient, since its process is the user's.

    In a script, a signal is only put off: on leaving the context it is raised again, and does what
    it would have done. The exception is a Ctrl-C that the run has answered, by returning an
    interrupted result. Signals that the script ignores are left alone. So are those that would end
    it, unless the run `saves` to a folder.
    """

    def __init__(self, impatient: bool = False, saves: bool = True) -> None:
        self.number = 0  # of the first stop signal; 0 until one comes
        self.answered = False  # whether the run has acted on it
        self.hold = False  # stopping now would lose an iterate, or the run is already stopping
        self.before_abort: Callable[[int], object] = lambda number: None
        self._impatient, self._saves = impatient, saves
        self._received: list[int] = []
        self._exits = ExitStack()
        self._over = threading.Event()

    def __enter__(self) -> Signals:
        if threading.current_thread() is not threading.main_thread():
            return self
        self._exits.enter_context(handling_stop_signals(self._note, self._wanted()))
        if self._impatient:
            # A Python handler waits for compiled code to return; the wake-up socket does not.
            inlet, outlet = map(self._exits.enter_context, socket.socketpair())
            inlet.setblocking(False)
            self._exits.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(inlet.fileno()))
            threading.Thread(target=self._watch, args=[outlet.dup()], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._exits.close()
        for number in () if self._impatient else dict.fromkeys(self._received):
            if not (number == signal.SIGINT and self.answered):
                flush_output()
                signal.raise_signal(number)

    def answer(self, number: int) -> None:
        """Note that the run stops for this signal, which perhaps only another rank received."""
        self.answered = True
        self._received.append(number)

    def _wanted(self) -> list[signal.Signals]:
        left_alone = [signal.SIG_IGN] if self._saves else [signal.SIG_IGN, signal.SIG_DFL]
        return [
            number
            for number in stop_signals()
            if self._impatient
            or number == signal.SIGINT
            or signal.getsignal(number) not in left_alone
        ]

    def _note(self, number: int, _frame: object) -> None:
        if number == self.number == signal.SIGINT and not (self._impatient or launched()):
            self.answered = True
            raise KeyboardInterrupt  # a second Ctrl-C in a script or notebook does not wait
        self.number = self.number or number
        self._received.append(number)

    def _watch(self, outlet: socket.socket) -> None:
        """In a thread: after a signal, end the job if the run does not stop by itself in time."""
        with outlet:
            received = outlet.recv(1)
        launch = launched()
        grace = _GRACE + (2 if launch and launch.rank else 0)  # so that rank 0 reports first
        while received and not self._over.wait(grace):
            if not self.hold:
                try:
                    self.before_abort(received[0])
                    print(f"dphi: {interruption(received[0])}", file=sys.stderr)
                finally:
                    abort(128 + received[0])


def interruption(number: int) -> str:
    """The message of a run that the signal with this number stopped."""
    return f"stopped by {signal.Signals(number).name}"
