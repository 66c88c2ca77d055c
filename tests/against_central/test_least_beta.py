"""Coupled columns close to the least feasible β: a controller above it, a certificate below it."""

from functools import cache
from pathlib import Path

import pytest

import dphi_mpi as dphi
from benchmarks.central import CentralModel

GRID = dphi.Plant.from_matpower(Path(__file__).parents[2] / "configs" / "two_areas.m")
RING = {"plant": dphi.Plant.ring(), "horizon": 12, "hops": 2, "Qu": 50, "Hu": 1}
LINES = {"plant": GRID, "horizon": 8, "hops": 2, "channels": "lines"}
CASES = {
    "ring": RING | {"criterion": "l1"},
    "output feedback": RING | {"criterion": "nu", "feedback": "output"},
    **{f"lines {name}": LINES | {"criterion": name} for name in ("l1", "linf", "nu")},
}


def at_bound(case, bound):
    return dphi.synthesize(**CASES[case], method="fixed-scaling", beta_max=bound)


@cache
def central(case):
    model = CentralModel(at_bound(case, 1e6)._part.problem)
    return model, model.least_beta()[0]


@pytest.mark.parametrize("case", CASES)
def test_just_above_it_the_cost_is_the_least(case):
    model, least = central(case)
    result = at_bound(case, 1.001 * least)
    assert result.status == "solved", result.message
    assert result.cost == pytest.approx(model.phi_step(None, 1.001 * least).cost, rel=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_just_below_it_there_is_a_certificate(case):
    result = at_bound(case, 0.9997 * central(case)[1])
    assert result.status == "infeasible", result.message
