"""A run without a controller names the right cause, and its advice gives a controller."""

import json
import shlex
import signal

import numpy as np
import pytest
import scipy.sparse as sp
from msgspec.structs import replace

import dphi_mpi
from dphi_mpi.driver import advice_trials
from dphi_mpi.driver.advice_trials import Trials
from dphi_mpi.results.store import open_result
from dphi_mpi.results.verify.mode import mode_fault
from tests.driver import refused
from tests.driver.jobs import RING, run_here, summary
from tests.driver.refused import APPROXIMATE, chain, integrators, synthesize, with_twins

CASES = refused.cases()


@pytest.fixture
def tried(monkeypatch):
    """The number of nodes in each trial synthesis."""
    sizes, distribute = [], advice_trials.distribute

    def counted(source, comm):
        sizes.append(source.nodes)
        return distribute(source, comm)

    monkeypatch.setattr(advice_trials, "distribute", counted)
    return sizes


@pytest.mark.parametrize("name", CASES)
def test_each_cause_is_named_and_its_advice_solves_the_problem(name):
    plant, keywords, cause, advice = CASES[name]
    result = synthesize(plant, keywords)
    assert (result.status, result.cause, result.advice) == ("infeasible", cause, advice)
    assert (result.summary["cause"], result.summary["advice"]) == (cause, advice)
    assert ("--set" in result.verdict) == bool(advice)
    if advice:
        cured = synthesize(plant, keywords, advice)
        assert (cured.status, cured.cause, cured.advice) == ("solved", None, {})
    for key in {"locality.hops", "horizon"} & set(advice):
        assert synthesize(plant, keywords, {key: advice[key] - 1}).status == "infeasible"


@pytest.mark.parametrize(
    ("ranks", "names"),
    [(3, [*CASES, "large"]), (10, ["two sensors missing", "short", "no input", "fixed bound"])],
)
def test_the_diagnosis_does_not_depend_on_the_ranks(on_ranks, ranks, names):
    expected = {name: list(case[2:]) for name, case in CASES.items()}
    expected["large"] = ["hops", synthesize(refused.large_chain(), {"hops": 1}).advice]
    found = json.loads(on_ranks(ranks, refused.__file__, *names).stdout)
    assert found == {name: expected[name] for name in names}


def test_a_mode_is_named_with_its_eigenvalue_states_and_nodes():
    assert synthesize(with_twins(1.1), {}).message == (
        "No controller can stabilise this plant: no input moves its mode with eigenvalue 1.1, "
        "which is carried by states 6, 7 (counted from 0) at nodes 16, 17. It needs an input there."
    )


def test_verify_checks_a_named_mode_on_the_stored_plant(dphi, tmp_path):
    synthesize(with_twins(1.1), {"containment": "approximate"}).save(tmp_path)
    assert dphi("verify", tmp_path, ranks=2).stdout.startswith("Verified")
    stored = open_result(tmp_path)
    problem, mode = stored.problem(), stored.summary.mode
    for forged, cause in [
        (replace(mode, eigenvalue=(1.1 + 1e-9, 0)), "unstabilisable"),
        (replace(mode, states=[5, 7]), "unstabilisable"),
        (replace(mode, states=[6, 8]), "unstabilisable"),
        (replace(mode, vector=[(0, 0), (0, 0)]), "unstabilisable"),
        (replace(mode, unseen=True), "undetectable"),
        (mode, "stuck-mode"),
    ]:
        assert mode_fault(problem, forged, cause)
    (tmp_path / "summary.json").write_text(json.dumps(summary(tmp_path) | {"cause": "hops"}))
    assert dphi("verify", tmp_path).returncode == 1


def test_an_unstable_mode_is_the_cause_wherever_the_first_failure_is():
    a, b = chain(400, [3, 4])
    plant = dphi_mpi.Plant(sp.block_diag([a, [[0.5]], [[1.5]]]), sp.vstack([b, np.zeros((2, 398))]))
    result = synthesize(plant, {"hops": 1})
    assert (result.cause, result.advice) == ("unstabilisable", {})
    assert "eigenvalue 1.5, which is carried by state 401 " in result.message


def test_a_large_plant_is_searched_locally_and_every_bad_node_is_cured(tried):
    plant = refused.large_chain()
    advice = synthesize(plant, {"hops": 1}).advice
    assert (list(advice), tried) == (["locality.hops"], [1500])
    assert synthesize(plant, {}, advice).status == "solved"
    assert synthesize(plant, {"hops": advice["locality.hops"] - 1}).status == "infeasible"


@pytest.mark.parametrize(
    "overrides",
    [
        ["locality.hops=0"],
        ["locality.hops=1", "feedback=output"],
        ["algorithm.method=fixed-scaling", "algorithm.beta_max=1.5"],
    ],
)
def test_a_large_generated_ring_is_tried_whole_only_to_confirm(tried, overrides):
    overrides = ["plant.tiled_ring.nodes=200", "algorithm.method=nominal", *overrides]
    advice = run_here(None, *overrides).summary.advice
    assert len(advice) == 1 == tried.count(200)
    applied = [f"{key}={value}" for key, value in advice.items()]
    assert run_here(None, *overrides, *applied).summary.status == "solved"


def test_advice_keeps_a_target_that_can_be_met_and_relaxes_one_that_cannot():
    plant = dphi_mpi.Plant.ring()
    for beta_max, hops, relaxed in ((100, 1, False), (2.55, 2, False), (0.5, 1, True)):
        keywords = {"hops": 0, "method": "fixed-scaling", "beta_max": beta_max, "Hu": 1}
        result = synthesize(plant, keywords)
        assert (result.cause, result.advice["locality.hops"]) == ("hops", hops)
        assert ("algorithm.beta_max" in result.advice) == relaxed
        assert synthesize(plant, keywords, result.advice).status == "solved"


def test_a_target_that_a_run_may_miss_stays_and_is_mentioned():
    keywords = {"hops": 0, "method": "minimize", "beta_max": 0.5}
    result = synthesize(dphi_mpi.Plant.ring(), keywords)
    assert result.advice == {"locality.hops": 1} and "short of the target" in result.message
    assert synthesize(dphi_mpi.Plant.ring(), keywords, result.advice).status == "target-missed"


def test_a_plant_with_one_input_is_advised_approximate_containment():
    plant = dphi_mpi.Plant(0.7 * chain(12)[0], np.eye(12, 1))
    result = synthesize(plant, {"hops": 1, "horizon": 6})
    assert (result.status, result.cause, result.advice) == ("infeasible", "hops", APPROXIMATE)
    assert synthesize(plant, {"hops": 1, "horizon": 6}, result.advice).status == "solved"


@pytest.mark.parametrize(
    ("feedback", "cause"), [("state", "unstabilisable"), ("output", "undetectable")]
)
def test_under_approximate_containment_only_an_unstable_mode_is_infeasible(feedback, cause):
    keywords = {"feedback": feedback, "containment": "approximate"}
    result = synthesize(with_twins(1.1, feedback), keywords)
    assert (result.status, result.cause, result.advice) == ("infeasible", cause, {})


def test_a_failed_approximate_design_is_advised_more_hops():
    a, b = chain(7, [2, 3, 4])
    plant = dphi_mpi.Plant(a + sp.diags_array([0, 0, 0, 1.0, 0, 0, 0]), b)
    keywords = {"hops": 0, "containment": "approximate"}
    result = synthesize(plant, keywords)
    assert (result.status, result.cause, list(result.advice)) == ("failed", None, ["locality.hops"])
    assert synthesize(plant, keywords, result.advice).status == "solved"


def test_a_large_failed_approximate_design_is_searched_on_a_piece(tried):
    a, b = chain(200, [99, 100, 101])
    plant = dphi_mpi.Plant(0.5 * a + sp.diags_array(1.2 * (np.arange(200) == 100)), b)
    keywords = {"hops": 1, "horizon": 6, "containment": "approximate"}
    result = synthesize(plant, keywords)
    assert (result.status, result.advice, tried.count(200)) == ("failed", {"locality.hops": 2}, 1)


def test_advice_stays_within_the_limits():
    result = synthesize(dphi_mpi.Plant.ring(), {"hops": 0, "limits": {"patch": 2}})
    assert (result.cause, result.advice) == ("hops", {})
    assert "No settings were found" in result.message
    result = synthesize(integrators(4), {"horizon": 2, "limits": {"horizon": 3}})
    assert result.cause == "horizon" and result.advice.get("horizon", 2) <= 3


@pytest.mark.parametrize("seed", range(24))
def test_advice_on_a_random_plant_gives_a_controller(seed):
    draw = np.random.default_rng(seed)
    nodes, feedback = draw.integers(4, 8), ("state", "full-control", "state", "output")[seed % 4]
    near = abs(np.subtract.outer(*[np.arange(nodes)] * 2)) <= 1
    a = near * draw.uniform(0.2, 0.7, near.shape) * draw.choice([-1, 1, 1, 0], near.shape)
    b, c = (np.eye(nodes)[np.sort(draw.permutation(nodes)[draw.integers(3) :])] for _ in "bc")
    keywords = {"feedback": feedback, "hops": seed % 3 // 2, "horizon": int(draw.integers(1, 5))}
    keywords |= {"speed": 0.5, "delay": 1} if seed % 5 == 0 else {}
    keywords |= {"method": "fixed-scaling", "beta_max": 0.9} if seed % 2 == 0 else {}
    result = synthesize(plant := dphi_mpi.Plant(a, b.T, C=c), keywords)
    sides = {"state": [(a, b.T)], "full-control": [(a.T, c.T)], "output": [(a, b.T), (a.T, c.T)]}
    fixed = [
        abs(value)
        for matrix, inputs in sides[feedback]
        for value in np.linalg.eigvals(matrix)
        if np.linalg.matrix_rank(np.hstack([matrix - value * np.eye(nodes), inputs]), 1e-10) < nodes
    ]
    if result.status == "solved":
        assert max(fixed, default=0) < 1e-6
    elif max(fixed, default=0) >= 1:
        assert result.cause in ("unstabilisable", "undetectable") and result.advice == {}
    else:
        assert (result.cause == "stuck-mode") == (max(fixed, default=0) > 1e-6)
        assert result.cause and synthesize(plant, keywords, result.advice).cost is not None


def test_the_printed_flags_can_be_pasted(dphi, tmp_path):
    slow = ["run", RING, "--set", "locality.speed=0.4", "--set", "locality.delay=2"]
    first = dphi(*slow, "--out", tmp_path / "first")
    assert (first.returncode, summary(tmp_path / "first")["cause"]) == (3, "speed")
    flags = shlex.split(first.stdout.partition("gives a controller: ")[2].splitlines()[0])
    assert dphi(*slow, *flags, "--out", tmp_path / "second").returncode == 0
    assert [summary(tmp_path / "second")[key] for key in ("cause", "advice")] == [None, {}]
    page = dphi_mpi.write_report(tmp_path / "first").read_text("utf-8")
    assert " ".join(flags) in page
    assert dphi_mpi.load(tmp_path / "first").advice == summary(tmp_path / "first")["advice"] != {}


def test_a_signal_during_a_trial_stops_the_run(tmp_path, monkeypatch):
    distribute = advice_trials.distribute

    def signalled(*arguments):
        signal.raise_signal(signal.SIGINT)
        return distribute(*arguments)

    monkeypatch.setattr(advice_trials, "distribute", signalled)
    assert run_here(tmp_path, "locality.hops=0").exit_code == 128 + signal.SIGINT
    assert (summary(tmp_path)["status"], summary(tmp_path)["advice"]) == ("interrupted", {})
    monkeypatch.undo()
    assert run_here(tmp_path, "locality.hops=0", resume=True).summary.advice == {"locality.hops": 1}


def test_a_search_that_runs_out_of_time_keeps_the_verdict_and_the_cause(monkeypatch):
    run = Trials._run

    def late(self, source):
        self._left = -1
        return run(self, source)

    monkeypatch.setattr(Trials, "_run", late)
    found = run_here(None, "locality.hops=0").summary
    assert (found.status, found.cause, found.advice) == ("infeasible", "hops", {})
