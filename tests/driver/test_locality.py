"""Every MPI call of a run with one node on each of ten ranks."""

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
    "output": [*EASY, "feedback=output", "performance.input=1", "algorithm.max_iterations=2"],
}
HOPS = 2
FEW_SCALARS = 8 * 32  # bytes


@pytest.fixture(scope="module")
def recordings(compiled, on_ranks, tmp_path_factory):
    out = tmp_path_factory.mktemp("recorded")
    on_ranks(10, Path(__file__).with_name("recorded.py"), out, json.dumps(list(CASES.values())))
    return {name: out / str(number) for number, name in enumerate(CASES)}


def distance(one, other):
    return min((one - int(other)) % 10, (int(other) - one) % 10)


@pytest.mark.parametrize("case", CASES)
def test_arrays_go_only_to_neighbours_inside_the_loop(recordings, case):
    for rank in range(10):
        calls = summary(recordings[case], f"calls-{rank}.json")
        names = [call["name"] for call in calls]
        assert names.count("iterated") >= 2
        loop = calls[names.index("solve") : len(names) - names[::-1].index("iterated")]
        kinds = {call["name"] for call in loop} - {"solve", "iterated"}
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
