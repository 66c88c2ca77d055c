"""Every form of a tracking controller runs the same loop: simulated, exported, and on ranks."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import dphi_mpi
from dphi_mpi.driver.attempt import attempt
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.report.page import read_analysis
from dphi_mpi.results.verify.sums import sum_faults
from tests.export.programs import Network, compiled, needs_compiler
from tests.tracking.designs import KINDS, OUTPUTS, A, B, C, N, designed, run, schedule, sensors

each_kind = pytest.mark.parametrize(("feedback", "containment"), KINDS)


def assert_same(step, result, feedback):
    expected = run(result.controller().step, feedback, *schedule())
    np.testing.assert_allclose(run(step, feedback, *schedule()), expected, atol=1e-9)


@each_kind
def test_a_simulation_is_the_loop_on_the_users_plant(feedback, containment):
    result, (w, r) = designed(feedback, containment), schedule()
    w[:12] = r[:12] = 0  # a late start is no divergence
    found = result.simulate(w, reference=r, steps=len(w))
    x = run(result.controller().step, feedback, w, r)
    np.testing.assert_allclose(found.x, x, atol=1e-10)
    np.testing.assert_allclose(found.error, x @ OUTPUTS.T - r, atol=1e-10)
    np.testing.assert_allclose(found.z, x, atol=1e-10)
    settled = result.simulate("step", reference=[1, 2], delta="constant", fraction=0.5)
    assert OUTPUTS @ settled.x[-1] == pytest.approx([1, 2], abs=1e-6)


def test_a_set_point_may_be_for_one_node():
    found = designed("state").simulate(reference=2, node=3)
    assert found.r[0].tolist() == [2, 0]
    assert not found.x[:2].any()
    assert found.peak_error[-1] < 1e-8
    with pytest.raises(dphi_mpi.InputError, match="no output is tracked at node 1"):
        designed("state").simulate(reference=2, node=1)


def test_a_table_may_have_times_and_is_otherwise_refused(tmp_path):
    result, (w, r), path = designed("state"), schedule(), tmp_path / "w.csv"
    np.savez(tmp_path / "both.npz", w=w, r=r)
    expected = result.simulate(w, reference=r).x
    np.savetxt(path, np.c_[0.1 * np.arange(len(w)), w], delimiter=";", header="t;a;b;c;d;e")
    for file in path, tmp_path / "both.npz":
        assert result.simulate(file, reference=tmp_path / "both.npz").x == pytest.approx(expected)
    for table, message in [
        (np.c_[0.2 * np.arange(len(w)), w], "0.2 apart, and a step is 0.1"),
        (w.T, "5 columns, one for each state; is it transposed"),
        (w * np.nan, "NaN in row 1"),
        ("stop", "not one of impulse, step, noise, none, and not a file"),
        ("none", "nothing moves"),
    ]:
        with pytest.raises(dphi_mpi.InputError, match=f"disturbance: .*{message}"):
            result.simulate(table)


@each_kind
def test_the_state_space_forms_are_the_controller(tmp_path, feedback, containment):
    result = designed(feedback, containment)
    result.export(tmp_path / "k.mat")
    file = scipy.io.loadmat(tmp_path / "k.mat")
    for name, matrix in {
        "A": A,
        "B": B,
        "C": C,
        "S": OUTPUTS @ np.linalg.inv(sensors(feedback)),
    }.items():
        np.testing.assert_allclose(file[name].toarray(), matrix, atol=1e-12)
    assert (file["sum_node"].ravel().tolist(), file["state_names"].size) == ([3, 0], N)
    state = np.zeros(file["Ak"].shape[0])

    def step(y, r):
        u = file["Ck"] @ state + file["Dk"] @ y
        state[:] = file["Ak"] @ state + file["Bk"] @ y + file["Br"] @ r
        return u

    assert_same(step, result, feedback)
    assert (result.controller().state_space()[1] != file["Bk"]).nnz == 0


def test_python_control_closes_the_loop_with_a_gain_of_one():
    control = pytest.importorskip("control")
    controller, system = designed("output").controller(), control.ss(A, B, C, 0, dt=0.1)
    assert abs(control.feedback(system, controller.to_control(), sign=+1).poles()).max() < 1
    parts = [system, controller.to_control(reference=True)]
    loop = control.interconnect(parts, inputs=["r[0]", "r[1]"], outputs=system.output_labels)
    np.testing.assert_allclose(OUTPUTS @ np.linalg.inv(C) @ loop.dcgain(), np.eye(2), atol=1e-7)


@needs_compiler
@each_kind
def test_the_c_code_is_the_controller(tmp_path, feedback, containment):
    result, files = designed(feedback, containment), [tmp_path / f"k{n}.c" for n in range(N + 1)]
    for node, file in zip([None, *range(N)], files, strict=True):
        result.export(file, node=node)
    whole, *nodes = programs = compiled(*files)
    assert [each.r for each in programs] == [[0, 1], [1], [], [], [0], []]
    for each in programs:
        assert each.macro("REFERENCES") == len(each.r)
        assert f" {each.bytes} bytes of state" in each.header
    for system in whole, Network(dict(enumerate(nodes)), late=True):
        held = np.zeros(2)

        def step(y, r, system=system, held=held):
            for each in programs if (r != held).any() else ():
                each.call("set_reference", r[each.r])
            held[:] = r
            return system.step(y)

        assert_same(step, result, feedback)
    whole.call("reset")
    assert not any(whole.step(np.zeros(N)).any() for _ in range(5))


@pytest.mark.parametrize(
    ("feedback", "name"), [("state", "Sx"), ("output", "Sv"), ("output", "Ew"), ("output", "A")]
)
def test_the_verifier_notices_sums_that_are_not_the_designs(feedback, name):
    part = designed(feedback, **({"channels": "sensors"} if feedback == "output" else {}))._part
    assert sum_faults(part, Communicator()) == []
    matrices = part.problem.matrices | {name: 0.99 * part.problem.matrices[name]}
    assert sum_faults(
        replace(part, problem=replace(part.problem, matrices=matrices)), Communicator()
    )


def test_a_run_checks_its_own_sums():
    result = designed("state")
    problem = result._part.problem
    spoilt = replace(problem, matrices=problem.matrices | {"Sx": 0.99 * problem.matrices["Sx"]})
    outcome = attempt(spoilt, Communicator())
    assert (outcome.status, outcome.design) == ("failed", None)
    assert "error sums" in outcome.message


def test_the_commands_on_a_tracking_result(dphi, tmp_path, monkeypatch):
    def command(words, code=0):
        done = dphi(*words.split())
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout + done.stderr

    monkeypatch.chdir(tmp_path)
    np.savez("plant.npz", A=A, B=B, C=C)
    np.savetxt("outputs.csv", OUTPUTS, delimiter=",")
    config = {"plant": {"file": "plant.npz"}, "horizon": 8, "locality": {"hops": 2}}
    config |= {"uncertainty": {"criterion": "linf"}, "tracking": {"outputs": "outputs.csv"}}
    (tmp_path / "run.yaml").write_text(json.dumps(config))
    command("run run.yaml --out out --set algorithm.max_iterations=1", code=1)
    changed = command("run run.yaml --out out --resume --set tracking.weight=2", code=2)
    assert "tracking.weight was 1.0" in changed
    resumed = command("run run.yaml --out out --resume")
    assert "5 states, 5 inputs, 2 tracked outputs, 5 uncertain channels" in resumed
    assert "a checkpoint after iteration 1" in resumed
    assert "Verified" in command("verify out")
    assert "within a millionth" in command("simulate out --reference 1,-2 --out s.npz")
    assert OUTPUTS @ np.load("s.npz")["x"][-1] == pytest.approx([1, -2])
    command("export out k.npz")
    assert (np.load("k.npz")["d"].shape, np.load("k.npz")["S_shape"].tolist()) == ((N,), [2, N])
    assert dphi_mpi.load("out").summary["format"] == 2


ON_RANKS = """
import sys
import numpy as np
import dphi_mpi as dphi
from dphi_mpi.results.verify.sums import sum_faults
from tests.tracking.designs import KINDS, designed, run, schedule

for feedback, containment in KINDS[:: int(sys.argv[2])]:
    result, (w, r) = designed(feedback, containment), schedule()
    whole, local = result.controller(), result.controller()

    def step(y, reference):
        u = whole.step(y, reference=reference)
        own = local.step_local(y[local.sensors], reference=reference[local.tracked])
        assert np.array_equal(own, u[local.actuators])
        return u

    x = run(step, feedback, w, r)
    assert np.allclose(result.simulate(w, reference=r, steps=len(w)).x, x, atol=1e-9)
    with result._connected("check") as comm:
        assert sum_faults(result._part, comm) == []
    name = f"{sys.argv[1]}/{feedback}-{containment}"
    result.save(name)
    result.export(name + ".c")
    if dphi.rank() == 0:
        np.save(name, x)
"""


@pytest.mark.parametrize(("ranks", "stride"), [(3, 1), (10, 4)])
def test_several_ranks_give_the_same_loop(on_ranks, tmp_path, ranks, stride):
    on_ranks(ranks, ON_RANKS, tmp_path, stride)
    for feedback, containment in KINDS[::stride]:
        name = f"{feedback}-{containment}"
        stored = dphi_mpi.load(tmp_path / name)
        assert stored.cost == pytest.approx(designed(feedback, containment).cost, rel=1e-4)
        x = run(stored.controller().step, feedback, *schedule())
        np.testing.assert_allclose(np.load(tmp_path / f"{name}.npy"), x, atol=1e-9)
        stored.export(tmp_path / "k.c", prefix="dphi")
        assert (tmp_path / "k.h").read_text() == (tmp_path / f"{name}.h").read_text()


@pytest.mark.parametrize(("feedback", "containment"), KINDS)
def test_the_report_shows_the_users_plant(tmp_path, feedback, containment):
    result = designed(feedback, containment)
    result.save(tmp_path)
    found = read_analysis(tmp_path).responses
    steps = min(len(found.design.largest), 20)
    impulse = result.simulate(node=found.node, steps=steps)
    load = result.simulate(np.tile(B[:, found.input], (steps, 1)), steps=steps)
    assert found.watched.max() < N
    np.testing.assert_allclose(found.design.largest[:steps, 0], impulse.peak_x, atol=1e-7)
    np.testing.assert_allclose(found.design.largest[:steps, 1], load.peak_x, atol=1e-7)
    worst = sum(abs(result.simulate(w[None], steps=200).u).sum(axis=0) for w in np.eye(N))
    np.testing.assert_allclose(found.design.worst, worst, rtol=1e-3)
