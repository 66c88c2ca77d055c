"""Exports, and the two commands that read a stored controller."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import loadmat, savemat

from dphi_mpi.export import matlab
from dphi_mpi.export.formats import export
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.status import InputError
from tests.against_central import plants
from tests.control.leaky import half_actuated
from tests.results.dense import Dense

CONFIG = """
plant: {ring: {nodes: 10, seed: 420, spectral_radius: 3}}
horizon: 8
locality: {hops: 2}
uncertainty: {criterion: linf, input: 1, size: 0.1}
algorithm: {method: best-margin}
"""


def random_design(feedback="state"):
    problem = plants.problem(plants.masses(), feedback=feedback, horizon=3)
    dense, draw = Dense(problem), np.random.default_rng(0)
    phi = dense.local * draw.normal(size=dense.local.shape)
    return (
        problem,
        phi,
        dense.design(phi, draw.uniform(1, 2, 10), distribute(problem, Communicator())),
    )


@pytest.mark.parametrize("feedback", ["state", "full-control", "output"])
@pytest.mark.parametrize("name", ["k.npz", "my contrôleur.MAT"])
def test_the_arrays_rebuild_the_taps(tmp_path, feedback, name):
    problem, phi, design = random_design(feedback)
    export(problem, design, tmp_path / name)
    numpy = name.endswith("npz")
    data = dict(np.load(tmp_path / name)) if numpy else loadmat(tmp_path / name, spmatrix=False)
    rebuilt = np.zeros_like(phi)
    assert {key[:2] for key in data if key.endswith("_taps")} == set(problem.settings.blocks)
    for block in problem.settings.blocks:
        row, column = (
            data[f"{block}_{k}"].ravel().astype(int) - (not numpy) for k in ("row", "col")
        )
        rebuilt[:, row + 10 * (block[0] == "u"), column + 10 * (block[1] == "v")] = data[
            f"{block}_taps"
        ].T
    assert (rebuilt == phi).all() and (data["d"].ravel() == design.scaling).all()
    assert data["approximate"] == 0 and "beta_range" not in data
    if numpy:
        data["B"] = sp.coo_array(
            (data["B_value"], (data["B_row"], data["B_col"])), tuple(data["B_shape"])
        )
    assert (data["B"].toarray() == problem.matrices["B"].toarray()).all()


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_only_an_export_is_replaced(tmp_path, suffix):
    problem, _, design = random_design()
    export(problem, design, tmp_path / f"k{suffix}")
    export(problem, design, tmp_path / f"k{suffix}")
    plant, notes = tmp_path / f"plant{suffix}", tmp_path / f"notes{suffix}"
    np.savez(plant, A=np.eye(2)) if suffix == ".npz" else savemat(plant, {"A": np.eye(2)})
    notes.write_text("not an array")
    for path in (plant, notes):
        before = path.read_bytes()
        with pytest.raises(InputError, match="not an export"):
            export(problem, design, path)
        assert path.read_bytes() == before


def test_a_failed_export_names_its_cause_and_leaves_nothing(tmp_path, monkeypatch):
    problem, _, design = random_design()
    monkeypatch.setattr(matlab, "_MAT_BYTES", 100)
    for name, cause in [("k.csv", "must end in"), ("no/k.npz", "be written"), ("k.mat", "2 GB")]:
        with pytest.raises(InputError, match=cause):
            export(problem, design, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def result(dphi, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    (folder / "run.yaml").write_text(CONFIG)
    done = dphi("run", folder / "run.yaml", "--out", folder / "result", ranks=2)
    assert done.returncode == 0, done.stdout + done.stderr
    return folder / "result"


@pytest.mark.parametrize("ranks", [1, 3])
def test_verify_confirms_a_result_on_any_number_of_ranks(dphi, result, ranks):
    done = dphi("verify", result, "--ranks", ranks)
    assert done.returncode == 0 and done.stdout.count("Verified") == 1
    assert "worst gain" in done.stdout and "proved lower bound" in done.stdout


def test_verify_catches_an_edited_summary(dphi, result, tmp_path):
    path = shutil.copytree(result, tmp_path / "copy") / "summary.json"
    summary, names = (
        json.loads(path.read_text()),
        ("cost", "worst_gain", "beta_lower_bound", "margin"),
    )
    path.write_text(json.dumps(summary | {name: 1.001 * summary[name] for name in names}))
    done = dphi("verify", path.parent)
    assert done.returncode == 1 and "Verified" not in done.stdout
    assert all(f"{name} is reported" in done.stdout for name in names)


def test_a_result_without_a_controller_is_refused(dphi, result, tmp_path):
    dphi("run", result.parent / "run.yaml", "--out", tmp_path / "r", "--set", "locality.hops=0")
    done = dphi("export", tmp_path / "r", tmp_path / "k.npz")
    assert done.returncode == 2 and "its status is infeasible" in done.stderr


needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")


def printed_norms(folder, number):
    """What this script of the manual prints, on the controller.mat in a folder."""
    page = (Path(__file__).parents[2] / "docs/export.md").read_text("utf-8")
    (folder / "loop.m").write_text(re.findall(r"```matlab\n(.*?)```", page, re.S)[number])
    printed = subprocess.check_output(
        ["octave-cli", "--norc", "--no-history", "loop.m"], cwd=folder, text=True
    )
    return np.loadtxt(printed.splitlines())[:, 1]


@needs_octave
@pytest.mark.parametrize(("feedback", "script"), [("state", 0), ("output", 1)])
def test_the_documented_scripts_give_the_true_loop_of_a_leaky_design(tmp_path, feedback, script):
    loop = half_actuated(feedback)
    export(loop.problem, loop.on(Communicator())[1], tmp_path / "controller.mat")
    norms = printed_norms(tmp_path, script)
    expected = np.linalg.norm(loop.response[2 : 2 + len(norms), :24, 0], axis=1)
    assert len(norms) > 8 and norms == pytest.approx(expected, rel=1e-5)


@needs_octave
def test_the_documented_script_runs_the_controller_in_octave(dphi, result, tmp_path):
    assert dphi("export", result, tmp_path / "controller.mat").returncode == 0
    norms, data = printed_norms(tmp_path, 0), loadmat(tmp_path / "controller.mat")
    response = np.linalg.norm(data["xw_taps"][data["xw_col"].ravel() == 1], axis=0)
    assert norms == pytest.approx(np.r_[response[2:], np.zeros(6)], rel=1e-5, abs=1e-7)
