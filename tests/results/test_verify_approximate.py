"""The check of approximate containment against dense matrices and the true closed loop.

Run as a script, it repeats the cases on MPI ranks.
"""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from dphi_mpi.driver.summary import summarize
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.design import Outcome
from dphi_mpi.problem.status import Status
from dphi_mpi.results.store import save_result
from dphi_mpi.results.verify import check
from dphi_mpi.results.verify.series import NoBoundError, upper_sum
from tests.against_central import plants
from tests.results.dense_proof import DenseProof

FEEDBACK = ("state", "full-control", "output")
NORMS = {"nu": ("h2", "max"), "l1": ("linf", "h2"), "linf": ("h2", "l1")}
KINDS = list(product(FEEDBACK, NORMS, (False, True)))
UNPROVED = "the closed loop is not proved stable"


@pytest.fixture
def comm():
    return Communicator()


def proof(feedback="state", criterion="l1", coupled=False, nodes=16, rule=None, **sections):
    """A chain that lacks an input and a sensor at every third node, with its LQR cut short."""
    plant = plants.sparse_actuation(nodes)
    plant = replace(plant, a=0.6 * plant.a)
    given = plants.coupled_matrices(plant, channels=nodes - 1) if coupled else None
    sections["locality"] = {"containment": "approximate", **sections.get("locality", {})}
    options = {"feedback": feedback, "hops": 1, "horizon": 5} | sections
    return DenseProof(plants.problem(plant, criterion, given, **options), **rule or {})


def verified(dense, comm):
    """What the check finds for the dense figures, which must be its own."""
    part, figures = distribute(dense.problem, comm), dense.figures()
    found = check(part, dense.design(part, figures), comm)
    assert found.faults == []
    own = *found.beta_range, found.cost, *found.cost_range
    assert own == pytest.approx((*figures[0], figures[1], *figures[2]), rel=1e-7)
    return found, figures[3]


def assert_holds(found, beta, cost, gain):
    assert found.beta_range[0] <= beta <= found.beta_range[1] == found.beta
    assert found.cost_range[0] <= cost <= found.cost_range[1]
    assert gain is None or gain <= found.worst_gain


@pytest.mark.parametrize(("feedback", "criterion", "coupled"), KINDS)
def test_bounds_are_the_dense_ones_and_hold_the_truth(comm, feedback, criterion, coupled):
    size = {} if criterion == "nu" else {"size": 0.004}
    norm = {"norm": NORMS[criterion][coupled]}
    dense = proof(feedback, criterion, coupled, performance=norm, uncertainty=size)
    found, gain = verified(dense, comm)
    assert found.worst_gain == (pytest.approx(gain, rel=1e-7) if size else None)
    assert_holds(found, *dense.truth())
    assert 1 + 1e-5 < found.beta_range[1] / found.beta_range[0] < 1.5


@pytest.mark.parametrize(("feedback", "criterion"), list(product(FEEDBACK, NORMS)))
def test_the_cut_of_a_hold_is_counted(comm, feedback, criterion):
    size = {} if criterion == "nu" else {"size": 0.004}
    dense = proof(
        feedback, criterion, True, rule={"threshold": 1e-7, "steps": 80}, uncertainty=size
    )
    plain, _ = verified(dense, comm)
    dense.problem = replace(dense.problem, truncation=1e-3)
    found, _ = verified(dense, comm)
    left_out = np.eye(dense.n, len(dense.left)) * 1e-3
    truths = [dense.truth(sign * left_out) for sign in (1, -1)]
    assert max(truth[0] for truth in truths) > plain.beta
    assert not size or max(truth[2] for truth in truths) > plain.worst_gain
    for truth in truths:
        assert_holds(found, *truth)
    part = distribute(replace(dense.problem, truncation=0.5), comm)
    (fault,) = check(part, dense.design(part, dense.figures()), comm).faults
    assert UNPROVED in fault and "hold" in fault


def test_unusual_sizes(comm):
    """No window, no threshold, one tap, and fewer nodes than ranks."""
    verified(proof(rule={"steps": 0}, hops=3, horizon=10), comm)
    verified(proof("output", rule={"threshold": 0}), comm)
    verified(proof("output", nodes=2), comm)
    short = proof("output", horizon=1)
    short.a *= 0.5
    short.problem.matrices["A"].data *= 0.5
    short.phi[:, short.n :] *= 0.5
    verified(short, comm)


@pytest.mark.parametrize("criterion", NORMS)
def test_a_scaling_may_spread_over_twelve_decades(comm, criterion):
    dense = proof(criterion=criterion, nodes=24)
    dense.scaling = np.geomspace(1, 1e-12, 24)
    verified(dense, comm)


@pytest.mark.parametrize("feedback", FEEDBACK)
def test_the_plant_may_reach_far_past_a_patch(comm, feedback):
    problem = proof(feedback).problem
    far = problem.matrices | {"A": sp.csr_array(problem.matrices["A"] + 0.02 * np.eye(16, k=7))}
    dense = DenseProof(replace(problem, matrices=far, links=problem.graph))
    assert_holds(verified(dense, comm)[0], *dense.truth())


def test_the_command_says_what_is_proved(comm, dphi, tmp_path):
    """A `cost_max` that the windows' cost meets, and the upper end of its range does not."""
    (_, beta), cost, (_, most), _ = figures = proof().figures()
    for target, code in ((most * 1.001, 0), ((cost + most) / 2, 1)):
        dense = proof(algorithm={"cost_max": float(target)})
        part, folder = distribute(dense.problem, comm), tmp_path / str(code)
        design = dense.design(part, figures)
        summary = summarize(
            Outcome(Status.SOLVED, "", (), design), part, 1, [], seconds=0, config={}
        )
        save_result(folder, part, design, summary, comm)
        done = dphi("verify", folder)
        assert done.returncode == code and ("above cost_max" in done.stdout) == bool(code)
        assert "proved stable" in done.stdout and f"at most {str(beta)[:6]}" in done.stdout
        assert "% too high" in done.stdout


def faults_of(dense, comm, figures=None, **changes):
    part = distribute(dense.problem, comm)
    design = dense.design(part, figures or ((0, 1e9), 1, (0, 1e9), None))
    changes = {name: new(design) if callable(new) else new for name, new in changes.items()}
    return check(part, replace(design, **changes), comm).faults


def test_false_claims_are_caught(comm):
    dense = proof("output", uncertainty={"size": 0.004})
    figures = (low, high), cost, (least, most), gain = dense.figures()
    up, down = 1 + 1e-5, 1 - 1e-5
    for name, claim in [
        ("beta", high * down),
        ("beta", np.nan),
        ("beta_range", (low * up, high)),
        ("beta_range", (low, high * down)),
        ("beta_range", None),
        ("cost", cost * up + 0.01 * (most - cost)),
        ("cost_range", (least * up, most)),
        ("cost_range", (least, most * down)),
        ("worst_gain", gain * down),
        ("beta_lower_bound", low),
    ]:
        (fault,) = faults_of(dense, comm, figures, **{name: claim})
        assert fault.startswith(f"{name} is reported")
    modest = {"beta": 2 * high, "beta_range": (0, 2 * high), "worst_gain": None}
    assert faults_of(dense, comm, figures, **modest) == []
    dense = proof(uncertainty={"size": 5})
    (fault,) = faults_of(dense, comm, dense.figures(), worst_gain=1e9)
    assert "prove no bound" in fault


def test_tampered_taps_are_caught(comm):
    for block, (place, value, fault) in product(
        ("phi", "psi"),
        [
            ((0, 3, 3), 1e-12, "tap 0 is not zero"),
            ((1, 3, 3), 1 + 1e-15, "tap 1 of Φxw"),
            ((1, 3, 4), 1e-12, "tap 1 of Φxw"),
            ((slice(None), 3, 3), 0, "tap 1 of Φxw"),
            ((2, 3, 5), 1e-12, "outside the locality"),
            ((2, 0, 15), 1e-12, "outside the locality"),
            ((2, 3, 3), np.inf, "not finite"),
        ],
    ):
        dense = proof("output")
        getattr(dense, block)[place] = value
        assert fault in faults_of(dense, comm)[0]
    slow = proof("output", locality={"speed": 0.4})
    slow.psi[2, 3, 4] = 1e-12
    assert faults_of(slow, comm) == ["non-zero taps outside the locality: 1"]
    assert "tap 1 of Φxw" in faults_of(proof("output"), comm, observer=None)[0]


def test_damaged_windows_are_caught(comm):
    dense = proof(coupled=True)

    def changed(**changes):
        def windows(design):
            arrays = vars(design.windows)
            return replace(design.windows, **{k: new(arrays[k]) for k, new in changes.items()})

        return windows

    for windows in [
        None,
        changed(**dict.fromkeys(("node", "impulse", "weight", "threshold", "steps"), np.flip)),
        changed(**dict.fromkeys(("node", "impulse", "weight", "threshold", "steps"), np.diff)),
        changed(node=lambda node: node + 1),
        changed(weight=lambda weight: weight + np.inf),
        changed(threshold=lambda threshold: threshold * np.nan),
        changed(threshold=lambda threshold: threshold[1:]),
        changed(steps=np.negative),
    ]:
        (fault,) = faults_of(dense, comm, windows=windows)
        assert "windows of the proof" in fault


def test_a_loop_that_is_not_stable_is_a_fault(comm):
    for pole, steps, why in [(2, 10**18, "diverges"), (1, 10**18, "still open"), (1.001, 9, "die")]:
        dense = proof(nodes=4, horizon=1)
        dense.problem.matrices["A"] = sp.csr_array(pole * np.eye(4))
        dense.phi[:, 4:], dense.steps[:] = 0, steps
        (fault,) = faults_of(dense, comm)
        assert UNPROVED in fault and why in fault


@pytest.mark.parametrize("radius", [0.5, 0.99, 0.9999, 1.0001, 3])
@pytest.mark.parametrize("diagonal", [0, 1])
def test_a_series_is_bounded_tightly_in_every_entry(comm, radius, diagonal):
    draw = np.random.default_rng(0)
    matrix = np.diag(draw.uniform(0.5, 1, 199), 1) + diagonal * np.eye(200) / 2
    matrix = (matrix + matrix.T) * radius / np.linalg.eigvalsh(matrix + matrix.T).max()
    constant = np.geomspace(1, 1e-12, 200) * (np.arange(200) % 3 == 0)
    if radius > 1:
        with pytest.raises(NoBoundError), np.errstate(all="ignore"):
            upper_sum(matrix.dot, constant, comm)
    else:
        ratio = upper_sum(matrix.dot, constant, comm) / np.linalg.solve(
            np.eye(200) - matrix, constant
        )
        assert 1 <= ratio.min() <= ratio.max() < 1 + 1e-5


@pytest.mark.parametrize("ranks", [3, 10])
def test_every_case_holds_on_several_ranks(on_ranks, ranks):
    on_ranks(ranks, Path(__file__), timeout=300)


if __name__ == "__main__":
    from dphi_mpi.network.launch import world

    ranks = world()
    for kind in KINDS[1 :: 2 if ranks.size < 10 else 8]:  # ten ranks on two cores are slow
        test_bounds_are_the_dense_ones_and_hold_the_truth(ranks, *kind)
    verified(proof("output", nodes=2), ranks)
    if ranks.size < 10:
        test_the_cut_of_a_hold_is_counted(ranks, "output", "l1")
        test_the_plant_may_reach_far_past_a_patch(ranks, "full-control")
        test_the_plant_may_reach_far_past_a_patch(ranks, "output")
        test_tampered_taps_are_caught(ranks)
        test_damaged_windows_are_caught(ranks)
        test_a_loop_that_is_not_stable_is_a_fault(ranks)
