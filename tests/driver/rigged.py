"""`python -m tests.driver.rigged FAULT WORDS...`: the command, with a fault at iteration 3."""

import ctypes
import sys
from contextlib import suppress
from pathlib import Path

from dphi_mpi.cli.main import main
from dphi_mpi.driver.observer import RunObserver

iterated = RunObserver.iterated


def rigged(self, progress):
    if len(progress.history) == 3:
        name, _, ranks = fault.partition(":")
        if name == "raise" and str(self._comm.rank) in ranks:
            raise ZeroDivisionError("the rigged fault")
        if name == "fill-disk":
            filler = Path(sys.argv[sys.argv.index("--out") + 1]).with_name("filler")
            with suppress(OSError):
                filler.write_bytes(bytes(2**21))
    iterated(self, progress)


def stuck(self):
    print("stuck", flush=True)
    while True:  # as in compiled code, which Python's signal handlers do not interrupt
        ctypes.CDLL(None).sleep(100)


if __name__ == "__main__":
    fault = sys.argv.pop(1)
    RunObserver.iterated = rigged
    if fault == "stuck":
        RunObserver.safe_point = stuck
    main()
