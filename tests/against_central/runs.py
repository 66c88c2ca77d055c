"""Runs of the solver, each put through the independent check."""

from dataclasses import replace

import msgspec

from dphi_mpi.methods.solve import solve
from dphi_mpi.network.group import Network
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


def outcome_of(problem, method, network=None, extension=None, **algorithm):
    network = network or Network()
    part = distribute(changed(problem, "algorithm", method=method, **algorithm), network)
    outcome = solve(part, network, Silent(), extension=extension)
    if outcome.design is not None:
        assert check(part, outcome.design, network).faults == []
    return outcome


def solved(problem, method, **arguments):
    outcome = outcome_of(problem, method, **arguments)
    assert outcome.status == "solved", outcome.message
    return outcome.design
