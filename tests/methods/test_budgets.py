"""`cost_slack`, `best-cost` within a cost, and `frontier`."""

import json
import pickle

import numpy as np
import pytest

import dphi_mpi
from dphi_mpi.driver.attempt import AttemptObserver, Interrupted, attempt_distributed
from dphi_mpi.methods.approximate import searches
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.report.page import read_analysis, render
from tests.driver.jobs import RING, run_here, summary

SMALL = {"horizon": 6, "hops": 1, "Qu": 50, "Hu": 1}
APPROXIMATE = {"criterion": "linf", "containment": "approximate"}
COUPLED = {"criterion": "linf", "Ew": np.eye(4) + 0.3 * np.eye(4, k=1)}


def solved(**keywords):
    plant = dphi_mpi.Plant.ring(4, spectral_radius=2)
    return dphi_mpi.synthesize(plant, **({"criterion": "nu"} | SMALL | keywords))


@pytest.mark.parametrize("keywords", [{}, {"criterion": "linf"}, {"criterion": "l1"}, COUPLED])
def test_best_cost_within_a_cost_inverts_best_cost_at_a_margin(keywords):
    nominal = solved(method="nominal", **keywords)
    result = solved(method="best-cost", cost_slack=0.02, **keywords)
    assert result.status == "solved"
    assert result.cost <= 1.02 * nominal.cost
    assert result.beta < 0.99 * nominal.beta
    tighter = solved(method="best-cost", beta_max=0.995 * result.beta, **keywords)
    assert tighter.status != "solved" or tighter.cost > 1.02 * nominal.cost


def test_the_ends_of_the_budget():
    nominal, best = solved(method="nominal"), solved(method="best-margin")
    assert solved(method="best-cost", cost_max=1e9).beta == pytest.approx(best.beta, rel=2e-3)
    poor = solved(method="best-cost", cost_max=0.9 * nominal.cost, cost_slack=1)
    assert (poor.status, poor.cost) == ("target-missed", pytest.approx(nominal.cost))
    assert "Short of cost_max" in poor.message


@pytest.mark.parametrize("method", ["minimize", "randomize", "best-margin"])
def test_cost_slack_is_cost_max_relative_to_the_nominal_cost(method):
    limit = 1.02 * solved(method="nominal").cost
    relative = solved(method=method, cost_slack=0.02, beta_step=0.02)
    absolute = solved(method=method, cost_max=limit, beta_step=0.02)
    assert (relative.beta, relative.cost) == pytest.approx((absolute.beta, absolute.cost))
    assert relative.cost <= limit < max(step.cost for step in relative.history)


def test_a_bound_that_costs_more_than_the_slack_is_missed():
    bound = solved(method="fixed-scaling", beta_max=1e3).beta * 0.98
    assert solved(method="fixed-scaling", beta_max=bound, cost_slack=10).status == "solved"
    assert solved(method="fixed-scaling", beta_max=bound, cost_slack=1e-6).status == "target-missed"


@pytest.mark.parametrize("keywords", [{"beta_step": 0.02}, APPROXIMATE | {"method": "best-cost"}])
def test_the_slack_refers_to_the_same_cost_after_resuming(keywords):
    class Stopper(AttemptObserver):
        def iterated(self, progress):
            self.progress = progress
            if len(progress.history) == 2:
                raise Interrupted(2, progress)

    whole, stopper = solved(cost_slack=0.02, **keywords), Stopper()
    assert attempt_distributed(whole._part, Communicator(), stopper).status == "interrupted"
    resumed = attempt_distributed(whole._part, Communicator(), resume=stopper.progress)
    assert resumed.status == "solved"
    assert whole.history[0].cost < resumed.history[1].cost
    assert resumed.design.cost <= 1.02 * whole.history[0].cost
    assert resumed.design.beta == pytest.approx(whole.beta, rel=0.01)


def test_a_descent_that_overshoots_the_cost_is_taken_part_of_the_way(monkeypatch):
    monkeypatch.setattr(searches, "_FIRST_PRICE", 1e3)
    monkeypatch.setattr(searches, "_MOST_ROUNDS", 1)
    result = solved(method="best-cost", cost_slack=0.02, **APPROXIMATE)
    nominal = result.history[0]
    assert result.beta < 0.99 * nominal.beta
    assert nominal.cost < result.cost_range[1] <= 1.02 * nominal.cost


def test_a_descent_within_a_cost_says_when_its_work_runs_out(monkeypatch):
    whole = solved(method="best-cost", cost_slack=0.1, **APPROXIMATE)
    monkeypatch.setattr(searches, "_SPENDING_WORK", 1)
    monkeypatch.setattr(searches, "_SPENDING_WORK_PER_STATE", 0)
    short = solved(method="best-cost", cost_slack=0.1, **APPROXIMATE)
    assert (short.status, "work" in short.message, "work" in whole.message) == (
        "solved",
        True,
        False,
    )
    assert len(short.history) <= 4
    assert whole.beta <= short.beta < (whole.beta + whole.history[0].beta) / 2  # most of the gain


def test_verify_checks_the_slack(dphi, tmp_path):
    run_here(tmp_path, "algorithm={method: best-cost, cost_slack: 0.1}")
    stored = summary(tmp_path)
    assert stored["format"] == 2
    stored["history"][0]["cost"] *= 0.99
    (tmp_path / "summary.json").write_text(json.dumps(stored))
    checked = dphi("verify", tmp_path)
    assert (checked.returncode, "more than cost_slack" in checked.stdout) == (1, True)


@pytest.mark.parametrize("keywords", [{}, {"criterion": "l1"}, APPROXIMATE])
def test_a_frontier_goes_from_the_nominal_controller_to_the_best_margin(keywords, tmp_path):
    result = solved(method="frontier", points=4, **keywords)
    betas, costs = np.array([(point.beta, point.cost) for point in result.frontier]).T
    assert costs[0] == pytest.approx(solved(method="nominal", **keywords).cost)
    assert betas[-1] == result.beta
    assert result.beta == pytest.approx(solved(method="best-margin", **keywords).beta, rel=2e-3)
    assert betas == pytest.approx(np.linspace(betas[0], betas[-1], 4), rel=0.01)
    assert (np.diff(costs) > 0).all()
    pickle.loads(pickle.dumps(result)).save(tmp_path)
    listed, loaded = summary(tmp_path)["frontier"], dphi_mpi.load(tmp_path)
    for entry, point, again in zip(listed, result.frontier, loaded.frontier, strict=True):
        alone = dphi_mpi.load(tmp_path / entry["folder"])
        assert (
            (alone.beta, alone.cost) == (entry["beta"], entry["cost"]) == (point.beta, point.cost)
        )
        for other in (alone, again):
            assert (other.taps("uw")[1] != point.taps("uw")[1]).nnz == 0


def test_a_frontier_on_ranks_is_verified_replaced_and_drawn(dphi, tmp_path):
    method = "algorithm={method: frontier, points: 3}"
    run_here(tmp_path, method)
    before = summary(tmp_path)["frontier"]
    ran = dphi("run", RING, "--set", method, "--out", tmp_path, "--overwrite", ranks=2)
    assert ran.returncode == 0, ran.stderr
    stored = summary(tmp_path)
    assert len(list(tmp_path.glob("frontier-*"))) == 1
    assert [each["cost"] for each in stored["frontier"]] == pytest.approx(
        [each["cost"] for each in before], rel=0.01
    )
    assert len(run_here(tmp_path, method, resume=True).outcome.frontier) == 3
    assert "On a frontier each point" in render([read_analysis(tmp_path)])[0]
    stored["frontier"][1]["beta"] *= 0.9
    (tmp_path / "summary.json").write_text(json.dumps(stored))
    faults = dphi("verify", tmp_path).stdout.partition("Not verified:")[2].strip()
    assert faults == "point 2 of the frontier: the listed β and cost are not those of its folder"
    with pytest.raises(dphi_mpi.InputError, match="damaged"):
        dphi_mpi.load(tmp_path)


def test_a_frontier_has_no_target():
    with pytest.raises(dphi_mpi.InputError, match=r"algorithm\.cost_slack: a frontier"):
        solved(method="frontier", cost_slack=0.1)
