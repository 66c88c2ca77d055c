"""Runs of the solver, each put through the independent check."""

from dataclasses import replace

import msgspec

from benchmarks.central import scaled_norm
from dphi_mpi.methods.solve import solve
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.results.verify import check


class Silent:
    def pulse(self, label, done, total):
        pass

    def iterated(self, progress):
        pass


def changed(problem, section, **values):
    altered = msgspec.structs.replace(getattr(problem.settings, section), **values)
    return replace(
        problem, settings=msgspec.structs.replace(problem.settings, **{section: altered})
    )


def outcome_of(problem, method, comm=None, extension=None, **algorithm):
    comm = comm or Communicator()
    part = distribute(changed(problem, "algorithm", method=method, **algorithm), comm)
    outcome = solve(part, comm, Silent(), extension=extension)
    if outcome.design is not None:
        faults = check(part, outcome.design, comm).faults
        assert not faults, faults
    return outcome


def solved(problem, method, **arguments):
    outcome = outcome_of(problem, method, **arguments)
    assert outcome.status == "solved", outcome.message
    return outcome.design


def active_bound(model):
    """A bound between the least β at D = I and the nominal one, and that least β."""
    criterion = model.problem.settings.uncertainty.criterion
    least, free = model.least_beta()[0], scaled_norm(model.phi_step().magnitude, criterion)
    assert free > 1.005 * least, "the case has no room for a bound"
    return least + 0.4 * (free - least), least
