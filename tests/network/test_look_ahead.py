"""An iteration whose tests share reductions."""

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.look_ahead import with_maxima


def test_every_step_comes_in_order_with_its_own_figures():
    comm = Communicator()
    found = with_maxima(comm, ((step, [-step]) for step in range(1000)))
    assert [(step, figure) for step, (figure,) in found] == [(k, -k) for k in range(1000)]
    assert comm.traffic.reductions < 100
