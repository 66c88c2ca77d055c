"""What the tests of whole runs share."""

import json
import signal
import time
from contextlib import suppress
from pathlib import Path

import psutil

from dphi_mpi.cli.config import load_config
from dphi_mpi.driver.destination import Destination
from dphi_mpi.driver.run import run
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.spawn import handling_stop_signals

RING = Path(__file__).with_name("ring.yaml")
RUN = ("-m", "dphi_mpi", "run", RING)
ENDLESS = ("--set", "algorithm.beta_step=1e-9", "--set", "algorithm.max_iterations=1000000000")


def run_here(out, *overrides, verbose=False, **options):
    """A run of the ring in this process, which survives the SIGUSR1 that tests stop it with."""
    destination = Destination(out, **options)
    unhandled = [signal.SIGUSR1] * (signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL)
    with handling_stop_signals(lambda *_: None, unhandled):
        return run(load_config(RING, overrides), Communicator(), destination, verbose=verbose)


def summary(folder, name="summary.json"):
    return json.loads((folder / name).read_bytes())


def read_until(job, start):
    """Wait for a line of output that starts so."""
    seen = []
    for line in job.stdout:
        seen.append(line)
        if line.strip().startswith(start):
            return
    raise AssertionError("".join(seen) + job.stderr.read())


def family(job):
    return [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]


def ranks_of(job):
    """The job's processes that are ranks, in order."""
    found = {}
    for process in family(job):
        with suppress(psutil.Error):
            variables = process.environ()
            found[variables.get("PMI_RANK", variables.get("OMPI_COMM_WORLD_RANK"))] = process
    found.pop(None, None)
    return [found[rank] for rank in sorted(found, key=int)]


def assert_all_end(processes, seconds=10):
    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    deadline = time.monotonic() + seconds
    while any(map(alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)
    left = list(filter(alive, processes))
    for process in left:
        process.kill()
    assert not left
