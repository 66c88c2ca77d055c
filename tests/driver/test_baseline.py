"""The centralised cost in a summary, and the note on a design that is far above it."""

import numpy as np
import pytest
import scipy.linalg as la

import dphi_mpi as dphi
from dphi_mpi.control import central
from tests.driver.jobs import RING, run_here, summary

NOMINAL = {"criterion": "nu", "method": "nominal"}


def lqr_cost(plant, qx=1.0, qu=1.0):
    a, b = plant.A.toarray(), plant.B.toarray()
    return np.trace(la.solve_discrete_are(a, b, qx * np.eye(len(a)), qu * np.eye(b.shape[1])))


@pytest.mark.parametrize(
    ("plant", "qx", "qu"),
    [
        (dphi.Plant.ring(), 1, 50),
        (dphi.Plant.tiled_ring(70), 1, 50),  # by doubling, and generated
        (dphi.Plant.tiled_ring(70), 1, 0),  # doubling cannot invert the input's penalty
        (dphi.Plant.tiled_ring(70), 0, 1),  # and here it finds no stabilising solution
    ],
)
def test_the_central_cost_is_the_trace_of_the_riccati_solution(plant, qx, qu):
    result = dphi.synthesize(plant, horizon=4, hops=2, Qx=qx, Qu=qu, Qw=3, **NOMINAL)
    assert result.central_cost == pytest.approx(3 * lqr_cost(plant, qx, qu), rel=1e-8)
    assert (result.hops, result.horizon) == (2, 4)
    assert f"{result.cost / result.central_cost:.2f} times that of the LQR" in result.verdict


@pytest.mark.parametrize("feedback", ["state", "full-control", "output"])
def test_a_design_without_limits_reaches_the_central_cost(feedback):
    plant = dphi.Plant.ring(4, spectral_radius=1.2)
    result = dphi.synthesize(plant, horizon=25, hops=2, feedback=feedback, Qv=0.5, **NOMINAL)
    assert result.cost == pytest.approx(result.central_cost, rel=1e-4)
    assert "cost_note" not in result.summary


def test_there_is_none_where_it_is_large_or_not_defined():
    large = dphi.Plant.tiled_ring(central.MOST_SIGNALS + 10)
    unstabilisable = dphi.Plant([[2, 0], [0, 0.5]], [[0], [1]])
    for plant, norm in ((large, "h2"), (dphi.Plant.ring(), "linf"), (unstabilisable, "h2")):
        result = dphi.synthesize(plant, horizon=3, hops=2, norm=norm, **NOMINAL)
        assert result.summary["central_cost"] is None
        assert "LQR" not in result.verdict


@pytest.mark.parametrize(
    ("tight", "key", "helps", "does_not"),
    [
        ({"horizon": 1, "hops": 4}, "horizon", {"horizon": 30}, {"hops": 5}),
        ({"horizon": 30, "hops": 1}, "locality.hops", {"hops": 4}, {"horizon": 60}),
    ],
)
def test_the_note_names_the_setting_that_helps(tight, key, helps, does_not):
    def solved(**changes):
        return dphi.synthesize(dphi.Plant.ring(), Qu=50, **(tight | changes), **NOMINAL)

    result = solved()
    assert result.verdict.count(f"try raising {key}.") == 1
    assert solved(**helps).cost < 1.1 * result.central_cost
    assert solved(**does_not).cost > 0.99 * result.cost


@pytest.mark.parametrize(
    ("algorithm", "words", "cheaper"),
    [
        ("{method: best-cost, beta_max: 2.22}", "raise algorithm.beta_max", "beta_max=3"),
        ("{method: best-cost, cost_slack: 1}", "lower algorithm.cost_slack", "cost_slack=0.1"),
    ],
)
def test_the_price_of_a_margin_is_not_blamed_on_the_sizes(algorithm, words, cheaper):
    robust = run_here(None, f"algorithm={algorithm}").summary
    assert robust.cost > 1.5 * robust.central_cost
    assert words in robust.cost_note
    assert "hops" not in robust.cost_note
    modest = run_here(None, f"algorithm={algorithm}", f"algorithm.{cheaper}").summary
    assert modest.cost_note is None


def test_a_run_that_knows_no_nominal_cost_claims_none():
    fixed = run_here(None, "algorithm={method: fixed-scaling, beta_max: 100}", "horizon=1").summary
    assert "try raising horizon" in fixed.cost_note
    assert "no bound on β" not in fixed.cost_note


def test_approximate_containment_has_the_central_cost_of_a_larger_plant():
    plant = dphi.Plant.tiled_ring(central.MOST_SIGNALS + 10)
    result = dphi.synthesize(plant, horizon=2, hops=1, containment="approximate", **NOMINAL)
    assert result.central_cost == pytest.approx(26 * lqr_cost(dphi.Plant.ring()), rel=1e-3)


def test_ranks_agree_on_the_cost_and_the_note(dphi, tmp_path):
    changes = ("horizon=1", "algorithm.method=nominal")
    ran = dphi("run", RING, "--out", tmp_path, *(f"--set={each}" for each in changes), ranks=2)
    assert ran.returncode == 0, ran.stderr
    alone = run_here(None, *changes).summary
    assert summary(tmp_path)["central_cost"] == pytest.approx(alone.central_cost)
    assert alone.cost_note in ran.stdout
