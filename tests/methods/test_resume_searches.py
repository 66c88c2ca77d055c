"""`frontier`, `best-cost` within a cost, and the descents of approximate containment resume."""

from dataclasses import replace

import numpy as np
import pytest

from dphi_mpi.driver.attempt import AttemptObserver, attempt_distributed
from dphi_mpi.methods.approximate.rounds import Rounds
from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.search.trade_off import TradeOff
from dphi_mpi.network.communicator import Communicator
from tests.against_central.runs import changed
from tests.driver.jobs import RING, run_here, summary
from tests.methods.test_budgets import APPROXIMATE, COUPLED, solved


class Keeper(AttemptObserver):
    """Keeps all that a checkpoint could hold, each with the work that was done by then."""

    def __init__(self, work):
        self.work, self.kept = work, []

    def iterated(self, progress):
        self.kept.append((progress, len(self.work)))

    bookmarked = iterated


def counted(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)

    def counting(*arguments, **keywords):
        calls.append(arguments[1:])
        return method(*arguments, **keywords)

    monkeypatch.setattr(owner, name, counting)
    return calls


def whole_and_resumed(work, **keywords):
    """A run, the same resumed after most of its `work`, the work left then, and its progress."""
    part, keeper = solved(**keywords, max_iterations=1)._part, Keeper(work)
    problem = changed(part.problem, "algorithm", max_iterations=1000)
    part = replace(part, problem=problem)
    work.clear()
    whole = attempt_distributed(part, Communicator(), keeper)
    progress, done = min(keeper.kept, key=lambda each: abs(each[1] - 0.6 * len(work)))
    left = len(work) - done
    work.clear()
    resumed = attempt_distributed(part, Communicator(), resume=progress)
    assert resumed.status == whole.status == "solved"
    assert resumed.history[: len(progress.history) - 1] == progress.history[:-1]
    return whole, resumed, left, progress


@pytest.mark.parametrize("criterion", ["nu", "l1"])
def test_a_frontier_keeps_its_points(monkeypatch, criterion):
    work = counted(monkeypatch, TradeOff, "cheapest")
    whole, resumed, left, _ = whole_and_resumed(
        work, method="frontier", points=4, criterion=criterion
    )
    assert len(work) == left == 1
    assert np.array(resumed.history) == pytest.approx(np.array(whole.history), rel=1e-3)
    assert len(resumed.frontier) == 4
    assert resumed.design.beta_lower_bound == pytest.approx(whole.design.beta_lower_bound, rel=1e-3)


@pytest.mark.parametrize("keywords", [{}, COUPLED])
def test_best_cost_within_a_cost_keeps_its_bracket(monkeypatch, keywords):
    work = counted(monkeypatch, TradeOff, "cheapest")
    whole, resumed, left, kept = whole_and_resumed(
        work, method="best-cost", cost_slack=0.02, **keywords
    )
    assert resumed.design.beta == pytest.approx(whole.design.beta, rel=2e-3)
    if not keywords:  # ADMM starts cold after a resume, so its costs differ in their last digits
        assert len(work) <= left + 1
    (missed, _), (met, _) = (kept.bookmark.notes[name] for name in ("missed", "met"))
    assert work
    assert all(missed < bound < met for (bound,) in work)


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "minimize"},
        {"method": "best-margin"},
        {"method": "best-cost", "cost_slack": 0.02},
        {"method": "robust-performance", "size": 0.1},
        {"method": "frontier", "points": 4},
    ],
    ids=lambda keywords: keywords["method"],
)
def test_a_descent_goes_on_from_its_last_controller(monkeypatch, keywords):
    work = counted(monkeypatch, Rounds, "_constrained_round")
    starts = counted(monkeypatch, ApproximateSteps, "nominal")
    whole, resumed, *_ = whole_and_resumed(work, **APPROXIMATE, **keywords)
    assert len(starts) == 2  # the resumed run is the third
    figure = "worst_gain" if "size" in keywords else "beta"
    # These are local searches, so the resumed one may happen to get further.
    assert getattr(resumed.design, figure) <= 1.01 * getattr(whole.design, figure)
    assert len(resumed.frontier) == len(whole.frontier)


@pytest.mark.parametrize("containment", ["exact", "approximate"])
def test_a_stored_frontier_goes_on_with_other_numbers_of_ranks(dphi, tmp_path, containment):
    overrides = ["algorithm={method: frontier, points: 4}", "uncertainty.criterion=linf"]
    overrides += ["horizon=6", "plant.ring.nodes=4", "plant.ring.spectral_radius=2"]
    overrides += ["locality.hops=1", f"locality.containment={containment}"]
    stopped = run_here(tmp_path, *overrides, "algorithm.max_iterations=2").summary
    assert len(summary(tmp_path, "checkpoint.json")["points"]) == 2
    flags = [f"--set={each}" for each in (*overrides, "algorithm.max_iterations=3")]
    dphi("run", RING, "--out", tmp_path, "--resume", *flags, ranks=2)
    assert len(summary(tmp_path, "checkpoint.json")["points"]) == 3
    ended = run_here(tmp_path, *overrides, resume=True)
    assert ended.summary.status == "solved"
    assert ended.summary.history[:2] == stopped.history
    assert len(list(tmp_path.glob("design-*"))) == 1
    # The checkpoint's controllers are gone, so these taps must come from the result.
    assert [next(iter(point.pieces())).taps.any() for point in ended.outcome.frontier] == [True] * 4
    assert dphi("verify", tmp_path).returncode == 0
