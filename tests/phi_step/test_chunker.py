"""Local work of unequal length on each rank, with pulses in between."""

import pytest

from dphi_mpi.driver.attempt import AttemptObserver
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.phi_step.chunker import Chunker

SCRIPT = """
    from types import SimpleNamespace
    from dphi_mpi.network.launch import world
    from dphi_mpi.phi_step import chunker

    comm, pulses = world(), []
    work = chunker.Chunker(comm, SimpleNamespace(pulse=lambda *told: pulses.append(told)))
    for seconds in (1e9, 0):
        chunker._PULSE_SECONDS, before, covered = seconds, comm.traffic.reductions, []
        pulses.clear()
        with work.alone("work") as shares:
            for _ in range(comm.rank):
                covered += [k for chunk in work.chunks("part", 9) for k in range(9)[chunk]]
            shares.total = shares.largest = shares.least = comm.rank + 1
        assert covered == list(range(9)) * comm.rank
        assert shares == chunker.Shares(6, 3, 1)
        assert pulses[-1] == ("work", 27, 27)
        assert set(comm.gather(len(pulses))) == {comm.traffic.reductions - before}
        assert (len(pulses) == 1) == (seconds > 0)
"""


def test_ranks_with_unequal_work_pulse_together_and_agree_at_the_end(on_ranks):
    on_ranks(3, SCRIPT)


@pytest.mark.parametrize(("seconds", "reductions"), [(0.0, 1), (10.0, 4)])
def test_loops_of_brief_work_take_no_reduction_of_their_own(seconds, reductions):
    chunker = Chunker(comm := Communicator(), AttemptObserver())
    with chunker.unwatched(seconds):
        covered = [sum(each.stop - each.start for each in chunker.chunks("", n)) for n in (5, 0, 9)]
    assert (covered, comm.traffic.reductions) == ([5, 0, 9], reductions)
