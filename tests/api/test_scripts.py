"""A user's script under mpirun."""

import numpy as np
import pytest

import dphi_mpi as dphi

SETTINGS = {"horizon": 6, "hops": 2, "criterion": "linf", "method": "fixed-scaling", "beta_max": 9}
SETTINGS |= {"Qu": list(range(1, 21)), "Hu": 1}

WHOLE_JOB = f"""
import sys
import numpy as np
import dphi_mpi as dphi

result = dphi.synthesize(dphi.Plant.tiled_ring(20, jitter=0.05), **{SETTINGS})
result.save(sys.argv[1] + "/shared")
alone = dphi.load(sys.argv[1] + "/alone")
assert np.isclose(result.cost, alone.cost, rtol=1e-6)

whole, mine = result.taps("uw"), result.taps("uw", local=True)
controller, twin = result.controller(), result.controller()
assert 0 < len(twin.sensors) <= -(-20 // result.summary["ranks"]) + 1
assert set(mine[1].indices) == set(twin.sensors)
x = np.arange(20.0)
u = controller.step(x)
assert np.allclose(u, whole[1] @ x)
assert np.allclose(twin.step_local(x[twin.sensors]), u[twin.actuators])
assert np.allclose(*(each.simulate("noise", steps=5).x for each in (result, alone)), atol=1e-3)
assert result.scaling().tolist() == [1] * 20
if dphi.rank() == 0:
    print(result.status)
"""


def test_a_script_is_distributed_and_saves_a_part_per_rank(on_ranks, tmp_path):
    alone = dphi.synthesize(dphi.Plant.tiled_ring(20, jitter=0.05), **SETTINGS)
    alone.save(tmp_path / "alone")
    assert on_ranks(3, WHOLE_JOB, tmp_path).stdout == "solved\n"
    shared = dphi.load(tmp_path / "shared")
    parts = (tmp_path / "shared" / shared.summary["design_folder"]).glob("*.npz")
    assert len(list(parts)) == shared.summary["ranks"] == 3
    for ours, theirs in zip(shared.taps("xw"), alone.taps("xw"), strict=True):
        assert np.allclose(ours.toarray(), theirs.toarray(), atol=1e-4)


@pytest.mark.parametrize(
    ("slip", "said"),
    [
        ("if dphi.rank() == 0: dphi.load('out')", "rank 0 came to load and rank 1 to the end"),
        ("assert dphi.rank() != 1, 'my own'\ndphi.load('out')", "AssertionError: my own"),
        ("dphi.synthesize(dphi.Plant.ring(), horizon=0, hops=1, criterion='nu')", "horizon: must"),
    ],
)
def test_a_slip_ends_the_job_with_one_message(slip, said, on_ranks):
    done = on_ranks(3, f"import dphi_mpi as dphi\n{slip}\n", check=False, timeout=120)
    assert done.returncode != 0
    assert done.stderr.count(said) == 1, done.stderr
