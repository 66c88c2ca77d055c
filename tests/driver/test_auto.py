"""`auto` hops and horizon: the search on made-up costs, and whole runs."""

import csv
import math
import os
import signal

import numpy as np
import pytest

import dphi_mpi
from dphi_mpi.driver import auto
from dphi_mpi.driver.auto_search import GAIN, Sizes, SizeSearch, hops_ladder, horizon_ladder
from tests.driver.jobs import RING, run_here, summary

LADDERS = hops_ladder(30), horizon_ladder(1280)
AUTO = "horizon=auto", "locality.hops=auto"
NOMINAL = "algorithm={method: nominal}"


def searched(cost, central=1.0, reach=0, fits=lambda sizes: True):
    search = SizeSearch(LADDERS, lambda sizes, _: cost(*sizes), fits, central, reach)
    return search.choose(), search.costs


@pytest.mark.parametrize("central", [1.0, None])
def test_no_next_size_gains_two_percent(central):
    for a, b, c, d in np.random.default_rng(0).uniform(0.1, 1, (50, 4)):

        def cost(hops, horizon, a=a, b=b, c=c, d=d):
            return 1 + 3 * a * (0.8 * b) ** hops + 9 * c * (0.97 * d**0.1) ** horizon

        (hops, horizon), tried = searched(cost, central)
        more_hops = next((more for more in LADDERS[0] if more > hops), hops)
        for larger in ((more_hops, horizon), (hops, 2 * horizon)):
            assert cost(*larger) >= (1 - GAIN) * cost(hops, horizon)
        assert len(tried) < 25


@pytest.mark.parametrize(
    ("cost", "reach", "chosen"),
    [
        (lambda hops, horizon: 1.01, 0, (1, 10)),
        (lambda hops, horizon: 1 if hops >= 5 else math.inf, 0, (6, 10)),
        (lambda hops, horizon: 1 if horizon >= 50 else math.inf, 0, (1, 80)),
        (lambda hops, horizon: 1 if hops >= 3 and horizon >= 40 else 1.5, 0, (3, 40)),
        (lambda hops, horizon: 1 if hops >= 8 else 1.2, 8, (9, 10)),
    ],
)
def test_the_search_crosses_refusals_and_plateaus_and_keeps_only_what_is_needed(
    cost, reach, chosen
):
    assert searched(cost, reach=reach)[0] == chosen


def test_sizes_that_do_not_fit_are_never_tried():
    chosen, tried = searched(lambda h, t: 1 + 9 / h + 90 / t, fits=lambda s: s[0] * s[1] <= 80)
    assert max(hops * horizon for hops, horizon in tried) == chosen.hops * chosen.horizon == 80


def test_the_search_ends_where_there_is_never_a_controller():
    chosen, tried = searched(lambda *_: math.inf)
    assert chosen == max(tried) > Sizes(1, 10)
    assert len(tried) < 10


@pytest.mark.parametrize(
    "keywords",
    [
        {"hops": "auto", "horizon": 5},
        {"hops": 1, "horizon": "auto", "Qu": 1e3},
        {"hops": "auto", "horizon": "auto", "feedback": "full-control"},
        {"hops": "auto", "horizon": "auto", "feedback": "output"},
        {"hops": "auto", "horizon": "auto", "feedback": "output", "containment": "approximate"},
    ],
)
def test_auto_gives_the_run_at_the_sizes_that_it_reports(keywords):
    plant = dphi_mpi.Plant.ring(5, spectral_radius=1.1)
    keywords = {"criterion": "l1", "method": "nominal", "Qu": 20} | keywords
    result = dphi_mpi.synthesize(plant, **keywords)
    sizes = {"hops": result.hops, "horizon": result.horizon}
    assert all(keywords[key] in ("auto", size) for key, size in sizes.items())
    assert result.cost == pytest.approx(dphi_mpi.synthesize(plant, **keywords | sizes).cost)
    for key, larger in (("hops", result.hops + 1), ("horizon", 2 * result.horizon)):
        if keywords[key] == "auto":
            further = dphi_mpi.synthesize(plant, **keywords | sizes | {key: larger})
            assert further.cost >= (1 - GAIN) * result.cost


def test_a_limit_stops_the_growth(capsys):
    limited = run_here(None, *AUTO, NOMINAL, "limits.patch=12", verbose=True).summary
    assert "within the limits" in capsys.readouterr().out
    assert limited.hops < run_here(None, *AUTO, NOMINAL).summary.hops


def test_a_mode_that_no_input_moves_ends_the_search_at_once(capsys):
    result = dphi_mpi.synthesize(dphi_mpi.Plant(np.diag([2, 0.5]), [[0], [1]]), verbose=True)
    assert (result.status, result.cause, result.advice) == ("infeasible", "unstabilisable", {})
    assert capsys.readouterr().out.count(": no controller\n") == 1


def test_ranks_choose_alike_and_a_resumed_run_keeps_its_sizes(dphi, tmp_path, monkeypatch):
    alone = run_here(None, *AUTO)
    flags = [f"--set={each}" for each in (*AUTO, "algorithm.max_iterations=1")]
    assert dphi("run", RING, *flags, "--out", tmp_path, ranks=3).returncode == 1
    monkeypatch.delattr(auto, "nominal_cost")  # so that no size can be tried again
    for _ in ("from the checkpoint", "finished already"):
        resumed = run_here(tmp_path, *AUTO, resume=True).summary
        assert (resumed.hops, resumed.horizon) == (alone.summary.hops, alone.summary.horizon)
        assert (resumed.status, resumed.beta) == ("solved", pytest.approx(alone.summary.beta, 1e-3))
    with pytest.raises(dphi_mpi.InputError, match="hops was"):
        run_here(tmp_path, "horizon=auto", "locality.hops=1", resume=True)


def test_a_run_that_is_stopped_while_choosing_chooses_again(tmp_path, monkeypatch):
    def stopping(*arguments, trial=auto.nominal_cost, **keywords):
        os.kill(os.getpid(), signal.SIGUSR1)
        return trial(*arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(auto, "nominal_cost", stopping)
        assert run_here(tmp_path, *AUTO, NOMINAL).exit_code == 128 + signal.SIGUSR1
    stopped = summary(tmp_path)
    resumed = run_here(tmp_path, *AUTO, NOMINAL, resume=True).summary
    assert (stopped["status"], resumed.status) == ("interrupted", "solved")
    assert resumed.hops > stopped["hops"]


def test_a_sweep_tells_auto_from_a_number_and_lists_what_was_chosen(dphi, tmp_path):
    done = dphi("sweep", RING, "--vary=locality.hops=0,auto", "--set", NOMINAL, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "table.csv").open(encoding="utf-8-sig") as file:
        none, chosen = csv.DictReader(file)
    assert (none["hops_used"], chosen["locality.hops"]) == ("0", "auto")
    assert int(chosen["hops_used"]) == summary(tmp_path / chosen["folder"])["hops"] > 1


def test_advice_under_auto_gives_a_controller_when_it_is_followed():
    asked = "horizon=auto", "locality.hops=0", "algorithm={method: fixed-scaling, beta_max: 0.1}"
    advice = run_here(None, *asked).summary.advice
    assert advice.keys() == {"horizon", "locality.hops", "algorithm.beta_max"}
    followed = run_here(None, *asked, *(f"{key}={value}" for key, value in advice.items()))
    assert followed.summary.status == "solved"


@pytest.mark.parametrize(
    "algorithm",
    [
        "{method: frontier, points: 2}",
        "{method: best-cost, cost_slack: 0.1}",
        "{method: fixed-scaling, beta_max: 0.1, cost_slack: 100}",
    ],
)
@pytest.mark.parametrize("criterion", ["nu", "l1"])
def test_advice_under_a_budget_gives_a_controller_when_it_is_followed(algorithm, criterion):
    asked = "locality.hops=0", "horizon=3", f"algorithm={algorithm}"
    asked += (f"uncertainty.criterion={criterion}",)
    advice = run_here(None, *asked).summary.advice
    followed = run_here(None, *asked, *(f"{key}={value}" for key, value in advice.items()))
    assert followed.summary.status == "solved"
