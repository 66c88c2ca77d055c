"""Every MPI call of a run: with one node on each of ten ranks, and of each method on two."""

import json
from pathlib import Path

import pytest

from tests.driver.jobs import summary

# Few rounds, since ten ranks on two cores take turns at each.
EASY = ["plant.ring.spectral_radius=1.2", "horizon=4", "algorithm.beta_step=0.01"]
CASES = {
    "nu": ["algorithm.max_iterations=4"],
    "linf": ["uncertainty.criterion=linf", "algorithm.max_iterations=2"],
    "l1": ["uncertainty.criterion=l1", "algorithm.max_iterations=2"],
    "interior point": [
        *("uncertainty.criterion=l1", "solver.coupled=interior-point", "algorithm.max_iterations=2")
    ],
    "output": [*EASY, "feedback=output", "performance.input=1", "algorithm.max_iterations=2"],
}
HOPS = 2
FEW_SCALARS = 8 * 128  # bytes
LINF, L1 = "uncertainty.criterion=linf", "uncertainty.criterion=l1"
APPROXIMATE = [
    "locality={hops: 1, containment: approximate}",
    "horizon=5",
    "plant.ring.spectral_radius=1.2",
]
# Each runs for long enough that the hundred reductions for the whole run do not hide the rest.
METHODS = {
    "nominal": [LINF, "algorithm.method=nominal"],
    "minimize nu": ["algorithm.beta_step=0.005"],
    "minimize linf": [LINF, "algorithm.beta_step=0.02"],
    "minimize l1": [L1],
    "interior point": [L1, "solver.coupled=interior-point"],
    "bisection": ["algorithm.d_step=bisection"],
    "randomize": ["algorithm.method=randomize", "algorithm.beta_step=0.02"],
    "randomize linf": [LINF, "algorithm.method=randomize"],
    "randomize in small steps": [
        *(LINF, "algorithm.method=randomize", "algorithm.beta_step=0.004")
    ],
    "a cost that is a maximum": [L1, "performance.norm=l1", "algorithm.beta_max=4.75"],
    "approximate best-cost": [
        *APPROXIMATE,
        L1,
        "algorithm.method=best-cost",
        "algorithm.cost_slack=0.1",
    ],
    "randomize l1": [L1, "algorithm.method=randomize"],
    "output": ["feedback=output", "algorithm.method=fixed-scaling", "algorithm.beta_max=3.3"],
    "best-margin nu": ["algorithm.method=best-margin"],
    "best-margin l1": [L1, "algorithm.method=best-margin"],
    "best-cost": [LINF, "algorithm.method=best-cost", "algorithm.beta_max=4.2"],
    "robust-performance": [LINF, "algorithm.method=robust-performance", "uncertainty.size=0.2"],
}


def record(on_ranks, ranks, out, cases):
    on_ranks(ranks, Path(__file__).with_name("recorded.py"), out, json.dumps(list(cases.values())))
    return {name: out / str(number) for number, name in enumerate(cases)}


@pytest.fixture(scope="module")
def recordings(compiled, on_ranks, tmp_path_factory):
    return record(on_ranks, 10, tmp_path_factory.mktemp("recorded"), CASES)


@pytest.fixture(scope="module")
def method_recordings(compiled, on_ranks, tmp_path_factory):
    return record(on_ranks, 2, tmp_path_factory.mktemp("methods"), METHODS)


def distance(one, other):
    return min((one - int(other)) % 10, (int(other) - one) % 10)


@pytest.mark.parametrize("case", CASES)
def test_arrays_go_only_to_neighbours_inside_the_loop(recordings, case):
    for rank in range(10):
        calls = summary(recordings[case], f"calls-{rank}.json")
        names = [call["name"] for call in calls]
        assert names.count("iterated") >= 2
        loop = calls[names.index("solve") : len(names) - names[::-1].index("iterated")]
        kinds = {call["name"] for call in loop} - {"solve", "iterated", "Φ step"}
        assert kinds == {"Neighbor_alltoallv", "Allreduce"}
        assert max(call.get("bytes", 0) for call in loop) <= FEW_SCALARS
        reached = {peer for call in loop for peer, size in call.get("to", {}).items() if size}
        assert reached
        assert max(distance(rank, peer) for peer in reached) <= HOPS


@pytest.mark.parametrize("case", CASES)
def test_the_summary_counts_what_was_sent(recordings, case):
    for rank, counted in enumerate(summary(recordings[case])["traffic"]):
        calls = summary(recordings[case], f"calls-{rank}.json")
        sent = [(peer, n) for call in calls for peer, n in call.get("to", {}).items() if n]
        assert (counted["rank"], counted["nodes"]) == (rank, 1)
        assert counted["messages"] == len(sent)
        assert counted["bytes"] == sum(size for _, size in sent)
        assert counted["peers"] == len({peer for peer, _ in sent}) <= 2 * HOPS
        assert_counts_are_true(counted, [call["name"] for call in calls])


def assert_counts_are_true(counted, names):
    before_the_summary = names[: len(names) - names[::-1].index("counted")]
    assert counted["rounds"] == before_the_summary.count("Neighbor_alltoallv")
    assert counted["reductions"] == before_the_summary.count("Allreduce")


@pytest.mark.parametrize("method", METHODS)
def test_a_method_takes_at_most_one_reduction_in_ten_rounds(method_recordings, method):
    result = summary(method_recordings[method])
    assert result["status"] == "solved"
    for rank, counted in enumerate(result["traffic"]):
        names = [call["name"] for call in summary(method_recordings[method], f"calls-{rank}.json")]
        assert_counts_are_true(counted, names)
        local = {"Neighbor_alltoallv", "Φ step", "solve", "iterated", "counted"}
        local |= {"Get_rank", "Get_size"}
        over_all_ranks = sum(name not in local for name in names)
        allowed = 100 + 2 * names.count("Φ step") + names.count("Neighbor_alltoallv") / 10
        assert over_all_ranks <= allowed
