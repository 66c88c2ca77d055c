"""Folders that a release wrote open, whole, in every later one. They are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dphi_mpi

HERE = Path(__file__).parent
FORMAT_1 = HERE / "folders" / "format-1"
each_folder = pytest.mark.parametrize(
    "folder", sorted(HERE.glob("folders/*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)


def summary(folder):
    return json.loads((folder / "summary.json").read_text("utf-8"))


def missing_keys(before, now, prefix=""):
    """The keys of a stored record, at any depth, that another one lacks."""
    if isinstance(before, list) and before and now:
        yield from missing_keys(before[0], now[0], prefix)
    elif isinstance(before, dict):
        for key, value in before.items():
            if key not in now:
                yield prefix + key
            elif key != "versions":  # lists the libraries that the run happened to load
                yield from missing_keys(value, now[key], f"{prefix}{key}.")


@each_folder
def test_it_loads_runs_and_saves_again(folder, tmp_path):
    stored, result = summary(folder), dphi_mpi.load(folder)
    assert {key: result.summary[key] for key in stored} == stored
    assert (result.status, result.beta, result.cost) == tuple(
        stored[key] for key in ("status", "beta", "cost")
    )
    peaks = result.simulate(steps=200).peak_x
    assert peaks[-1] < 1e-6 * peaks.max()
    result.save(tmp_path)
    again = dphi_mpi.load(tmp_path)
    assert again.summary["format"] == stored["format"]
    assert np.array_equal(again.scaling(), result.scaling())
    assert (again.taps("xw")[2] != result.taps("xw")[2]).nnz == 0


@each_folder
def test_it_verifies_on_another_number_of_ranks(dphi, folder):
    done = dphi("verify", folder, ranks=3)
    assert done.returncode == 0, done.stdout + done.stderr
    assert ("proved lower bound" in done.stdout) == bool(summary(folder)["beta_lower_bound"])


def test_the_certificate_is_among_them():
    assert summary(FORMAT_1 / "best-margin")["beta_lower_bound"] > 0


def test_they_export_and_report(dphi, tmp_path):
    assert dphi("export", FORMAT_1 / "output", tmp_path / "taps.npz").returncode == 0
    with np.load(tmp_path / "taps.npz") as arrays:
        assert arrays["uv_taps"].shape[1] == 5
    page = dphi_mpi.write_report([FORMAT_1 / "best-margin", FORMAT_1 / "interrupted"], tmp_path)
    assert "Proved: no controller" in page.read_text("utf-8")


def test_format_2_keeps_its_observer_and_its_ranges(dphi, tmp_path):
    folders = [HERE / "folders" / "format-2" / name for name in ("state", "output")]
    assert dphi("export", folders[1], tmp_path / "taps.npz").returncode == 0
    with np.load(tmp_path / "taps.npz") as arrays:
        assert arrays["observer_xv_taps"].any()
        assert arrays["beta_range"].tolist() == summary(folders[1])["beta_range"]
    assert "proved upper bound" in dphi_mpi.write_report(folders, tmp_path).read_text("utf-8")


def test_an_interrupted_run_goes_on_from_its_checkpoint(dphi, tmp_path):
    folder = shutil.copytree(FORMAT_1 / "interrupted", tmp_path / "run")
    before = summary(folder)["history"]
    done = dphi("run", HERE / "configs" / "interrupted.yaml", "--out", folder, "--resume")
    assert done.returncode == 0, done.stderr
    assert "a checkpoint after iteration 3" in done.stdout
    after = summary(folder)
    assert after["history"][:3] == before
    assert after["beta"] == pytest.approx(2.3794, abs=0.004)  # the release's, to two steps


@pytest.mark.parametrize("name", ["state", "output"])
def test_the_same_config_gives_the_same_result_under_the_same_keys(dphi, tmp_path, name):
    stored = summary(FORMAT_1 / name)
    config = HERE / "configs" / f"{name}.yaml"
    assert dphi("run", config, "--out", tmp_path, ranks=stored["ranks"]).returncode == 0
    now = summary(tmp_path)
    assert list(missing_keys(stored, now)) == []
    assert (now["format"], now["status"]) == (stored["format"], stored["status"])
    for key in ("iterations", "beta", "cost", "worst_gain"):
        assert now[key] == (stored[key] and pytest.approx(stored[key], rel=2e-4)), key
    # A release refuses stored settings with a key that it does not know.
    old_plant, new_plant = (
        json.loads((folder / record["plant_folder"] / "index.json").read_text("utf-8"))["facts"]
        for folder, record in ((FORMAT_1 / name, stored), (tmp_path, now))
    )
    assert new_plant["settings"] == old_plant["settings"]
