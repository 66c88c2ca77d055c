"""The Riccati design against the LQR, and the gradient that steers the descents."""

import numpy as np
import pytest
import scipy.linalg as la

import dphi_mpi as dphi
from dphi_mpi.containment.approximate.follower import Rule
from dphi_mpi.driver.attempt import AttemptObserver
from dphi_mpi.methods.approximate import local_design, steps
from dphi_mpi.methods.approximate.objective import Constraints, Objective, Point
from dphi_mpi.network.communicator import Communicator
from tests.approximate.truth import assert_true, design, draw_plant


def lqr(a, b, penalty=1.0):
    return la.solve_discrete_are(a, b, np.eye(len(a)), penalty * np.eye(b.shape[1]))


@pytest.mark.parametrize("feedback", ["state", "full-control", "output"])
def test_with_the_whole_plant_in_each_patch_it_is_the_central_optimum(feedback, monkeypatch):
    monkeypatch.setattr(steps, "_POLISHING_ROUNDS", 0)
    plant = draw_plant(1)
    a, b, c = (matrix.toarray() for matrix in (plant.A, plant.B, plant.C))
    p, s = lqr(a, b), lqr(a.T, c.T)
    weight = a.T @ p @ b @ np.linalg.solve(np.eye(b.shape[1]) + b.T @ p @ b, b.T @ p @ a)
    least = {
        "state": p.trace(),
        "full-control": s.trace(),
        "output": p.trace() + (weight @ s).trace(),
    }
    result = design(plant, hops=10, horizon=60, feedback=feedback)
    assert result.cost == pytest.approx(least[feedback], rel=1e-4)


def test_the_price_of_the_leak_lowers_the_cost(monkeypatch):
    monkeypatch.setattr(steps, "_POLISHING_ROUNDS", 0)
    a = 0.3 * (np.eye(12, k=1) + np.eye(12, k=-1)) + 0.39 * np.eye(12)
    plant, least = dphi.Plant(a, np.eye(12)[:, ::3]), lqr(a, np.eye(12)[:, ::3], 20).trace()
    priced = design(plant, Qu=20, horizon=3).cost
    monkeypatch.setattr(local_design, "_REMEDIES", [(1, 0)])
    assert least < priced < 0.9 * design(plant, Qu=20, horizon=3).cost


def test_dear_inputs_are_made_cheaper_until_the_loop_is_stable(monkeypatch):
    a = 0.45 * (np.eye(12, k=1) + np.eye(12, k=-1)) + 0.2 * np.eye(12)
    plant, settings = dphi.Plant(a, np.eye(12)[:, ::2]), {"Qu": 300, "hops": 0, "horizon": 4}
    result = design(plant, **settings)
    assert_true(result)
    assert result.cost < 1.5 * lqr(a, np.eye(12)[:, ::2], 300).trace()
    monkeypatch.setattr(local_design, "_REMEDIES", [(1, 1)])
    assert design(plant, **settings).status == "failed"


def test_polishing_lowers_the_true_cost(monkeypatch):
    plant = draw_plant(2)
    polished = assert_true(design(plant, hops=0, horizon=3)).cost
    monkeypatch.setattr(steps, "_POLISHING_ROUNDS", 0)
    assert polished < 0.995 * assert_true(design(plant, hops=0, horizon=3)).cost


@pytest.mark.parametrize(
    "settings",
    [
        {"criterion": "l1", "Hu": 1},
        {"criterion": "nu", "norm": "l1", "speed": 1},
        {"criterion": "linf", "norm": "max", "blocks": "node"},
        {"criterion": "l1", "feedback": "output", "Ev": 1, "size": 0.02},
        {"criterion": "l1", "feedback": "full-control", "size": 0.02},
    ],
    ids=str,
)
def test_the_gradient_is_that_of_the_objective(settings):
    part = design(draw_plant(4), **settings)._part
    made = steps.ApproximateSteps(part, Communicator(), AttemptObserver())
    bounds, draw = (response := made.nominal()).magnitude, np.random.default_rng(0)
    ones, slots = np.ones(len(bounds.loss)), made.layout
    rule = Rule(bounds.rule.weight, 1e-13 * ones, (5000 * ones).astype(int), 0.05 * ones, 15.0)
    constraints = Constraints(np.full(len(slots.own), 0.1), price=0.5, size=settings.get("size"))
    objective = Objective(made.containment, made.structure.norm, rule, ones, constraints)
    point = Point(response.taps.whole(), 0.1 * draw.normal(size=slots.halo.size))
    here = objective(point)
    slope, curvature = here.slope(), here.curvature()
    # The preconditioner gives a direction in which the taps still obey the plant.
    direction = made.local_design.precondition(
        curvature.in_taps, draw.normal(size=point.taps.shape)
    )
    for step in (
        Point(direction / abs(direction).max(), 0),
        Point(0, draw.normal(size=slots.halo.size)),
    ):
        ahead, behind = (
            objective(Point(*(x + h * dx for x, dx in zip(point, step, strict=True)))).value
            for h in (1e-6, -1e-6)
        )
        expected = sum(np.sum(g * dx) for g, dx in zip(slope, step, strict=True))
        assert (ahead - behind) / 2e-6 == pytest.approx(expected, rel=1e-4)
