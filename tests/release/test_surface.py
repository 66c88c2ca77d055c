"""A program that was written against a release keeps working. The records are never edited."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import dphi_mpi
from dphi_mpi.cli.sweep_grid import grid_points
from tests.release import surface

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in HERE.glob("surfaces/*.json")}
each_release = pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)
CHOICES = {
    "feedback": "state full-control output",
    "performance.norm": "h2 l1 linf max",
    "uncertainty.criterion": "nu l1 linf",
    "uncertainty.channels": "states lines",
    "algorithm.d_step": "consensus propagation bisection",
    "algorithm.method": "nominal fixed-scaling minimize randomize best-margin best-cost"
    " robust-performance",
    "solver.backend": "kernel osqp cvxpy",
}


def broken_calls(before, now):
    """The parameters by which a call that was valid is no longer so, or means something else."""
    by_name = {parameter["name"]: parameter for parameter in now}
    for place, old in enumerate(before):
        new = by_name.pop(old["name"], None)
        if new is None:
            yield old["name"]
            continue
        positional = old["kind"] != "KEYWORD_ONLY"
        moved = positional and (new["kind"] != old["kind"] or now.index(new) != place)
        if moved or old["default"] not in (None, new["default"]):
            yield old["name"]
    yield from (name for name, added in by_name.items() if added["default"] is None)


@each_release
def test_every_python_name_takes_the_calls_that_it_took(released):
    now = surface.python_names()
    assert released["python"].keys() <= now.keys()
    for name, before in released["python"].items():
        if before is not None:
            assert list(broken_calls(before, now[name])) == [], name


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, c=3, *, key=2, more=0: None, []),
        (lambda a, *, key=2: None, ["b"]),
        (lambda a, c=3, b=1, *, key=2: None, ["b"]),
        (lambda a, b=1, *, key=5: None, ["key"]),
        (lambda a, b=1, *, key=2, needed: None, ["needed"]),
    ],
)
def test_a_break_is_noticed(changed, broken):
    before = surface.parameters(lambda a, b=1, *, key=2: None)
    assert list(broken_calls(before, surface.parameters(changed))) == broken


@each_release
def test_every_flag_is_still_there(released):
    for command, flags in released["flags"].items():
        assert set(flags) <= set(surface.flags(command)), command


def test_every_config_key_gives_what_it_gave(dphi, tmp_path):
    done = dphi("run", HERE / "configs" / "every-key.yaml", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["beta"], summary["cost"]) == pytest.approx((4.46853, 37.08351), rel=2e-4)


@pytest.mark.parametrize("key", CHOICES)
def test_every_choice_is_still_known(key):
    varied = f"{key}={CHOICES[key].replace(' ', ',')}"
    points = grid_points(HERE / "configs" / "state.yaml", [], [varied])
    assert [point.values[key] for point in points] == CHOICES[key].split()


@pytest.mark.parametrize(
    "setting",
    [
        "plant={tiled_ring: {nodes: 10, jitter: 0.1, seed: 2}}",
        "plant={matpower: {file: 'example:two_areas.m', time_step: 0.1, damping: 2}}",
        "plant={file: {path: plant.npz, time_step: 0.5,"
        " names: {A: F, B: G, C: H, D: unused, E: unused, state_node: node}}}",
        "performance.state={file: plant.npz, name: weight}",
    ],
)
def test_every_kind_of_plant_and_file_takes_its_keys(dphi, tmp_path, setting):
    eye = np.eye(4)
    np.savez(tmp_path / "plant.npz", F=-eye, G=eye, H=eye, node=[1, 1, 2, 2], weight=[1, 2, 3, 4])
    config = HERE / "configs" / "state.yaml"
    done = dphi("run", config, "--set", setting, "--set", "algorithm.method=nominal", cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_an_extension_and_the_attributes_of_a_result():
    seen = []

    def gentle(column):
        seen.append((column.source, column.index, column.node, *column.states, *column.inputs))
        assert column.x.shape == column.u.shape == (1, 4)
        return [cp.abs(column.u) <= 1.3, 0 * cp.sum_squares(column.x)]

    settings = {"horizon": 3, "hops": 0, "criterion": "nu", "method": "nominal"}
    result = dphi_mpi.synthesize(
        dphi_mpi.Plant([[2.0]], [[1.0]]), **settings, backend="cvxpy", extension=gentle
    )
    assert seen == [("w", 0, 0, 0, 0)]
    assert result.taps("uw")[1].toarray().item() == pytest.approx(-1.3, abs=1e-6)
    assert (result.status, result.margin) == ("solved", pytest.approx(1 / result.beta))
    assert result.history == (dphi_mpi.Step(result.beta, result.cost),)
    assert (result.beta_lower_bound, result.worst_gain, result.limiting_nodes) == (None, None, ())
    assert result.message.rstrip(".") in result.verdict
    assert type(result.summary) is dict
    controller = result.controller()
    assert (list(controller.sensors), list(controller.actuators)) == ([0], [0])


def test_the_module_that_the_docs_picture_script_imports():
    from dphi_mpi.report.style import BLUE, RED, png

    image = png(lambda figure: figure.subplots().bar([0, 1], [1, 2], color=[BLUE, RED]))
    assert image.startswith(b"\x89PNG")
